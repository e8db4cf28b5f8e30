"""What a continued job takes up. Every name here is spelled out, since users' files hold them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.model import Mixture, Model, PickPrior
from relion_racer.centring.noise.whitening import Whitening
from relion_racer.centring.survey.signal_test import SignalTest
from relion_racer.checks import Checks
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import RECORD_DTYPE
from relion_racer.engine.saved.archives import Archives, Arrays, fit_key, settings_key
from relion_racer.engine.saved.migration import MapFile, migrate
from relion_racer.engine.saved.provenance import Provenance, why_outdated
from relion_racer.engine.settings import Settings
from relion_racer.images.agreement import Likeness
from relion_racer.images.picked import PickedImage
from relion_racer.initial_model import InitialModel
from relion_racer.thumbnail import Thumbnail

CHECKPOINT_S = 30.0
"""The most work that a job loses if it is killed."""

_LEARNED_AGAIN = "The saved model is learned again, and replaces its map and its centres, since {}."
_SCALARS = (
    *("finding", "picks", "contrast", "seen_contrast", "is_final", "diameter_angst", "measured_angst", "grid_angst"),
    *("coordinate_scale", "coordinate_offset_px", "map_fault"),
)


class SavedState:
    """The directory `racer_state` of a job."""

    def __init__(self, directory: Path, settings: Settings, log: Callable[[str], None]) -> None:
        self._archives, self._settings, self._log = Archives(directory, log), settings, log

    def save_likenesses(self, name: str, likenesses: Mapping[str, Likeness]) -> None:
        """Keep how pairs of images compare, by their joined digests."""
        self._archives.save(name, "", {"likenesses": np.array(list(likenesses.items()), str)})

    def load_likenesses(self, name: str) -> dict[str, Likeness]:
        """Those that were kept under this name."""
        return self._archives.load(name, "", lambda saved: dict(saved["likenesses"].tolist())) or {}

    def remembered_scale(self, images: Sequence[PickedImage], search: Callable[[], float]) -> float:
        """The factor that the coordinates on these images lack; `search` is called only if that is not yet known."""
        key = ascii([image.digest for image in images])
        if (scale := self._archives.load("scale", key, lambda saved: float(saved["scale"]))) is None:
            self._archives.save("scale", key, {"scale": (scale := search())})
        return scale

    def save_fit(self, fit: Fit, images: Sequence[PickedImage]) -> Fit:
        """Keep the model, and return it as a continued job will read it: a scalar's type decides NumPy's rounding."""
        arrays: dict[str, Any] = {name: getattr(fit, name) for name in _SCALARS}
        arrays |= {"digests": np.array(fit.digests, str), "gauge": fit.signal_test or (), "checks": fit.checks or ()}
        arrays |= Provenance.of(images, set(fit.digests) if fit.is_final else ())._asdict()
        if (model := fit.model) is not None:
            noise, mixture = model.whitening, model.mixture
            arrays |= {"power": noise.power, "ctf_power": noise.ctf_power, "structural_share": noise.structural_share}
            arrays |= {"errors_px2": model.errors_px2, "averages": model.averages, "trusts": model.shrinkages}
            arrays |= {
                "templates": mixture.references,
                "shares": mixture.reference_priors,
                "symmetric": mixture.symmetric,
            }
            arrays |= {"prior_mean_px": mixture.shift_prior.mean_px, "prior_weights": mixture.shift_prior.weights}
            arrays |= {"noise": mixture.noise, "contrast_spread": mixture.contrast_spread}
            arrays |= {"reach_px": model.geometry.offset_range_px}
        for number, model_map in enumerate(fit.maps):
            arrays |= {f"map {number} {name}": value for name, value in model_map._asdict().items()}
        self._archives.save("model", settings_key(self._settings), arrays)
        return self._read_fit({name: np.asarray(value) for name, value in arrays.items()})

    def load_fit(self, images: Sequence[PickedImage], map_file: MapFile | None = None) -> Fit | None:
        """The fit, if it still serves these images. If a saved one does not, the log says why."""

        def if_it_serves(saved: Arrays) -> Fit | None:
            fit, provenance = self._read_fit(saved), Provenance(*(saved[name] for name in Provenance._fields))
            if reason := why_outdated(fit, provenance, images, lambda: self.load_records(fit)):
                self._log(_LEARNED_AGAIN.format(reason))
            return None if reason else fit

        migrate(self._archives, self._settings, images, map_file)
        other = _LEARNED_AGAIN.format("it was made with other options or another map")
        return self._archives.load("model", settings_key(self._settings), if_it_serves, on_another_key=other)

    def _read_fit(self, saved: Arrays) -> Fit:
        count = sum(name.endswith(" density") for name in saved)
        maps = ([saved[f"map {number} {name}"] for name in InitialModel._fields] for number in range(count))
        return Fit(
            self._settings,
            digests=tuple(saved["digests"].tolist()),
            model=_read_model(saved) if "templates" in saved else None,
            maps=tuple(InitialModel(*(x if x.ndim else x.item() for x in fields)) for fields in maps),
            signal_test=SignalTest(*saved["gauge"].tolist()) if saved["gauge"].size else None,
            checks=Checks(*saved["checks"].tolist()) if saved["checks"].size else None,
            **{name: saved[name].item() for name in _SCALARS},
        )

    def save_records(self, fit: Fit, records: Mapping[str, HostArray]) -> None:
        """Keep the records of finished images, by their digests."""
        joined = np.concatenate([np.zeros(0, RECORD_DTYPE), *records.values()])
        ends = np.cumsum([len(part) for part in records.values()], dtype=np.int64)
        arrays = {"digests": np.array(list(records), str), "ends": ends, "records": joined}
        self._archives.save("results", fit_key(self._settings, vars(fit)), arrays)

    def load_records(self, fit: Fit) -> dict[str, HostArray]:
        """The records that this fit gave."""

        def read(saved: Arrays) -> dict[str, HostArray]:
            return dict(zip(saved["digests"].tolist(), np.split(saved["records"], saved["ends"])[:-1], strict=True))

        return self._archives.load("results", fit_key(self._settings, vars(fit)), read) or {}

    def holds_results(self) -> bool:
        """Whether any pass has finished an image, under any settings."""
        return self._archives.has("results")

    def save_thumbnails(self, fit: Fit, thumbnails: Mapping[str, Thumbnail]) -> None:
        """Keep the report's pictures, so that their images need not be read again."""
        arrays = {f"{key} {name}": value for key, one in thumbnails.items() for name, value in one._asdict().items()}
        arrays["digests"] = np.array(list(thumbnails), str)
        self._archives.save("glimpses", fit_key(self._settings, vars(fit)), arrays)

    def load_thumbnails(self, fit: Fit) -> dict[str, Thumbnail]:
        """The pictures made with this fit, by their images' digests."""

        def read(saved: Arrays) -> dict[str, Thumbnail]:
            keys = saved["digests"].tolist()
            return {key: Thumbnail(*(saved[f"{key} {name}"] for name in Thumbnail._fields)) for key in keys}

        return self._archives.load("glimpses", fit_key(self._settings, vars(fit)), read) or {}


def _read_model(saved: Arrays) -> Model:
    prior = PickPrior(complex(saved["prior_mean_px"]), saved["prior_weights"])
    spreads = saved["noise"], float(saved["contrast_spread"])
    return Model(
        Geometry(float(saved["reach_px"])),
        Whitening(saved["power"], saved["ctf_power"], int(saved["contrast"]), float(saved["structural_share"])),
        Mixture(saved["templates"], saved["shares"], prior, bool(saved["symmetric"]), *spreads),
        saved["trusts"],
        saved["errors_px2"],
        saved["averages"],
    )
