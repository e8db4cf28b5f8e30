"""The posterior over templates, poses and shifts.

Trying every hypothesis at every shift would cost a hundred times what is needed, so only a shortlist is weighed
in full, and only the best of that between the grid points.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather, gather_each, highest, namespace, to_host
from relion_racer.centring.matching.geometry import Geometry, flat_indices, flat_offsets
from relion_racer.centring.matching.model import ROTATIONS, Mixture
from relion_racer.centring.matching.shortlist import NARROW, Breadth, Shortlist
from relion_racer.centring.matching.steerable import as_real, basis, ring_interpolation
from relion_racer.centring.matching.whitening import Whitened

_CELL_PRECISION = 12.0  # one over the variance of a position within a pixel


class Posterior(NamedTuple):
    """The shortlisted hypotheses of n windows, on the host."""

    weights: HostArray
    """(n, hypotheses, shifts). Each window's sum to one: they assume that it shows a particle."""
    cells: HostArray
    """(n, shifts): indices of the candidate shifts."""
    hypotheses: HostArray
    """(n, hypotheses): template * poses + pose."""
    shifts_px: HostArray
    """(n, hypotheses, shifts) complex: the best shift within each cell."""
    widths_px2: HostArray
    """(n, hypotheses): the variance of that shift, over both axes."""
    log_odds: HostArray
    """(n,): for a particle against empty ice."""

    @property
    def presence(self) -> HostArray:
        """The probability that each window shows a particle."""
        probability: HostArray = 0.5 + 0.5 * np.tanh(self.log_odds / 2)
        return probability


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
        functions, self._geometry = basis(), geometry
        self._pose_count = len(mixture.poses.turns)
        shares = mixture.shares.sum(axis=1, keepdims=True) if mixture.symmetric else mixture.shares
        repeats = self._pose_count // shares.shape[1]
        shares = shares.repeat(repeats) / repeats
        self._shortlist = Shortlist(mixture, shares, geometry, reference)
        self._log_shares = beside(reference, np.log(shares / mixture.empty_share))
        self._log_prior = beside(reference, mixture.prior.log_probabilities(geometry.shifts))
        self._hidden_energy = beside(reference, _energy_at_shifts(mixture, geometry) / 2)
        self._templates = _render_poses(mixture, reference)
        self._gradients = None
        if subpixel:
            posed = beside(reference, as_real(mixture.poses.apply(mixture.templates)))
            self._gradients = posed @ beside(reference, np.concatenate(list(functions.gradients), axis=1))
        power, to_rings = np.abs(mixture.templates) ** 2, ring_interpolation(geometry)
        self._ring_energy = beside(reference, to_rings @ power.T / 2)
        self._ring_curvature = beside(reference, to_rings @ (power * 2 * (np.pi * functions.frequencies) ** 2).T)

    def posterior(self, windows: Whitened, breadth: Breadth = NARROW) -> Posterior:
        """Weigh the hypotheses of each window."""
        xp = namespace(windows.fine)
        # The part of a template that hangs over the image's edge is not held against it.
        log_prior = self._log_prior + windows.hidden @ self._hidden_energy
        cells, hypotheses = self._shortlist(windows, log_prior, breadth)
        patches = patches_at(windows.fine, cells, self._geometry)
        count, shifts, pixels = patches.shape
        energy = gather_each(windows.gains @ self._ring_energy, hypotheses // self._pose_count)
        scores = gather(self._templates, hypotheses) @ patches.mT + gather_each(log_prior, cells)[:, None, :]
        scores = scores + (gather(self._log_shares, hypotheses) - energy)[:, :, None]
        if self._gradients is not None:
            best = highest(xp.max(scores, axis=2), breadth.refined_hypotheses)
            hypotheses, scores = gather_each(hypotheses, best), gather_each(scores, best)
        curvature = gather_each(windows.gains @ self._ring_curvature, hypotheses // self._pose_count)
        precision = _CELL_PRECISION + curvature
        shifts_px = self._geometry.shifts.astype(np.complex64)[to_host(cells)][:, None, :]
        if self._gradients is not None:  # one Newton step from each grid point, with the cell as a Gaussian prior
            gradients = xp.reshape(gather(self._gradients, hypotheses), (count, -1, pixels))
            slopes = xp.reshape(gradients @ patches.mT, (count, -1, 2, shifts))
            steps = -slopes / precision[:, :, None, None]
            scores = scores - xp.sum(steps * slopes, axis=2) / 2 - xp.log(precision / _CELL_PRECISION)[:, :, None]
            steps = np.clip(to_host(steps), -1, 1)
            shifts_px = shifts_px + steps[:, :, 1] + 1j * steps[:, :, 0]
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


def _render_poses(mixture: Mixture, reference: Array) -> Array:
    """(templates * poses, pixels). Only the first quarter turn is computed: the rest are its pixels rearranged."""
    xp, images = namespace(reference), beside(reference, basis().images)
    if mixture.symmetric:
        return beside(reference, as_real(mixture.templates)) @ images
    turned = as_real(mixture.templates[:, None] * mixture.poses.phases[: ROTATIONS // 4])
    quarter = xp.reshape(beside(reference, turned.reshape(-1, images.shape[0])) @ images, (len(turned), -1))
    return xp.reshape(xp.take(quarter, beside(reference, _rearrangement()), axis=1), (-1, images.shape[1]))


@cache
def _rearrangement() -> HostArray:
    """For each pose and pixel, its place among the pixels of the first quarter's poses."""
    points, places = basis().points, []
    number = {point: index for index, point in enumerate(points.tolist())}
    for mirrored, turn in np.ndindex(2, ROTATIONS):
        # Mirroring and then turning is the same as turning the other way and then mirroring.
        quarters, rest = divmod(-turn % ROTATIONS if mirrored else turn, ROTATIONS // 4)
        sources = (points.conj() if mirrored else points) * (1, -1j, -1, 1j)[quarters]
        places.append(rest * len(points) + np.array([number[source] for source in sources.tolist()]))
    return np.concatenate(places)


def _energy_at_shifts(mixture: Mixture, geometry: Geometry) -> HostArray:
    """(pixels, shifts): the mean posed template's energy on each pixel of `Whitened.hidden`, at each shift."""
    ring = np.round(np.abs(basis().points)).astype(int)
    squares = mixture.shares.sum(axis=1) @ (as_real(mixture.templates) @ basis().images) ** 2 / mixture.shares.sum()
    by_ring = np.append(np.bincount(ring, squares) / np.bincount(ring), 0).astype(np.float32)
    energy: HostArray = 4 * by_ring.take(geometry.half_grid_distances_px, mode="clip")
    return energy
