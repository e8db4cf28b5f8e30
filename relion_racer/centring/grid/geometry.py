"""The working grid of the learned methods. Its pixel is a share of the diameter, so all specimens cost the same."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from relion_racer.arrays import Array, HostArray, constant, squares
from relion_racer.rowwise import row_numbers

DIAMETER_PX = 24  # finer pixels add little signal, and cost with their square
MASK_RADIUS_PX = 0.54 * DIAMETER_PX  # a pixel beyond the particle
BAND_LIMIT = 0.45
"""Cycles per pixel that references hold."""
COARSE_BAND_LIMIT = 0.24
"""Cycles per pixel in the coarse search, which reads every second pixel."""
OUTLINE_FREQUENCY = 0.16
"""Cycles per pixel: lumps of a quarter of the diameter, which many molecules share."""
PATCH_PX = 2 * int(MASK_RADIUS_PX) + 1
"""The side of the square that holds a reference."""
CONTACT = 0.55
"""Of the diameter: two long particles that lie side by side are this near."""
ENVELOPE_LEVEL = 0.1
"""Of a molecule's peak: above the noise, and below any domain or hinge."""


def disc_points(radius_px: float) -> HostArray:
    """The whole-pixel offsets within `radius_px`, as complex numbers in row order."""
    span = np.arange(-int(radius_px), int(radius_px) + 1)
    points: HostArray = (span[None, :] + 1j * span[:, None]).ravel()
    return points[np.abs(points) <= radius_px]


COARSE_POINTS = 2 * disc_points(MASK_RADIUS_PX / 2)
"""Every second pixel of a reference's every second row."""


def flat_indices(points: HostArray, side_px: int) -> HostArray:
    """Where these offsets from the centre lie in a flattened square image."""
    indices: HostArray = (points.imag * side_px + points.real).astype(np.int64) + side_px // 2 * (side_px + 1)
    return indices


def as_rows_and_columns(vectors: HostArray) -> HostArray:
    """Complex vectors as (..., 2)."""
    return np.stack([vectors.imag, vectors.real], axis=-1)


@dataclass(frozen=True)
class Geometry:
    """The offset range, and the window that this needs."""

    offset_range_px: float = 0.3 * DIAMETER_PX  # three deviations of a usual picker's error

    @cached_property
    def shifts(self) -> HostArray:
        """The candidate shifts."""
        return disc_points(max(self.offset_range_px, 1.0)).astype(np.complex64)

    @cached_property
    def side_px(self) -> int:
        """A window's side: it holds a reference at any candidate shift."""
        return 2 * int(next_fast_len(int(MASK_RADIUS_PX) + int(self.shifts.real.max()) + 1))

    @cached_property
    def corners_px(self) -> HostArray:
        """(shifts, 2): the first corner of the reference's square in a window."""
        return as_rows_and_columns(self.shifts).astype(np.int64) + self.side_px // 2 - PATCH_PX // 2

    @cached_property
    def coarse_cells(self) -> HostArray:
        """The candidates that the coarse search tries: the white squares of a chessboard."""
        return np.flatnonzero((self.shifts.real + self.shifts.imag) % 2 == 0)

    @cached_property
    def coarse_neighbours(self) -> tuple[HostArray, HostArray]:
        """(coarse cells, 5): the places of each and of the black squares around it, and its share in each of those."""
        near = np.abs(self.shifts[self.coarse_cells, None] - self.shifts) <= 1
        places = np.argsort(~near, axis=1, kind="stable")[:, :5]
        return places.astype(np.int32, order="C"), np.take_along_axis(near / near.sum(axis=0), places, axis=1)

    @cached_property
    def coarse_pixels(self) -> HostArray:
        """(coarse cells, points): the places of `COARSE_POINTS` in a window."""
        return flat_indices(self.shifts[self.coarse_cells, None] + COARSE_POINTS, self.side_px)

    @cached_property
    def half_grid_distances_px(self) -> HostArray:
        """(shifts, pixels): whole distances from each candidate to every second pixel of every second row."""
        span = np.arange(0, self.side_px, 2) - self.side_px // 2
        distances: HostArray = np.abs((span + 1j * span[:, None]).ravel() - self.shifts[:, None]).round()
        return distances.astype(np.uint8)

    @cached_property
    def band_weights(self) -> HostArray:
        """Each Fourier ring's share of the components that references use."""
        area = self.ring_frequencies * (self.ring_frequencies <= BAND_LIMIT)
        weights: HostArray = area / area.sum()
        return weights

    @cached_property
    def frequencies(self) -> HostArray:
        """Cycles per pixel over a window's half spectrum."""
        lengths: HostArray = np.hypot(np.fft.fftfreq(self.side_px)[:, None], np.fft.rfftfreq(self.side_px))
        return lengths

    @cached_property
    def low_pass(self) -> HostArray:
        """(side, side) symmetric matrix that leaves, along one axis, what every second pixel can hold."""
        passed = np.abs(np.fft.fftfreq(self.side_px)) < 0.25
        return np.fft.ifft(np.fft.fft(np.eye(self.side_px)) * passed).real.astype(np.float32)

    @cached_property
    def ring_frequencies(self) -> HostArray:
        """Cycles per pixel of each Fourier ring."""
        return np.arange(self.side_px // 2) / self.side_px

    @cached_property
    def ring_average(self) -> HostArray:
        """(half spectrum, rings) matrix that averages a flattened half spectrum over each ring."""
        member = np.round(self.frequencies.ravel() * self.side_px)[:, None] == np.arange(self.side_px // 2)
        average: HostArray = (member / member.sum(axis=0)).astype(np.float32)
        return average

    def over_spectrum(self, ring_values: HostArray) -> HostArray:
        """Values on rings, interpolated over the half spectrum."""
        return np.interp(self.frequencies, self.ring_frequencies, ring_values)


WHOLE_PARTICLE = Geometry(0.49 * DIAMETER_PX)
"""For a pick that may lie anywhere on its particle."""


def patches_at(pixels: Array, cells: Array, geometry: Geometry) -> Array:
    """The reference's square cut from (n, side, side) windows at the candidate shifts `cells`, as (n, s, pixels)."""
    corners_px = constant(pixels, geometry.corners_px)[cells]
    patches = squares(pixels, PATCH_PX)[row_numbers(cells), corners_px[..., 0], corners_px[..., 1]]
    return patches.reshape(*cells.shape, -1)
