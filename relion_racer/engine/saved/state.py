"""What a continued job takes up. Every name and key here is spelled out, since users' files hold them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.sizing.signal_test import SignalTest
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.centring.matching.model import Model
from relion_racer.centring.matching.whitening import Whitening
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import RECORD_DTYPE
from relion_racer.engine.saved import state_v1
from relion_racer.engine.saved.archives import (
    Archives,
    Arrays,
    mixture_arrays,
    read_mixture,
    read_records,
    read_thumbnails,
)
from relion_racer.engine.saved.state_v2 import with_version_2
from relion_racer.engine.settings import Settings
from relion_racer.images.agreement import Likeness
from relion_racer.images.picked import PickedImage
from relion_racer.initial_model import InitialModel
from relion_racer.thumbnail import Thumbnail

Pair = tuple[PickedImage, PickedImage]

_SCALARS = (
    *("finding", "picks", "contrast", "seen_contrast", "is_final"),
    *("diameter_angst", "measured_angst", "grid_angst", "coordinate_scale"),
)


class SavedState:
    """The directory `racer_state` of a job."""

    def __init__(self, directory: Path, settings: Settings, log: Callable[[str], None]) -> None:
        self._archives, self._settings = Archives(directory, log), settings
        self._earlier: state_v1.Version1 | None = None

    def _key(self, fit: Fit | None = None) -> str:
        s = self._settings
        key = f"{s.diameter_angst!r} {s.method} {s.max_shift_angst!r} {s.contrast} {s.keep_diameter}"
        if fit is not None:
            key += f" {fit.finding} {fit.picks} {fit.contrast} {fit.grid_angst:.6f} {fit.digests!a}"
        return key

    def remembered_likenesses(
        self, name: str, pairs: Sequence[Pair], compare: Callable[[PickedImage, PickedImage], Likeness]
    ) -> list[Likeness]:
        """How each pair of images compares; `compare` is called only if that is not yet known."""
        if not pairs:
            return []
        images = [image for pair in pairs for image in pair]
        key = ascii([image.digest for image in images])
        old_key = state_v1.key(self._settings, state_v1.digests(self._settings, images))
        readers: dict[int, tuple[str, Callable[[Arrays], list[Likeness] | None]]] = {
            3: (key, lambda saved: saved["likenesses"].tolist()),
            2: (key, lambda saved: [saved["likeness"].item()] * len(pairs)),  # the worst stood for all
            1: (
                old_key,
                lambda saved: ["same"] * len(pairs) if saved["matches"] else None,
            ),  # it could not tell why not
        }
        if (found := self._archives.load(name, readers)) is None:
            found = [compare(*pair) for pair in pairs]
            self._archives.save(name, key, {"likenesses": np.array(found)})
        return found

    def remembered_scale(self, images: Sequence[PickedImage], search: Callable[[], float]) -> float:
        """The factor that the coordinates on these images lack; `search` is called only if that is not yet known."""
        key = ascii([image.digest for image in images])
        if (scale := self._archives.load("scale", {3: (key, lambda saved: float(saved["scale"]))})) is None:
            self._archives.save("scale", key, {"scale": (scale := search())})
        return scale

    def save_fit(self, fit: Fit) -> Fit:
        """Keep the model, and return it as a continued job will read it: a scalar's type decides NumPy's rounding."""
        arrays: dict[str, Any] = {name: getattr(fit, name) for name in _SCALARS}
        arrays |= {"digests": np.array(fit.digests, str), "gauge": np.array(fit.signal_test or ())}
        if (model := fit.model) is not None:
            arrays |= {"power": model.whitening.power, "ctf_power": model.whitening.ctf_power}
            arrays |= {"errors_px2": model.errors_px2, "averages": model.averages, "trusts": model.shrinkages}
            arrays |= {"reach_px": model.geometry.offset_range_px, "structural_share": model.whitening.structural_share}
            arrays |= mixture_arrays(model.mixture)
        for number, model_map in enumerate(fit.maps):
            arrays |= {f"map {number} {name}": value for name, value in model_map._asdict().items()}
        self._archives.save("model", self._key(), arrays)
        return self._read_fit({name: np.asarray(value) for name, value in arrays.items()})

    def load_fit(self, images: Sequence[PickedImage]) -> Fit | None:
        """The fit, if it was made under the same settings and still holds for these images."""

        def from_version_1(saved: Arrays) -> Fit:
            self._earlier = state_v1.read_version_1(self._archives, saved, self._settings, images)
            return self._earlier.fit

        readers = {
            3: (self._key(), self._read_fit),
            2: (self._key(), lambda saved: with_version_2(self._read_fit(saved), saved)),
            1: (state_v1.key(self._settings, None), from_version_1),
        }
        fit = self._archives.load("model", readers)
        return fit if fit is not None and fit.serves(images) else None

    def _read_fit(self, saved: Arrays) -> Fit:
        model = None
        if "templates" in saved:
            structural_share = float(saved.get("structural_share", 0))
            model = Model(
                Geometry(float(saved["reach_px"])),
                Whitening(saved["power"], saved["ctf_power"], int(saved["contrast"]), structural_share),
                read_mixture(saved),
                saved["trusts"],
                saved["errors_px2"],
                saved["averages"],
            )
        signal_test = SignalTest(*saved["gauge"].tolist()) if saved["gauge"].size else None
        scalars = {name: saved[name].item() for name in _SCALARS}
        return Fit(
            self._settings,
            digests=tuple(saved["digests"].tolist()),
            model=model,
            maps=_read_maps(saved),
            signal_test=signal_test,
            **scalars,
        )

    def save_records(self, fit: Fit, records: Mapping[str, HostArray]) -> None:
        """Keep the records of finished images, by their digests."""
        joined = np.concatenate([np.zeros(0, RECORD_DTYPE), *records.values()])
        ends = np.cumsum([len(part) for part in records.values()], dtype=np.int64)
        arrays = {"digests": np.array(list(records), str), "ends": ends, "records": joined}
        self._archives.save("results", self._key(fit), arrays)

    def load_records(self, fit: Fit) -> dict[str, HostArray]:
        """The records that this fit gave."""
        earlier = self._earlier.records if self._earlier and self._earlier.fit is fit else {}
        return earlier or self._archives.load("results", dict.fromkeys((2, 3), (self._key(fit), read_records))) or {}

    def save_thumbnails(self, fit: Fit, thumbnails: Mapping[str, Thumbnail]) -> None:
        """Keep the report's pictures, so that their images need not be read again."""
        arrays = {f"{key} {name}": value for key, one in thumbnails.items() for name, value in one._asdict().items()}
        self._archives.save("glimpses", self._key(fit), {"digests": np.array(list(thumbnails), str), **arrays})

    def load_thumbnails(self, fit: Fit) -> dict[str, Thumbnail]:
        """The pictures made with this fit, by their images' digests."""
        earlier = self._earlier.thumbnails if self._earlier and self._earlier.fit is fit else {}
        return (
            earlier or self._archives.load("glimpses", dict.fromkeys((2, 3), (self._key(fit), read_thumbnails))) or {}
        )


def _read_maps(saved: Arrays) -> tuple[InitialModel, ...]:
    count = sum(name.endswith(" density") for name in saved)
    maps = ([saved[f"map {number} {name}"] for name in InitialModel._fields] for number in range(count))
    return tuple(InitialModel(*(field if field.ndim else field.item() for field in fields)) for fields in maps)
