"""The coarse search: the odds of every reference and rotation at the likeliest shifts, from the low frequencies alone.

It reads every second pixel of low-passed windows, in the principal components of the posed references:

1. every second shift, against the mean and covariance of all the posed references;
2. the best of those against every reference, with neighbouring rotations tried as one group.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import (
    Array,
    HostArray,
    beside,
    constant,
    gather_each,
    highest,
    namespace,
    pieces,
    row_numbers,
    to_relative_odds,
)
from relion_racer.centring.matching.geometry import COARSE_BAND_LIMIT, Geometry
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.steerable import as_real, basis, ring_interpolation
from relion_racer.centring.matching.whitening import Whitened

COMPONENTS = 45  # with the three further rows, a multiple of the processor's vector length


class CoarseOdds(NamedTuple):
    """For n windows."""

    cells: Array
    """(n, c): places in `Geometry.coarse_cells`."""
    odds: Array
    """(n, c, groups)"""
    log_scales: Array
    """(n,): the odds against empty ice are `odds` times the exponential of this."""


@cache
def _low_images() -> HostArray:
    """The basis functions of the coarse band on every second pixel, each of which stands for four."""
    functions = basis()
    even = (functions.points.real % 2 == 0) & (functions.points.imag % 2 == 0)
    images: HostArray = 4 * functions.images[(functions.frequencies <= COARSE_BAND_LIMIT).repeat(2)][:, even]
    return images


def _principal_axes(moments: HostArray, most: int) -> HostArray:
    """They come in pairs of equal variance, a cosine and a sine. Rounding would decide which half of a pair stayed."""
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(moments))
    splits_a_pair = most > 1 and variances[most] > 0.999 * variances[most - 1]
    kept: HostArray = axes[:, : most - splits_a_pair]
    return kept


class CoarseSearch:
    """A mixture's coarse tables, on the device of `like`. `priors` are those of its posed references."""

    def __init__(self, mixture: Mixture, priors: HostArray, geometry: Geometry, like: Array) -> None:
        self._geometry, low = geometry, basis().frequencies <= COARSE_BAND_LIMIT
        groups = as_real(mixture.poses.grouped(low).apply(mixture.references[:, low])) / mixture.noise_inflation**0.5
        group_priors = priors.reshape(len(groups), -1).sum(axis=1)
        weights = (group_priors / group_priors.sum()).astype(np.float32)
        axes = _principal_axes((groups.T * weights) @ groups, min(COMPONENTS, len(groups)))
        scores = groups @ axes
        mean = weights @ scores
        spread = 1 + weights @ (scores - mean) ** 2
        self._axes = beside(like, axes.T @ _low_images() / mixture.noise_inflation**0.5)
        self._linear, self._quadratic = beside(like, np.stack([mean / spread, 0.5 - 0.5 / spread]))
        # The last rows add the shift's prior, the reference's energy and its share inside the product.
        terms = [np.ones(len(scores)), -(scores**2).sum(axis=1) / 2, np.log(group_priors / mixture.ice_prior)]
        self._groups = beside(like, np.vstack([scores.T, *terms]) / np.log(2))
        energy = ring_interpolation(geometry)[:, low] @ (weights @ groups**2).reshape(-1, 2).sum(axis=1)
        self._ring_energy = beside(like, energy / (energy.sum() + 1e-20))

    def __call__(self, windows: Whitened, log_prior: Array, visible: Array, cell_count: int) -> CoarseOdds:
        """Weigh the `cell_count` likeliest cells of each window, given (n, coarse cells) visible shares."""
        xp, (count, side_px, _) = namespace(windows.pixels), windows.pixels.shape
        low_pass, pixels = (constant(log_prior, x) for x in (self._geometry.low_pass, self._geometry.coarse_pixels))
        # With the windows along the last axis, patches are cut by copying whole rows: five times as fast.
        across = (low_pass @ windows.pixels.reshape(-1, side_px).T).reshape(side_px, count, side_px)
        smooth = (low_pass @ across.transpose(2, 0, 1).reshape(side_px, -1)).reshape(-1, count)
        parts = xp.empty((len(pixels), len(self._axes), count), np.float32)
        for piece in pieces(pixels, pixels.shape[1] * count):
            xp.matmul(self._axes, smooth.take(pixels[piece], axis=0), out=parts[piece])
        rough = (self._linear @ parts + self._quadratic @ (parts * parts)).T + log_prior
        cells = highest(rough, cell_count)

        rows = xp.ones((*cells.shape, len(self._groups)), np.float32)
        rows[:, :, :-3] = parts[cells, :, row_numbers(cells)]
        rows[:, :, -3] = log_prior[cells]
        rows[:, :, -2] = gather_each(visible, cells) * (windows.ctf2_weights @ self._ring_energy)[:, None]
        odds, peaks = xp.empty((*cells.shape, self._groups.shape[1]), np.float32), []
        for piece in pieces(odds, odds[0].size):
            xp.matmul(rows[piece].reshape(-1, rows.shape[2]), self._groups, out=odds[piece].reshape(-1, odds.shape[2]))
            peaks.append(to_relative_odds(odds[piece].reshape(-1, odds[0].size)))
        return CoarseOdds(cells, odds, xp.concatenate(peaks) * np.float32(np.log(2)))
