"""What a continued job takes up: NumPy archives without pickles, each with the format's version and a key.

The key is a digest of all that the content depends on. The archive's own checksums reveal damage.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.survey import Survey
from relion_racer.centring.matching.estimate import Model
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.whitening import Whitening
from relion_racer.engine.recipe import Recipe
from relion_racer.engine.records import RECORD_DTYPE
from relion_racer.engine.settings import Settings
from relion_racer.files import atomically
from relion_racer.glimpse import Glimpse

FORMAT_VERSION = 1

Content = TypeVar("Content")
Arrays = Mapping[str, Any]


class SavedState:
    """The directory `racer_state` of a job."""

    def __init__(self, directory: Path, settings: Settings, say: Callable[[str], None]) -> None:
        self._directory, self._settings, self._say = directory, settings, say

    def _save(self, name: str, depends_on: object, arrays: Arrays) -> None:
        with atomically(self._directory / f"{name}.npz") as partial, partial.open("wb") as file:
            np.savez(file, version=FORMAT_VERSION, key=self._key(depends_on), **arrays)

    def _load(self, name: str, depends_on: object, build: Callable[[Arrays], Content]) -> Content | None:
        path = self._directory / f"{name}.npz"
        if not path.is_file():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if (version := int(archive["version"])) != FORMAT_VERSION:
                    self._say(f"{path} has format version {version}, not {FORMAT_VERSION}, so it is recomputed.")
                    return None
                return build(dict(archive)) if str(archive["key"]) == self._key(depends_on) else None
        except Exception:  # damage surfaces under many types, and the remedy is the same
            self._say(f"{path} is damaged, so it is recomputed.")
            return None

    def _key(self, depends_on: object) -> str:
        """Spelled out, so that renaming a field cannot throw away what users have saved."""
        s = self._settings
        settings = (
            f"Settings(diameter_angst={s.diameter_angst!r}, method={s.method!r}, "
            f"max_shift_angst={s.max_shift_angst!r}, contrast={s.contrast!r})"
        )
        return hashlib.sha256(f"({settings}, {depends_on!a})".encode()).hexdigest()

    def remembered_match(self, digests: Sequence[str], compare: Callable[[], bool]) -> bool:
        """Whether a stack matches its micrographs; `compare` is called only if that is not yet known."""
        matches = self._load("match", digests, lambda arrays: bool(arrays["matches"]))
        if matches is None:
            self._save("match", digests, {"matches": (matches := compare())})
        return matches

    def save_recipe(self, recipe: Recipe) -> None:
        """Keep the model."""
        arrays: dict[str, Any] = {f"seen_{name}": value for name, value in recipe.seen._asdict().items()}
        arrays |= {"finding": recipe.finding, "contrast": recipe.contrast}
        arrays["digests"] = np.array(recipe.digests, str)
        if (model := recipe.model) is not None:
            mixture = model.mixture
            arrays |= {"power": model.whitening.power, "ctf_power": model.whitening.ctf_power}
            arrays |= {"templates": mixture.templates, "shares": mixture.shares, "symmetric": mixture.symmetric}
            arrays |= {"prior_mean_px": mixture.prior.mean_px, "prior_weights": mixture.prior.weights}
            arrays |= {"errors_px2": model.errors_px2, "averages": model.averages, "trusts": model.trusts}
        self._save("model", None, arrays)

    def load_recipe(self) -> Recipe | None:
        """The model, if it was learned under the same settings."""
        return self._load("model", None, self._build_recipe)

    def _build_recipe(self, saved: Arrays) -> Recipe:
        model, contrast = None, int(saved["contrast"])
        if "templates" in saved:
            prior = PickPrior(complex(saved["prior_mean_px"]), saved["prior_weights"])
            model = Model(
                self._settings.geometry,
                Whitening(saved["power"], saved["ctf_power"], contrast),
                Mixture(saved["templates"], saved["shares"], prior, bool(saved["symmetric"])),
                saved["trusts"],
                saved["errors_px2"],
                saved["averages"],
            )
        seen = Survey(*(saved[f"seen_{name}"].item() for name in Survey._fields))
        return Recipe(saved["finding"].item(), seen, contrast, model, tuple(saved["digests"].tolist()))

    def save_records(self, recipe: Recipe, records: Mapping[str, HostArray]) -> None:
        """Keep the records of finished images, by their digests."""
        joined = np.concatenate([np.zeros(0, RECORD_DTYPE), *records.values()])
        ends = np.cumsum([len(part) for part in records.values()], dtype=np.int64)
        self._save(
            "results", _identity(recipe), {"digests": np.array(list(records), str), "ends": ends, "records": joined}
        )

    def load_records(self, recipe: Recipe) -> dict[str, HostArray]:
        """The records that this model gave."""

        def build(saved: Arrays) -> dict[str, HostArray]:
            return dict(zip(saved["digests"].tolist(), np.split(saved["records"], saved["ends"])[:-1], strict=True))

        return self._load("results", _identity(recipe), build) or {}

    def save_glimpses(self, recipe: Recipe, glimpses: Mapping[str, Glimpse]) -> None:
        """Keep the report's pictures, so that their images need not be read again."""
        arrays = {f"{key} {name}": value for key, one in glimpses.items() for name, value in one._asdict().items()}
        self._save("glimpses", _identity(recipe), {"digests": np.array(list(glimpses), str), **arrays})

    def load_glimpses(self, recipe: Recipe) -> dict[str, Glimpse]:
        """The pictures made with this model, by their images' digests."""

        def build(saved: Arrays) -> dict[str, Glimpse]:
            keys = saved["digests"].tolist()
            return {key: Glimpse(*(saved[f"{key} {name}"] for name in Glimpse._fields)) for key in keys}

        return self._load("glimpses", _identity(recipe), build) or {}


def _identity(recipe: Recipe) -> object:
    return recipe.finding, recipe.seen.picks, recipe.contrast, recipe.digests
