"""A micrograph with its picks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.binning import PIECE_PIXELS, Binned, binned
from relion_racer.images.ctf import median_ctf, underfocused
from relion_racer.images.loaded import LoadedImage
from relion_racer.images.mrc import ImageFile
from relion_racer.images.picked import PickedImage
from relion_racer.images.repair import line_offsets, remove_ramp, usual_range
from relion_racer.images.resample import axis_blocks, resample_columns
from relion_racer.images.unseen import filled_in, foil, streaks

_LARGE_OFFSET = 1000  # times the noise: beyond it, an offset would use up the digits of float32


@dataclass(frozen=True)
class PickedMicrograph(PickedImage):
    """Its methods are described in `PickedImage`."""

    USUAL_CONTRAST = -1

    number: int = field(default=0, kw_only=True)
    """Equal for all the names of one file."""

    def load(self, angpix: float) -> LoadedImage:
        """Repaired and levelled. Its median CTF serves all its picks."""
        step, (ny, nx) = angpix / self.file_angpix, self.file.shape
        with self.file.opened() as file:
            (image, row_sums, column_sums), spread = _binned_and_repaired(file, step)
        is_blank, is_unseen = np.ptp(image) == 0, filled_in(image[None])[0] | streaks(image)
        for view, means in ((image.T, row_sums / nx), (image, column_sums / ny)):
            if (offsets := line_offsets(means, spread)).any():
                view -= resample_columns(offsets, axis_blocks(len(offsets), step))
        image = remove_ramp(image)
        image[is_unseen | foil(image, self.positions_px / step)] = np.nan
        ctf = None if self.ctf is None else underfocused(median_ctf(self.ctf))
        places_px = self.positions_px / step, *[np.array([(0, 0), (ny - 1, nx - 1)]) / step] * 2
        return LoadedImage(angpix, image[None], ctf, self.treatment, np.array([is_blank]), *places_px)

    @property
    def places_angst(self) -> HostArray:
        """Always known."""
        return np.column_stack([np.full(len(self), self.number), self.positions_px * self.file_angpix])

    @property
    def columns(self) -> tuple[HostArray | None, ...]:
        """It has no numbers of images."""
        return self.positions_px, None, self.ctf

    def survey_angpix(self, usual_angpix: float, whole_angpix: float) -> float:
        """Its size says nothing about the particles'."""
        return min(usual_angpix, whole_angpix)

    def area_angst2(self, margin_angst: float) -> float:
        """The rectangle around them."""
        return float(np.prod(np.ptp(self.positions_px, axis=0) * self.file_angpix + margin_angst))

    def strip(self, margin_angst: float) -> PickedMicrograph:
        """Cut down to the rows that hold its picks."""
        rows_px = np.clip(self.positions_px[:, 0], 0, self.file.shape[0] - 1)
        margin_px = 1.2 * margin_angst / self.file_angpix  # resampling reads beyond
        first = max(0, int(rows_px.min() - margin_px))
        file = self.file.strip(first, min(self.file.shape[0], int(rows_px.max() + margin_px) + 1) - first)
        return replace(self, file=file, positions_px=self.positions_px - [first, 0])

    def prefetch(self) -> None:
        """All of it will be read."""
        self.file.prefetch()


def _binned_and_repaired(file: ImageFile, step: float) -> tuple[Binned, HostArray]:
    """And the standard deviation of its pixels.

    Checking every pixel costs as much as reading it. So that is done only if the first rows or the binned image
    show damage.
    """
    first = file.read_rows(0, min(file.shape[0], PIECE_PIXELS // file.shape[1]))
    usual = usual_range(first)
    level = usual.median.item() if usual.noise_free or abs(usual.median) > _LARGE_OFFSET * usual.spread else 0.0
    if usual.holds(first):
        with np.errstate(all="ignore"):
            found = binned(file, step, level, repair=False)
        if usual_range(found.image).holds(found.image):
            return found, usual.spread[0]
    return binned(file, step, level, repair=True), usual.spread[0]
