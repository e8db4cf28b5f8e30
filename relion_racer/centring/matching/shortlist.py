"""The coarse search, which leaves each window a few shifts and hypotheses that deserve a full look.

It reads every second pixel of low-passed windows, in the principal components of the posed templates:

1. every shift, against the mean and covariance of all the posed templates;
2. the best shifts against every template, with neighbouring rotations tried as one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather_each, highest, namespace
from relion_racer.centring.matching.geometry import COARSE_BAND_LIMIT, Geometry, flat_indices, flat_offsets
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.steerable import as_real, basis, ring_interpolation
from relion_racer.centring.matching.whitening import Whitened

COMPONENTS = 47


class Breadth(NamedTuple):
    """How many candidates each stage hands on."""

    coarse_shifts: int
    fine_shifts: int
    groups: int
    refined_hypotheses: int


NARROW = Breadth(16, 8, 8, 10)
WIDE = Breadth(56, 16, 20, 16)


class Shortlist:
    """A mixture's coarse tables, on the device of `reference`. `shares` are those of its posed templates."""

    def __init__(self, mixture: Mixture, shares: HostArray, geometry: Geometry, reference: Array) -> None:
        functions, self._symmetric, self._size = basis(), mixture.symmetric, mixture.poses.group_size
        low = functions.frequencies <= COARSE_BAND_LIMIT
        groups = as_real(mixture.poses.grouped(low).apply(mixture.templates[:, low]))
        group_shares = shares.reshape(-1, self._size).sum(axis=1)
        weights = (group_shares / group_shares.sum()).astype(np.float32)
        axes = np.linalg.eigh((groups.T * weights) @ groups)[1][:, ::-1][:, : min(COMPONENTS, len(groups))]
        scores = groups @ axes
        mean = weights @ scores
        spread = 1 + weights @ (scores - mean) ** 2
        even = (functions.points.real % 2 == 0) & (functions.points.imag % 2 == 0)
        patch = flat_offsets(functions.points[even], geometry.side_px)
        self._pixels = beside(reference, (patch[:, None] + flat_indices(geometry.shifts, geometry.side_px)).ravel())
        self._axes = beside(reference, 4 * axes.T @ functions.images[low.repeat(2)][:, even])
        self._linear = beside(reference, (mean / spread)[None])
        self._quadratic = beside(reference, (0.5 - 0.5 / spread)[None])
        # A last row of ones adds each shift's log prior inside the product.
        self._groups = beside(reference, np.vstack([scores.T, np.ones(len(scores))]))
        self._group_energy = beside(reference, (scores**2).sum(axis=1) / 2)
        self._group_log_shares = beside(reference, np.log(group_shares))
        energy = ring_interpolation(geometry)[:, low] @ (weights @ groups**2).reshape(-1, 2).sum(axis=1)
        self._gain = beside(reference, (energy / (energy.sum() + 1e-20))[:, None])

    def __call__(self, windows: Whitened, log_prior: Array, breadth: Breadth) -> tuple[Array, Array]:
        """The (n, s) candidate shifts and (n, h) hypotheses, given the (n, shifts) log prior."""
        xp = namespace(windows.coarse)
        count, pixels = windows.coarse.shape[0], self._axes.shape[1]
        # With the windows along the last axis, patches are cut by copying whole rows: five times as fast.
        parts = self._axes @ xp.reshape(xp.take(windows.coarse.mT, self._pixels, axis=0), (pixels, -1))
        rough = xp.reshape(self._linear @ parts + self._quadratic @ (parts * parts), (-1, count)).mT + log_prior
        if self._symmetric:
            return highest(rough, 2 * breadth.coarse_shifts), beside(rough, np.zeros((count, 1), np.int64))

        cells = highest(rough, breadth.coarse_shifts)
        parts = xp.take(parts, xp.reshape(cells.mT * count + beside(cells, np.arange(count)), (-1,)), axis=1)
        parts = xp.concat([parts, xp.reshape(gather_each(log_prior, cells).mT, (1, -1))], axis=0)
        scores = xp.reshape(parts.mT @ self._groups, (cells.shape[1], count, -1))
        constants = self._group_log_shares - (windows.gains @ self._gain) * self._group_energy
        groups = highest(xp.max(scores, axis=0) + constants, breadth.groups)
        chosen = xp.reshape(groups + beside(groups, np.arange(count)[:, None] * scores.shape[2]), (-1,))
        scores = xp.reshape(xp.take(xp.reshape(scores, (cells.shape[1], -1)), chosen, axis=1), (-1, *groups.shape))
        best_cells = highest(xp.max(scores + gather_each(constants, groups), axis=2).mT, breadth.fine_shifts)
        hypotheses = groups[:, :, None] * self._size + beside(groups, np.arange(self._size))
        return gather_each(cells, best_cells), xp.reshape(hypotheses, (count, -1))
