"""The coarse search in array code: the odds of every reference and rotation at the likeliest shifts.

It reads every second pixel of low-passed windows, in the principal components of the posed references:

1. every second shift, against the mean and covariance of all the posed references;
2. the best of those against every reference, with neighbouring rotations tried as one group.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, beside, constant, namespace
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.tables import CoarseTables
from relion_racer.rowwise import gather_each, highest, pieces, put_each, row_numbers, to_relative_odds


class CoarseOdds(NamedTuple):
    """For n windows."""

    cells: Array
    """(n, c): places in `Geometry.coarse_cells`."""
    odds: Array
    """(n, c, groups)"""
    log_scales: Array
    """(n,): the odds against empty ice are `odds` times the exponential of this."""


class CoarseSearch:
    """A mixture's coarse tables, on the device of `like`."""

    def __init__(self, tables: CoarseTables, geometry: Geometry, like: Array) -> None:
        spread = np.zeros((len(geometry.coarse_cells), len(geometry.shifts)), np.float32)
        np.add.at(spread, (row_numbers(spread), geometry.coarse_neighbours[0]), tables.spread)
        self._geometry, self._tables = (
            geometry,
            CoarseTables(*(beside(like, x) for x in tables._replace(spread=spread))),
        )

    def on_all_cells(self, coarse: CoarseOdds, odds: Array) -> Array:
        """(n, c) odds of the coarse cells, spread over all the candidate shifts."""
        placed = namespace(odds).zeros((len(odds), len(self._tables.spread)), np.float32)
        put_each(placed, coarse.cells, odds)
        return placed @ self._tables.spread

    def __call__(self, windows: Whitened, visible: Array, cell_count: int) -> CoarseOdds:
        """Weigh the `cell_count` likeliest cells of each window, given (n, coarse cells) visible shares."""
        axes, linear, quadratic, groups, ring_energy, log_shift_prior, _ = self._tables
        xp, (count, side_px, _) = namespace(windows.pixels), windows.pixels.shape
        low_pass, pixels = (
            constant(log_shift_prior, x) for x in (self._geometry.low_pass, self._geometry.coarse_pixels)
        )
        # With the windows along the last axis, patches are cut by copying whole rows: five times as fast.
        across = (low_pass @ windows.pixels.reshape(-1, side_px).T).reshape(side_px, count, side_px)
        smooth = (low_pass @ across.transpose(2, 0, 1).reshape(side_px, -1)).reshape(-1, count)
        parts = xp.empty((len(pixels), len(axes), count), np.float32)
        for piece in pieces(pixels, pixels.shape[1] * count):
            xp.matmul(axes, smooth.take(pixels[piece], axis=0), out=parts[piece])
        ranking = parts[:, : len(linear)]
        rough = (linear @ ranking + quadratic @ (ranking * ranking)).T + log_shift_prior
        cells = highest(rough, cell_count)

        rows = xp.ones((*cells.shape, len(groups)), np.float32)
        rows[:, :, :-3] = gather_each(parts.transpose(2, 0, 1), cells)
        rows[:, :, -3] = log_shift_prior[cells]
        rows[:, :, -2] = gather_each(visible, cells) * (windows.ctf2_weights @ ring_energy)[:, None]
        odds, peaks = xp.empty((*cells.shape, groups.shape[1]), np.float32), []
        for piece in pieces(odds, odds[0].size):
            xp.matmul(rows[piece].reshape(-1, rows.shape[2]), groups, out=odds[piece].reshape(-1, odds.shape[2]))
            peaks.append(to_relative_odds(odds[piece].reshape(-1, odds[0].size)))
        return CoarseOdds(cells, odds, xp.concatenate(peaks) * np.float32(np.log(2)))
