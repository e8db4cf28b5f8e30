"""Images at the working pixel size, and the windows that are cut from them.

Positions are (row, column). A window of side n has its centre on pixel n // 2, as RELION's boxes do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from relion_racer.arrays import HostArray, squares
from relion_racer.images.ctf import evaluate_ctf
from relion_racer.windows import Windows

Treatment = Literal["raw", "flipped", "premultiplied"]
"""What has already been done about the CTF."""

WEAKEST_CTF = 0.15  # near its zeros, a premultiplied image holds only rounding and the box's edge
_AROUND_PX = 12  # half a particle


@dataclass(frozen=True)
class LoadedImage:
    """One micrograph, or a box for each pick; and the picks, on the working grid."""

    angpix: float
    pixels: HostArray
    """(m, ny, nx), NaN where nothing was recorded."""
    ctf: HostArray | None
    """(m,) of `CTF_DTYPE`."""
    treatment: Treatment
    is_blank: HostArray
    """(m,): whether each is constant, or a filler that stands in many boxes."""
    positions_px: HostArray
    bounds_px: HostArray
    """(2, 2): the positions of the file's first and last pixels."""
    edges_px: HostArray
    """Likewise of the micrograph; infinite for boxes, which do not show its edges."""

    @property
    def is_one_field(self) -> bool:
        """Whether all the picks lie on one image, so that their positions can be compared."""
        return bool(np.isfinite(self.edges_px).all())

    @property
    def blank(self) -> HostArray:
        """(n,): whether each pick's image is blank."""
        return np.broadcast_to(self.is_blank, len(self.positions_px))

    @property
    def searchable(self) -> HostArray:
        """The rows of the picks whose images are not blank, and show something at the pick."""
        rows = np.flatnonzero(~self.blank)
        if not np.isnan(self.pixels.sum()):
            return rows
        around = cut_windows(self.pixels, self._numbers(rows), self.positions_px[rows], _AROUND_PX)
        return rows[np.isfinite(around).any(axis=(1, 2))]

    def without_pixels(self) -> LoadedImage:
        """The places alone, to keep while the windows wait for a search."""
        return replace(self, pixels=np.zeros((0, 0, 0)))

    def windows(self, rows: HostArray, side_px: int, shifts_px: HostArray | float = 0.0) -> Windows:
        """Windows around these picks, moved by `shifts_px`."""
        positions_px = self.positions_px[rows] + shifts_px
        pixels = cut_windows(self.pixels, self._numbers(rows), positions_px, side_px)
        used, numbers = np.unique(self._numbers(rows) * (self.ctf is not None), return_inverse=True)
        return Windows(pixels, positions_px - np.round(positions_px), self._transfers(used, side_px), numbers)

    def _numbers(self, rows: HostArray) -> HostArray:
        return rows % len(self.is_blank)

    def _transfers(self, numbers: HostArray, side_px: int) -> HostArray:
        """What these images still carry, as (n, side, side // 2 + 1)."""
        if self.ctf is None:
            return np.ones((1, side_px, side_px // 2 + 1), np.float32)
        return transfers(self.ctf[numbers], self.treatment, (side_px, side_px), self.angpix)


def transfers(ctf: HostArray, treatment: Treatment, shape: tuple[int, int], angpix: float) -> HostArray:
    """What loaded images with these CTFs still carry, on the half spectrum of this shape."""
    values = evaluate_ctf(ctf, shape, angpix)
    if treatment == "premultiplied":  # the CTF squared, less what loading has divided out
        squared: HostArray = values**2 / np.maximum(np.abs(values), WEAKEST_CTF)
        return squared
    return np.abs(values) if treatment == "flipped" else values


def cut_windows(images: HostArray, numbers: HostArray, positions_px: HostArray, side_px: int) -> HostArray:
    """(n, side, side) windows of those (m, ny, nx) images that have these numbers, NaN beyond their edges."""
    corners_px = np.round(positions_px).astype(np.int64) - side_px // 2
    before_px = -corners_px.min(axis=0, initial=0)
    after_px = (corners_px + side_px - images.shape[-2:]).max(axis=0, initial=0)
    padded = np.pad(images, [(0, 0), *zip(before_px, after_px, strict=True)], constant_values=np.nan)
    windows: HostArray = squares(padded, side_px)[(numbers, *(corners_px + before_px).T)]
    return windows
