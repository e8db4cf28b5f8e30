"""The search in array code: for a GPU, for a processor without the compiled core, and as the reference of search.c."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, constant, fused, namespace
from relion_racer.centring.grid.geometry import PATCH_PX, Geometry, flat_indices, patches_at
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.model import PIXEL_VARIANCE_PX2, Mixture
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.coarse import CoarseOdds, CoarseSearch
from relion_racer.centring.search.posterior import LOG_FLOOR, Breadth, Posterior
from relion_racer.centring.search.tables import Tables
from relion_racer.rowwise import gather_each, highest, put_each, row_numbers, rows_times


class ArraySearch:
    """A mixture's tables, on the device of `like`."""

    def __init__(self, tables: Tables, mixture: Mixture, geometry: Geometry, like: Array) -> None:
        self._geometry, self._poses = geometry, mixture.poses
        self._contrast_variance = np.float32(mixture.contrast_spread**2)
        self._members = beside(like, np.arange(len(tables.log_pose_priors)).reshape(-1, self._poses.group_size))
        self._coarse = CoarseSearch(tables.coarse, geometry, like)
        self._log_pose_priors, self._log_shift_prior = (
            beside(like, tables.log_pose_priors),
            beside(like, tables.log_shift_prior),
        )
        self._ring_energy, self._ring_curvature = beside(
            like, np.stack([tables.ring_energy.T, tables.ring_curvature.T])
        )
        energy = tables.energy_profile.take(geometry.half_grid_distances_px.T, mode="clip")
        self._energy_shares = beside(like, energy / (energy.sum(axis=0) + 1e-20))

        # Each posed image fills a square, whose corners take a zero from the end of the row.
        places = np.full((len(tables.rearrangement), PATCH_PX**2), tables.quarters.shape[1], np.int32)
        places[:, flat_indices(basis().points, PATCH_PX)] = tables.rearrangement
        places = beside(like, places)

        def posed(quarters: HostArray) -> Array:
            return beside(like, np.pad(quarters, [(0, 0), (0, 1)])).take(places, axis=1)

        self._references, self._gradients = posed(tables.quarters).reshape(-1, PATCH_PX**2), None
        if tables.gradients is not None:
            (down, across), turns = map(posed, tables.gradients), beside(like, tables.gradient_turns)
            turned = down[:, :, None] * turns[:, :, :1] + across[:, :, None] * turns[:, :, 1:]
            self._gradients = turned.reshape(len(self._references), -1)

    def posterior(self, windows: Whitened, breadth: Breadth, chances: HostArray | None = None) -> Posterior:
        """Weigh the hypotheses of each window, and draw from them with (n, draws, CHANCES) uniform numbers."""
        xp, rows = namespace(windows.pixels), row_numbers(windows.pixels)
        # The part of a reference that hangs over the image's edge is not held against it.
        visible = xp.maximum(1 - windows.hidden @ self._energy_shares, 0)
        coarse_visible = visible.take(constant(visible, self._geometry.coarse_cells), axis=1)
        coarse = self._coarse(windows, coarse_visible, breadth.coarse_cells)
        by_group = (xp.ones((len(rows), 1, coarse.cells.shape[1]), np.float32) @ coarse.odds)[:, 0]
        groups = highest(by_group, breadth.groups)
        chosen = self._coarse.on_all_cells(coarse, coarse.odds[rows, :, groups].sum(axis=1))
        cells = highest(chosen, breadth.cells)
        others = xp.ones_like(by_group)
        put_each(others, groups, np.float32(0))
        put_each(chosen, cells, np.float32(0))
        rest = chosen + self._coarse.on_all_cells(coarse, (coarse.odds @ others[:, :, None])[:, :, 0])

        hypotheses = self._members.take(groups, axis=0).reshape(len(rows), -1)
        patches = patches_at(windows.pixels, cells, self._geometry).transpose(0, 2, 1)
        energies = gather_each(windows.ctf2_weights @ self._ring_energy, hypotheses // len(self._poses.rotations))
        scores, contrasts = _log_odds(
            rows_times(self._references, hypotheses, patches),
            *(energies[:, :, None], gather_each(visible, cells)[:, None, :], self._contrast_variance),
            *(self._log_shift_prior[cells][:, None, :], self._log_pose_priors[hypotheses][:, :, None]),
        )
        between: tuple[Array, ...] = ()
        if self._gradients is not None:
            between = self._refine(windows, hypotheses, patches, scores, contrasts, breadth)

        rest_sums = rest.sum(axis=1)
        peaks, rest_weights = _peaks(scores.max(axis=(1, 2)), rest_sums, coarse.log_scales)
        weights = _weights(scores, peaks[:, None, None])
        totals, scales, log_odds = _totals(weights.sum(axis=(1, 2)), rest_weights, rest_sums, peaks)
        weights /= totals[:, None, None]
        scales = scales[:, None]
        found = Posterior(hypotheses, cells, weights, rest * scales, log_odds, None, *between)
        if chances is None:
            return found
        return found._replace(draws=self._draw(found, coarse, others * by_group * scales, beside(weights, chances)))

    def _refine(
        self, windows: Whitened, hypotheses: Array, patches: Array, scores: Array, contrasts: Array, breadth: Breadth
    ) -> tuple[Array, Array]:
        """For the best hypotheses, one Newton step from each cell, which is a Gaussian prior. Updates `scores`."""
        curvatures = gather_each(windows.ctf2_weights @ self._ring_curvature, hypotheses // len(self._poses.rotations))
        best = highest(scores.max(axis=2), breadth.refined_hypotheses)
        slopes = rows_times(self._gradients, gather_each(hypotheses, best), patches).reshape(*best.shape, 2, -1)
        own = (gather_each(x, best) for x in (scores, contrasts, curvatures[:, :, None]))
        refined, steps_px = _newton_step(slopes[:, :, 0], slopes[:, :, 1], *own)
        put_each(scores, best, refined)
        put_each(all_steps_px := namespace(scores).zeros(scores.shape, np.complex64), best, steps_px)
        return all_steps_px, 2 / (1 / PIXEL_VARIANCE_PX2 + curvatures)

    def _draw(self, found: Posterior, coarse: CoarseOdds, other_groups: Array, chances: Array) -> Array:
        """From among the hypotheses that were weighed in full, or from the coarse ones."""
        xp, rows, size = namespace(chances), row_numbers(chances), self._poses.group_size
        by_hypothesis = found.weights.sum(axis=2)
        place = _choose(by_hypothesis[:, None], chances[..., 0])
        cells = found.cells[rows, _choose(found.weights[rows, place], chances[..., 1])]

        others = other_groups.reshape(len(rows), self._ring_energy.shape[1], -1)
        by_class = others.sum(axis=2)
        classes = _choose(by_class[:, None], chances[..., 0])
        groups = classes * others.shape[2] + _choose(others[rows, classes], chances[..., 1])
        coarse_places = coarse.cells[rows, _choose(coarse.odds[rows, :, groups], chances[..., 2])]
        coarse_cells = constant(chances, self._geometry.coarse_cells)[coarse_places]

        in_full = by_hypothesis.sum(axis=1, keepdims=True)
        is_fine = chances[..., 3] * (in_full + by_class.sum(axis=1, keepdims=True)) <= in_full
        hypotheses = xp.where(is_fine, found.hypotheses[rows, place], groups * size + size // 2)
        return xp.stack([hypotheses, xp.where(is_fine, cells, coarse_cells)], axis=-1)


@fused
def _log_odds(
    xp: Any, correlations: Array, energies: Array, visible: Array, variance: Array, *log_priors: Array
) -> tuple[Array, Array]:
    """With the contrast, of this variance, integrated out (model.md, eq. 3); and the likeliest contrast."""
    energies = energies * visible
    excess, widening = correlations - energies, 1 + variance * energies
    gain = excess * (variance / widening)
    return correlations + (excess * gain - energies - xp.log(widening)) / 2 + log_priors[0] + log_priors[1], 1 + gain


@fused
def _newton_step(
    xp: Any, slopes_down: Array, slopes_across: Array, scores: Array, contrasts: Array, curvatures: Array
) -> tuple[Array, Array]:
    contrasts = xp.maximum(contrasts, 0)
    precisions = 1 / PIXEL_VARIANCE_PX2 + curvatures * contrasts * contrasts
    down, across = (xp.minimum(xp.maximum(-x * contrasts / precisions, -1), 1) for x in (slopes_down, slopes_across))
    rises = -contrasts * (down * slopes_down + across * slopes_across) - precisions / 2 * (
        down * down + across * across
    )
    return scores + rises - xp.log(precisions * PIXEL_VARIANCE_PX2), across + down * 1j


@fused
def _peaks(xp: Any, best_scores: Array, rest_sums: Array, log_scales: Array) -> tuple[Array, Array]:
    """The higher of the best score and that of all the rest; and the weight of the rest under it."""
    log_rest = log_scales + xp.log(rest_sums + 1e-30)
    peaks = xp.maximum(best_scores, log_rest)
    return peaks, xp.exp(xp.maximum(log_rest - peaks, LOG_FLOOR))


@fused
def _weights(xp: Any, scores: Array, peaks: Array) -> Array:
    return xp.exp(xp.maximum(scores - peaks, LOG_FLOOR))


@fused
def _totals(xp: Any, sums: Array, rest_weights: Array, rest_sums: Array, peaks: Array) -> tuple[Array, Array, Array]:
    """Of all the weights; the factor that makes the coarse odds a share of that; and the log odds."""
    totals = sums + rest_weights
    return totals, rest_weights / totals / (rest_sums + 1e-30), peaks + xp.log(totals)


@cache
def _running_sum(length: int) -> HostArray:
    return np.triu(np.ones((length, length), np.float32))


def _choose(weights: Array, chances: Array) -> Array:
    """The index at which the running sum along the last axis passes these fractions of its total."""
    length = weights.shape[-1]
    sums = (weights.reshape(-1, length) @ constant(weights, _running_sum(length))).reshape(weights.shape)
    return (sums[..., :-1] < chances[..., None] * sums[..., -1:]).sum(axis=-1)
