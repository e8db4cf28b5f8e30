"""The posterior over references, poses and shifts (model.md, eqs. 3 and 4).

Trying every hypothesis at every shift in full would cost a hundred times what is needed. So the likeliest are weighed
in full, and all the others keep their coarse odds. A high-SNR particle is decided by the first, and a faint one, which
fits thousands of hypotheses a little, mostly by the second.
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
    row_numbers,
    rows_times,
    squares,
)
from relion_racer.centring.matching.coarse import CoarseOdds, CoarseSearch
from relion_racer.centring.matching.geometry import PATCH_PX, Geometry, flat_indices
from relion_racer.centring.matching.model import PIXEL_VARIANCE_PX2, Mixture
from relion_racer.centring.matching.poses import ROTATIONS
from relion_racer.centring.matching.steerable import as_real, basis, ring_interpolation
from relion_racer.centring.matching.whitening import Whitened

SURE_LLR = 10.0
"""A match this strong would not be overturned by one that the narrow search missed."""
HIGH_SNR_LLR = 25.0
"""Particles with this mean LLR need the fewest iterations and windows, and no more than a narrow search."""
_MOST_LOOKALIKES = 24  # the memory of a batch grows with them
_LOG_FLOOR = np.float32(-40)  # denormal numbers are slow


class Breadth(NamedTuple):
    """How many candidates each stage hands on."""

    coarse_cells: int
    cells: int
    groups: int
    refined_hypotheses: int

    def holding(self, lookalikes: int) -> Breadth:
        """With room for the poses that fit a symmetric particle alike. Together they average out their errors."""
        groups = max(self.groups, min(lookalikes, _MOST_LOOKALIKES))
        return self._replace(groups=groups, refined_hypotheses=self.refined_hypotheses * groups // self.groups)


NARROWEST = Breadth(5, 6, 8, 5)
"""For centring particles whose best match stands far above the rest."""
NARROW, WIDE = Breadth(10, 8, 8, 8), Breadth(32, 12, 16, 8)
"""At a high and a low SNR."""
WIDEST = Breadth(96, 32, 40, 16)
"""For doubtful particles of middling SNR. Frost, or the blob that a picker chose, may fill fewer cells."""


class Posterior(NamedTuple):
    """For n windows, on their device. `weights` and `rest` sum to one: they assume that it shows a particle."""

    hypotheses: Array
    """(n, h): reference * poses + pose."""
    cells: Array
    """(n, s): places among the candidate shifts."""
    weights: Array
    """(n, h, s): of what was weighed in full."""
    rest: Array
    """(n, candidate shifts): of all else."""
    log_odds: Array
    """(n,): for a particle against empty ice."""
    coarse: CoarseOdds
    other_groups: Array
    """(n, groups): the weights of the groups that were not weighed in full."""
    steps_px: Array = None
    """(n, h, s) complex: from each cell to the best shift within it."""
    widths_px2: Array = None
    """(n, h): the variance of that shift, over both axes."""


def presence(log_odds: Array) -> Array:
    """The probability that a window shows a particle."""
    return 0.5 + 0.5 * namespace(log_odds).tanh(log_odds / 2)


def patches_at(pixels: Array, cells: Array, geometry: Geometry) -> Array:
    """The reference's square cut from (n, side, side) windows at the candidate shifts `cells`, as (n, s, pixels)."""
    corners_px = constant(pixels, geometry.corners_px)[cells]
    patches = squares(pixels, PATCH_PX)[row_numbers(cells), corners_px[..., 0], corners_px[..., 1]]
    return patches.reshape(*cells.shape, -1)


class Search:
    """A mixture's tables, on the device of `like`."""

    def __init__(self, mixture: Mixture, geometry: Geometry, like: Array, *, subpixel: bool = False) -> None:
        self.mixture, self.geometry, self._poses = mixture, geometry, mixture.poses
        priors = mixture.priors.sum(axis=1, keepdims=True) if mixture.symmetric else mixture.priors
        repeats = len(self._poses.rotations) // priors.shape[1]
        priors = priors.repeat(repeats) / repeats
        self._contrast_variance = np.float32(mixture.contrast_spread**2)
        self._coarse = CoarseSearch(mixture, priors, geometry, like)
        self._log_priors = beside(like, np.log(priors / mixture.ice_prior))

        prior = mixture.prior.probabilities(geometry.shifts)
        spread = geometry.coarse_interpolation * prior
        self._log_prior, self._coarse_log_prior = (beside(like, np.log(x)) for x in (prior, spread.sum(axis=1)))
        self._spread = beside(like, spread / spread.sum(axis=1, keepdims=True))
        self._energy_shares = beside(like, _energy_shares(mixture, geometry))

        references = mixture.references / np.float32(mixture.noise_inflation)
        self._references = render_poses(references, mixture.symmetric, like)
        self._gradients = None
        if subpixel:
            posed = beside(like, as_real(mixture.poses.apply(references)))
            self._gradients = posed @ constant(like, basis().patch_gradients)
        power, to_rings = np.abs(mixture.references) ** 2 / mixture.noise_inflation, ring_interpolation(geometry)
        self._ring_energy = beside(like, to_rings @ power.T / 2)
        self._ring_curvature = beside(like, to_rings @ (power * 2 * (np.pi * basis().frequencies) ** 2).T)

    def posterior(self, windows: Whitened, breadth: Breadth) -> Posterior:
        """Weigh the hypotheses of each window."""
        xp, rows, size = namespace(windows.pixels), row_numbers(windows.pixels), self._poses.group_size
        # The part of a reference that hangs over the image's edge is not held against it.
        visible = xp.maximum(1 - windows.hidden @ self._energy_shares, 0)
        coarse_visible = visible.take(constant(visible, self.geometry.coarse_cells), axis=1)
        coarse = self._coarse(windows, self._coarse_log_prior, coarse_visible, breadth.coarse_cells)
        by_group = (xp.ones((len(rows), 1, coarse.cells.shape[1]), np.float32) @ coarse.odds)[:, 0]
        groups = highest(by_group, breadth.groups)
        chosen = self._on_all_cells(coarse, coarse.odds[rows, :, groups].sum(axis=1))
        cells = highest(chosen, breadth.cells)
        others = xp.ones_like(by_group)
        others[rows, groups] = chosen[rows, cells] = 0
        rest = chosen + self._on_all_cells(coarse, (coarse.odds @ others[:, :, None])[:, :, 0])

        hypotheses = (groups[:, :, None] * size + xp.arange(size)).reshape(len(rows), -1)
        patches = patches_at(windows.pixels, cells, self.geometry).transpose(0, 2, 1)
        energies = gather_each(windows.ctf2_weights @ self._ring_energy, hypotheses // len(self._poses.rotations))
        energies = energies[:, :, None] * gather_each(visible, cells)[:, None, :]
        scores = rows_times(self._references, hypotheses, patches)
        # The contrast is integrated out (model.md, eq. 3). `scores` are the correlations c, and `energies` are E / 2.
        excess, widening = scores - 2 * energies, 1 + 2 * self._contrast_variance * energies
        contrasts = 1 + excess * (self._contrast_variance / widening)
        scores += excess * (contrasts - 1) / 2
        scores -= energies + xp.log(widening) / 2
        scores += self._log_prior[cells][:, None, :] + self._log_priors[hypotheses][:, :, None]
        between: tuple[Array, ...] = ()
        if self._gradients is not None:
            between = self._refine(windows, hypotheses, patches, scores, contrasts, breadth)

        log_rest = coarse.log_scales + xp.log(rest.sum(axis=1) + 1e-30)
        peaks = xp.maximum(scores.max(axis=(1, 2)), log_rest)
        weights = xp.exp(xp.maximum(scores - peaks[:, None, None], _LOG_FLOOR))
        rest_totals = xp.exp(xp.maximum(log_rest - peaks, _LOG_FLOOR))
        totals = weights.sum(axis=(1, 2)) + rest_totals
        weights /= totals[:, None, None]
        scales = (rest_totals / totals / (rest.sum(axis=1) + 1e-30))[:, None]
        others *= by_group * scales
        return Posterior(hypotheses, cells, weights, rest * scales, peaks + xp.log(totals), coarse, others, *between)

    def _on_all_cells(self, coarse: CoarseOdds, odds: Array) -> Array:
        placed = namespace(odds).zeros((len(odds), len(self._spread)), np.float32)
        placed[row_numbers(odds), coarse.cells] = odds
        return placed @ self._spread

    def _refine(
        self, windows: Whitened, hypotheses: Array, patches: Array, scores: Array, contrasts: Array, breadth: Breadth
    ) -> tuple[Array, Array]:
        """For the best hypotheses, one Newton step from each cell, which is a Gaussian prior. Updates `scores`."""
        xp, rows = namespace(scores), row_numbers(scores)
        curvatures = gather_each(windows.ctf2_weights @ self._ring_curvature, hypotheses // len(self._poses.rotations))
        best = highest(scores.max(axis=2), breadth.refined_hypotheses)
        contrasts = xp.maximum(gather_each(contrasts, best), 0)
        precisions = 1 / PIXEL_VARIANCE_PX2 + gather_each(curvatures, best)[:, :, None] * contrasts**2
        slopes = rows_times(self._gradients, gather_each(hypotheses, best), patches).reshape(*best.shape, 2, -1)
        slopes *= contrasts[:, :, None]
        down, across = (xp.clip(-slopes[:, :, axis] / precisions, -1, 1) for axis in (0, 1))
        rises = -down * slopes[:, :, 0] - across * slopes[:, :, 1] - precisions / 2 * (down * down + across * across)
        scores[rows, best] += rises - xp.log(precisions * PIXEL_VARIANCE_PX2)
        steps_px = xp.zeros(scores.shape, np.complex64)
        steps_px[rows, best] = across + np.complex64(1j) * down
        return steps_px, 2 / (1 / PIXEL_VARIANCE_PX2 + curvatures)


def render_poses(references: HostArray, symmetric: bool, like: Array) -> Array:
    """(references * poses, pixels). Only the first quarter rotation is computed: the rest are its pixels rearranged."""
    images = constant(like, basis().patch_images)
    if symmetric:
        return beside(like, as_real(references)) @ images
    rotations = np.exp(-2j * np.pi * np.arange(ROTATIONS // 4)[:, None] / ROTATIONS * basis().orders).astype(
        np.complex64
    )
    quarter = beside(like, as_real(references[:, None] * rotations).reshape(-1, len(images))) @ images
    rearranged = quarter.reshape(len(references), -1).take(constant(like, _rearrangement()), axis=1)
    return rearranged.reshape(-1, PATCH_PX**2)


@cache
def _rearrangement() -> HostArray:
    """For each pose and pixel, its place among the pixels of the first quarter's poses."""
    span = np.arange(PATCH_PX) - PATCH_PX // 2
    points, places = (span + 1j * span[:, None]).ravel(), []
    for mirrored, rotation in np.ndindex(2, ROTATIONS):
        # Mirroring and then rotating is the same as rotating the other way and then mirroring.
        quarters, rest = divmod(-rotation % ROTATIONS if mirrored else rotation, ROTATIONS // 4)
        sources = (points.conj() if mirrored else points) * (1, -1j, -1, 1j)[quarters]
        places.append(rest * len(points) + flat_indices(sources, PATCH_PX))
    return np.concatenate(places)


def _energy_shares(mixture: Mixture, geometry: Geometry) -> HostArray:
    """(pixels, shifts): the share of the mean posed reference's energy on each pixel of `Whitened.hidden`."""
    ring = np.round(np.abs(basis().points)).astype(int)
    power = mixture.class_priors @ (as_real(mixture.references) @ basis().images) ** 2
    by_ring = np.append(np.bincount(ring, power) / np.bincount(ring), 0).astype(np.float32)
    energy = by_ring.take(geometry.half_grid_distances_px, mode="clip")
    shares: HostArray = energy / (energy.sum(axis=0) + 1e-20)
    return shares
