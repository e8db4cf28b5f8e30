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
from relion_racer.engine.settings import Settings
from relion_racer.images.agreement import Likeness
from relion_racer.images.picked import PickedImage
from relion_racer.thumbnail import Thumbnail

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

    def remembered_likeness(self, images: Sequence[PickedImage], compare: Callable[[], Likeness]) -> Likeness:
        """How a stack compares with its micrographs; `compare` is called only if that is not yet known."""
        key = ascii([image.digest for image in images])
        old_key = state_v1.key(self._settings, state_v1.digests(self._settings, images))
        readers: dict[int, tuple[str, Callable[[Arrays], Likeness | None]]] = {
            2: (key, lambda saved: saved["likeness"].item()),
            1: (old_key, lambda saved: "same" if saved["matches"] else None),  # it could not tell a mirrored stack
        }
        if (likeness := self._archives.load("match", readers)) is None:
            self._archives.save("match", key, {"likeness": (likeness := compare())})
        return likeness

    def save_fit(self, fit: Fit) -> Fit:
        """Keep the model, and return it as a continued job will read it: a scalar's type decides NumPy's rounding."""
        arrays: dict[str, Any] = {name: getattr(fit, name) for name in _SCALARS}
        arrays |= {"digests": np.array(fit.digests, str), "gauge": np.array(fit.signal_test or ())}
        if (model := fit.model) is not None:
            arrays |= {"power": model.whitening.power, "ctf_power": model.whitening.ctf_power}
            arrays |= {"errors_px2": model.errors_px2, "averages": model.averages, "trusts": model.shrinkages}
            arrays |= {"reach_px": model.geometry.offset_range_px, "profile_say": model.profile_weight}
            arrays |= {"unplaced_share": model.unplaced_share}
            arrays |= mixture_arrays(model.mixture)
            arrays |= mixture_arrays(model.profile, "profile_") if model.profile else {}
        self._archives.save("model", self._key(), arrays)
        return self._read_fit({name: np.asarray(value) for name, value in arrays.items()})

    def load_fit(self, images: Sequence[PickedImage]) -> Fit | None:
        """The fit, if it was made under the same settings and still holds for these images."""

        def from_version_1(saved: Arrays) -> Fit:
            self._earlier = state_v1.read_version_1(self._archives, saved, self._settings, images)
            return self._earlier.fit

        readers = {2: (self._key(), self._read_fit), 1: (state_v1.key(self._settings, None), from_version_1)}
        fit = self._archives.load("model", readers)
        return fit if fit is not None and fit.serves(images) else None

    def _read_fit(self, saved: Arrays) -> Fit:
        model = None
        if "templates" in saved:
            model = Model(
                Geometry(float(saved["reach_px"])),
                Whitening(saved["power"], saved["ctf_power"], int(saved["contrast"])),
                read_mixture(saved),
                saved["trusts"],
                saved["errors_px2"],
                saved["averages"],
                read_mixture(saved, "profile_") if "profile_templates" in saved else None,
                float(saved["profile_say"]),
                float(saved["unplaced_share"]),
            )
        signal_test = SignalTest(*saved["gauge"].tolist()) if saved["gauge"].size else None
        scalars = {name: saved[name].item() for name in _SCALARS}
        return Fit(
            self._settings, digests=tuple(saved["digests"].tolist()), model=model, signal_test=signal_test, **scalars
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
        return earlier or self._archives.load("results", {2: (self._key(fit), read_records)}) or {}

    def save_thumbnails(self, fit: Fit, thumbnails: Mapping[str, Thumbnail]) -> None:
        """Keep the report's pictures, so that their images need not be read again."""
        arrays = {f"{key} {name}": value for key, one in thumbnails.items() for name, value in one._asdict().items()}
        self._archives.save("glimpses", self._key(fit), {"digests": np.array(list(thumbnails), str), **arrays})

    def load_thumbnails(self, fit: Fit) -> dict[str, Thumbnail]:
        """The pictures made with this fit, by their images' digests."""
        earlier = self._earlier.thumbnails if self._earlier and self._earlier.fit is fit else {}
        return earlier or self._archives.load("glimpses", {2: (self._key(fit), read_thumbnails)}) or {}
