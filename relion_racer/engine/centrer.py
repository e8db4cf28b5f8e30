"""Centre the picks of one image, on whichever device and rank it is given to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.fft import next_fast_len

from relion_racer.arrays import Array, HostArray, device_key, namespace
from relion_racer.centring.matching.estimate import Estimates, Estimator
from relion_racer.centring.paper.scm import relative_landscape, search_landscapes
from relion_racer.engine.recipe import Recipe
from relion_racer.engine.records import Flag, raise_flag, unmoved
from relion_racer.engine.settings import Settings
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.devices import CPU
from relion_racer.images.ctf import flip_signs
from relion_racer.images.cutting import cut_windows, extend_edges
from relion_racer.images.picked import LoadedImage, PickedImage

_SCM_RADIUS_PX = 8  # the cone passes so little high frequency that a finer grid gains nothing
_CPU_BATCH_WINDOWS = 64  # its arrays stay in the processor's cache
_GPU_BATCH_WINDOWS = 512


@dataclass
class Centrer:
    """A task for a team. It returns an image's records, or the reason why the image cannot be read."""

    settings: Settings
    recipe: Recipe
    _estimators: dict[str, Estimator] = field(default_factory=dict)
    _batch_windows: dict[str, int] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type[Centrer], tuple[Settings, Recipe]]:
        return Centrer, (self.settings, self.recipe)  # another rank builds its own tables

    def prepare(self, image: PickedImage) -> None:
        """Start fetching a micrograph that is next in line."""
        if image.indices is None:
            image.file.prefetch()

    def __call__(self, image: PickedImage, reference: Array) -> HostArray | str:
        """When memory runs out, try smaller batches, and at last the CPU."""
        device, on_cpu = device_key(reference), isinstance(reference, np.ndarray)
        size = self._batch_windows.get(device, _CPU_BATCH_WINDOWS if on_cpu else _GPU_BATCH_WINDOWS)
        if self.settings.method == "scm":  # the cone ends half a pixel beyond its last ring
            image = replace(image, angpix=self.settings.diameter_angst / (2 * _SCM_RADIUS_PX + 1))
        while size:
            try:
                records = self.centre(image.load(reference), size)
            except UnreadableImageError as error:
                return str(error)
            except MemoryError:
                if on_cpu:
                    raise
                size //= 4
            else:
                self._batch_windows[device] = size
                return records
        return self(image, CPU.reference())

    def centre(self, image: LoadedImage, batch_windows: int) -> HostArray:
        """The records of an image that has been read."""
        settings, method, blank = self.settings, self.recipe.method(self.settings), image.blank
        records = unmoved(len(image.picked), settings.unknown_angst)
        raise_flag(records, blank, Flag.BLANK)
        rows = np.flatnonzero(~blank)
        angpix, shifts_px = image.picked.angpix, np.zeros((len(records), 2))
        if method != "none" and len(rows):
            found = self._by_scm(image, rows) if method == "scm" else self._by_model(image, rows, batch_windows)
            shifts_px[rows] = found.shifts_px
            records["uncertainty_angst"][rows] = found.uncertainties_px * angpix
            records["class"][rows] = found.classes
            raise_flag(records, rows[found.at_limit], Flag.LIMIT)
        first_px, last_px = image.bounds_px
        centres_px = image.positions_px + shifts_px
        centres_px = np.clip(
            centres_px, np.minimum(first_px, image.positions_px), np.maximum(last_px, image.positions_px)
        )
        records["shift_angst"] = (centres_px - image.positions_px) * angpix
        if image.pixels.ndim == 2:
            room_px = np.minimum(centres_px - first_px, last_px - centres_px).min(axis=1)
            raise_flag(records, room_px * angpix < settings.diameter_angst / 2, Flag.EDGE)
        return records

    def _by_model(self, image: LoadedImage, rows: HostArray, batch_windows: int) -> Estimates:
        assert self.recipe.model is not None
        device = device_key(image.pixels)
        if device not in self._estimators:
            self._estimators[device] = Estimator(self.recipe.model, image.pixels)
        parts = []
        for start in range(0, len(rows), batch_windows):
            batch = rows[start : start + batch_windows]
            if not isinstance(image.pixels, np.ndarray):  # a GPU keeps an FFT plan for each shape, so use few shapes
                batch = np.resize(batch, min(batch_windows, 2 ** (len(batch) - 1).bit_length()))
            parts.append(self._estimators[device](image.windows(batch, self.settings.geometry.side_px)))
        return Estimates(*(np.concatenate(column)[: len(rows)] for column in zip(*parts, strict=True)))

    def _by_scm(self, image: LoadedImage, rows: HostArray) -> Estimates:
        """A micrograph is correlated as a whole, and its picks are looked up in that one landscape."""
        max_shift_px, xp = self.settings.reach_angst / image.picked.angpix, namespace(image.pixels)
        reach_px = int(max_shift_px) + 2
        centres_px = np.round(image.positions_px[rows]).astype(np.int64)
        if image.pixels.ndim == 2:
            margin_px = _SCM_RADIUS_PX + 1
            ny, nx = (int(next_fast_len(side + 2 * margin_px, real=True)) for side in image.pixels.shape)
            pixels, places_px = extend_edges(image.pixels, margin_px, (ny, nx)), centres_px + margin_px
        else:
            ny = nx = int(next_fast_len(2 * (reach_px + _SCM_RADIUS_PX) + 1, real=True))
            pixels, places_px = image.windows(rows, ny).pixels, np.full_like(centres_px, ny // 2)
            pixels = xp.where(xp.isfinite(pixels), pixels, 0.0)
        transfer = flip_signs(image.transfer((ny, nx), rows)) * self.recipe.contrast
        landscape = relative_landscape(pixels, _SCM_RADIUS_PX, transfer if pixels.ndim == 3 else transfer[0, ...])
        around = cut_windows(landscape, places_px, 2 * reach_px + 1)
        offsets_px = image.positions_px[rows] - centres_px
        shifts_px = search_landscapes(around, offsets_px, max_shift_px, image.bounds_px - centres_px[:, None])
        at_limit = np.hypot(*shifts_px.T) > max_shift_px - 1
        return Estimates(shifts_px, np.zeros(len(rows)), np.zeros(len(rows), int), at_limit)
