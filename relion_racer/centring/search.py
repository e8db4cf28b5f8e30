"""The posterior over templates, poses and shifts, from coarse to fine.

Trying every hypothesis at every shift would cost a hundred times what is needed, so three stages each hand
a shortlist to the next:

1. every shift, at half resolution, against the mean and covariance of all the posed templates;
2. the best shifts against every template, at every third rotation, in a few principal components;
3. the best shifts against the best templates and rotations, in full, and between the grid points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather, gather_each, namespace, to_host
from relion_racer.centring.geometry import COARSE_BAND_LIMIT, Geometry, flat_indices, flat_offsets
from relion_racer.centring.model import Mixture, poses
from relion_racer.centring.steerable import as_real, basis
from relion_racer.centring.whitening import Whitened

COMPONENTS = 56
COARSE_SHIFTS = 28
FINE_SHIFTS = 10
PROFILE_SHIFTS = 32
FINE_GROUPS = 8
TEMPER = 0.7
COARSE_TEMPER = 0.7
_CELL_PRECISION = 12.0  # one over the variance of a position within a pixel


class Posterior(NamedTuple):
    """The shortlisted hypotheses of n windows, on the host."""

    weights: HostArray
    """(n, shifts, hypotheses). Each window's sum to one: they assume that it shows a particle."""
    cells: HostArray
    """(n, shifts): indices of the candidate shifts."""
    hypotheses: HostArray
    """(n, hypotheses): template * poses + pose."""
    shifts_px: HostArray
    """(n, shifts, hypotheses) complex: the best shift within each cell."""
    widths_px2: HostArray
    """(n, hypotheses): the variance of that shift, over both axes."""
    log_odds: HostArray
    """(n,): for a particle against empty ice."""

    @property
    def presence(self) -> HostArray:
        """The probability that each window shows a particle."""
        probability: HostArray = 0.5 + 0.5 * np.tanh(self.log_odds / 2)
        return probability


def _best(scores: Array, count: int) -> Array:
    """The indices of the `count` highest scores of each row."""
    return namespace(scores).argsort(-scores, axis=1)[:, : min(count, scores.shape[1])]


def patches_at(windows: Array, cells: Array, geometry: Geometry) -> Array:
    """The template's disc cut from (n, side²) windows at the candidate shifts `cells` (n, s), as (n, s, pixels)."""
    xp = namespace(windows)
    count, area = windows.shape
    centres = gather(beside(windows, flat_indices(geometry.shifts, geometry.side_px)), cells)
    centres = centres + beside(windows, np.arange(count)[:, None] * area)
    disc = beside(windows, flat_offsets(basis().points, geometry.side_px))
    return gather(xp.reshape(windows, (-1,)), centres[:, :, None] + disc)


class Search:
    """A mixture's tables, on the device of `reference`."""

    def __init__(self, mixture: Mixture, geometry: Geometry, reference: Array, *, subpixel: bool = False) -> None:
        functions, self._poses = basis(), poses(mixture.symmetric)
        self._geometry, self._symmetric, self._subpixel = geometry, mixture.symmetric, subpixel
        posed = self._poses.apply(mixture.templates.astype(np.complex64))
        shares = mixture.shares.sum(axis=1, keepdims=True) if mixture.symmetric else mixture.shares
        repeats = len(posed) // shares.size
        shares = shares.repeat(repeats) / repeats
        self._log_shares = beside(reference, np.log(shares / mixture.empty_share))
        self._log_prior = beside(reference, mixture.prior.log_probabilities(geometry.shifts))

        layers = [functions.images, *functions.gradients] if subpixel else [functions.images]
        self._templates = beside(reference, as_real(posed)) @ beside(reference, np.concatenate(layers, axis=1))
        power = np.abs(mixture.templates) ** 2
        to_rings = ring_interpolation(geometry)
        self._ring_energy = beside(reference, to_rings @ power.T)
        self._ring_curvature = beside(reference, to_rings @ (power * 2 * (np.pi * functions.frequencies) ** 2).T)
        self._prepare_coarse(posed, shares, reference)
        self._hidden_energy = beside(reference, TEMPER / 2 * _energy_at_shifts(mixture, geometry))

    def _prepare_coarse(self, posed: HostArray, shares: HostArray, reference: Array) -> None:
        functions, geometry, size = basis(), self._geometry, self._poses.group_size
        low = functions.frequencies <= COARSE_BAND_LIMIT
        groups = as_real(posed[:, low].reshape(-1, size, low.sum()).mean(axis=1))
        group_shares = shares.reshape(-1, size).sum(axis=1)
        weights = (group_shares / group_shares.sum()).astype(np.float32)
        axes = np.linalg.eigh((groups.T * weights) @ groups)[1][:, ::-1][:, : min(COMPONENTS, len(groups))]
        scores = groups @ axes
        mean = weights @ scores
        spread = 1 + weights @ (scores - mean) ** 2
        even = (functions.points.real % 2 == 0) & (functions.points.imag % 2 == 0)
        patch = flat_offsets(functions.points[even], geometry.side_px)
        self._coarse_pixels = beside(reference, (flat_indices(geometry.shifts, geometry.side_px)[:, None] + patch).ravel())
        self._axes = beside(reference, 4 * functions.images[low.repeat(2)][:, even].T @ axes)
        self._linear = beside(reference, COARSE_TEMPER * (mean / spread)[:, None])
        self._quadratic = beside(reference, COARSE_TEMPER * (0.5 - 0.5 / spread)[:, None])
        # A last row of ones adds each shift's log prior inside the product.
        self._groups = beside(reference, np.vstack([COARSE_TEMPER * scores.T, np.ones(len(scores))]))
        self._group_energy = beside(reference, COARSE_TEMPER * (scores**2).sum(axis=1) / 2)
        self._group_log_shares = beside(reference, np.log(group_shares))
        energy = ring_interpolation(geometry)[:, low] @ (weights @ groups**2).reshape(-1, 2).sum(axis=1)
        self._coarse_gain = beside(reference, (energy / (energy.sum() + 1e-20))[:, None])

    def _shortlist(self, windows: Whitened, log_prior: Array) -> tuple[Array, Array]:
        """Stages 1 and 2: the (n, s) shifts and (n, h) hypotheses that deserve a full look."""
        xp = namespace(windows.coarse)
        count, components = windows.coarse.shape[0], self._axes.shape[1]
        patches = xp.reshape(xp.take(windows.coarse, self._coarse_pixels, axis=1), (-1, self._axes.shape[0]))
        parts = patches @ self._axes
        rough = xp.reshape(parts @ self._linear + (parts * parts) @ self._quadratic, (count, -1)) + log_prior
        if self._symmetric:
            return _best(rough, PROFILE_SHIFTS), beside(rough, np.zeros((count, 1), np.int64))

        cells = _best(rough, COARSE_SHIFTS)
        parts = gather_each(xp.reshape(parts, (count, -1, components)), cells)
        parts = xp.concat([parts, gather_each(log_prior, cells)[:, :, None]], axis=2)
        scores = xp.reshape(xp.reshape(parts, (-1, components + 1)) @ self._groups, (count, cells.shape[1], -1))
        constants = self._group_log_shares - (windows.gains @ self._coarse_gain) * self._group_energy
        groups = _best(xp.max(scores, axis=1) + constants, FINE_GROUPS)
        scores = xp.take_along_axis(scores, groups[:, None, :], axis=2) + gather_each(constants, groups)[:, None, :]
        size = self._poses.group_size
        hypotheses = xp.reshape(groups[:, :, None] * size + beside(groups, np.arange(size)), (count, -1))
        return gather_each(cells, _best(xp.max(scores, axis=2), FINE_SHIFTS)), hypotheses

    def posterior(self, windows: Whitened) -> Posterior:
        """Weigh the hypotheses of each window."""
        xp = namespace(windows.fine)
        # The part of a template that hangs over the image's edge is not held against it.
        log_prior = self._log_prior + windows.hidden @ self._hidden_energy
        cells, hypotheses = self._shortlist(windows, log_prior)
        patches = patches_at(windows.fine, cells, self._geometry)
        count, shifts, pixels = patches.shape
        templates = xp.reshape(gather(self._templates, hypotheses), (count, -1, pixels))
        products = TEMPER * xp.reshape(patches @ templates.mT, (count, shifts, hypotheses.shape[1], -1))
        classes = hypotheses // len(self._poses.turns)
        constants = gather(self._log_shares, hypotheses) - TEMPER / 2 * gather_each(windows.gains @ self._ring_energy, classes)
        scores = products[..., 0] + constants[:, None, :] + gather_each(log_prior, cells)[:, :, None]
        precision = _CELL_PRECISION + TEMPER * gather_each(windows.gains @ self._ring_curvature, classes)
        shifts_px = self._geometry.shifts.astype(np.complex64)[to_host(cells)][:, :, None]
        if self._subpixel:  # one Newton step from each grid point, with the cell as a Gaussian prior
            steps = -products[..., 1:] / precision[:, None, :, None]
            scores = scores - xp.sum(steps * products[..., 1:], axis=3) / 2 - xp.log(precision / _CELL_PRECISION)[:, None, :]
            steps = np.clip(to_host(steps), -1, 1)
            shifts_px = shifts_px + steps[..., 1] + 1j * steps[..., 0]
        peak = xp.max(scores, axis=(1, 2), keepdims=True)
        weights = xp.exp(xp.maximum(scores - peak, -40.0))  # denormal numbers are slow
        total = xp.sum(weights, axis=(1, 2), keepdims=True)
        return Posterior(
            to_host(weights / total),
            to_host(cells),
            to_host(hypotheses),
            np.broadcast_to(shifts_px, weights.shape),
            to_host(2 / precision),
            to_host(peak + xp.log(total))[:, 0, 0],
        )


def _energy_at_shifts(mixture: Mixture, geometry: Geometry) -> HostArray:
    """(pixels, shifts): the mean posed template's energy on each pixel of `Whitened.hidden`, at each shift."""
    ring = np.round(np.abs(basis().points)).astype(int)
    squares = mixture.shares.sum(axis=1) @ (as_real(mixture.templates) @ basis().images) ** 2 / mixture.shares.sum()
    by_ring = np.append(np.bincount(ring, squares) / np.bincount(ring), 0).astype(np.float32)
    energy: HostArray = 4 * by_ring.take(geometry.half_grid_distances_px, mode="clip")
    return energy


def ring_interpolation(geometry: Geometry) -> HostArray:
    """(rings, functions) matrix that takes values on a window's Fourier rings to the basis's frequencies."""
    rings = np.arange(len(geometry.ring_frequencies))[:, None]
    weights: HostArray = np.maximum(1 - np.abs(basis().frequencies * geometry.side_px - rings), 0).astype(np.float32)
    return weights
