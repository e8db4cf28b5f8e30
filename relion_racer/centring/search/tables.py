"""A mixture as flat host tables, which the compiled search and the array search both read."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import COARSE_BAND_LIMIT, Geometry
from relion_racer.centring.grid.poses import ROTATIONS
from relion_racer.centring.grid.steerable import as_real, basis, ring_interpolation
from relion_racer.centring.model import Mixture

COMPONENTS = 45  # with the three further rows, a multiple of the processor's vector length


class CoarseTables(NamedTuple):
    """In the principal components of the posed references' low frequencies."""

    axes: HostArray
    """(components, coarse points)"""
    linear: HostArray
    quadratic: HostArray
    """Of the first few components: the LLR of a Gaussian with the posed references' mean and covariance."""
    groups: HostArray
    """(components + 3, groups), in powers of two. The last rows take the shift's prior, the energy's factor and 1."""
    ring_energy: HostArray
    """(rings,): their shares of that energy."""
    log_shift_prior: HostArray
    """(coarse cells,)"""
    spread: HostArray
    """Like `Geometry.coarse_neighbours`: how each coarse cell's odds are shared among those."""


class Tables(NamedTuple):
    """Only the first quarter of the rotations is drawn. The other poses are its pixels rearranged."""

    coarse: CoarseTables
    quarters: HostArray
    """(references, rotations * points)"""
    gradients: HostArray | None
    """(2, ...) of those, along rows and along columns."""
    rearrangement: HostArray
    """(poses, points): places in a row of `quarters`."""
    gradient_turns: HostArray
    """(poses, 2, 2): what that does to a gradient."""
    ring_energy: HostArray
    """(references, rings): times a window's CTF² weights, the E of equation 3."""
    ring_curvature: HostArray
    energy_profile: HostArray
    """The mean posed reference's power by whole distances from its centre, which ends in 0."""
    log_pose_priors: HostArray
    """(references * poses,), against ice."""
    log_shift_prior: HostArray
    """(shifts,)"""


def tables_of(mixture: Mixture, geometry: Geometry, ranking_components: int, *, subpixel: bool) -> Tables:
    """So many components rank the shifts. With `subpixel` there are gradients."""
    priors = mixture.reference_priors.sum(axis=1, keepdims=True) if mixture.symmetric else mixture.reference_priors
    repeats = len(mixture.poses.rotations) // priors.shape[1]
    priors, prior = priors.repeat(repeats) / repeats, mixture.shift_prior.probabilities(geometry.shifts)
    phases = mixture.poses.phases[: ROTATIONS // 4] / mixture.noise
    turned, count = (
        as_real(mixture.references[:, None] * phases).reshape(-1, len(basis().images)),
        len(mixture.reference_priors),
    )
    quarters = turned @ basis().images
    power, to_rings = mixture.powers, ring_interpolation(geometry).T
    rings = np.round(np.abs(basis().points)).astype(int)
    mean_power = mixture.class_priors @ quarters[:: len(phases)] ** 2
    return Tables(
        _coarse_tables(mixture, priors, prior, geometry, ranking_components),
        quarters.reshape(count, -1),
        (turned @ basis().gradients).reshape(2, count, -1) if subpixel else None,
        *(table[: len(mixture.poses.rotations)] for table in _rearrangement()),
        *_single(
            power @ to_rings,
            (power * 2 * (np.pi * basis().frequencies) ** 2) @ to_rings,
            np.append(np.bincount(rings, mean_power) / np.bincount(rings), 0),
            np.log(priors / mixture.ice_prior),
            np.log(prior),
        ),
    )


def _coarse_tables(
    mixture: Mixture, priors: HostArray, prior: HostArray, geometry: Geometry, ranking_components: int
) -> CoarseTables:
    low = basis().frequencies <= COARSE_BAND_LIMIT
    deviations = np.sqrt(mixture.noise[low])
    groups = as_real(mixture.poses.grouped(low).apply(mixture.references[:, low] / deviations))
    group_priors = priors.reshape(len(groups), -1).sum(axis=1)
    weights = (group_priors / group_priors.sum()).astype(np.float32)
    weighted = groups * np.sqrt(weights)[:, None]
    moments = weighted.T @ weighted
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(moments))
    axes = axes[:, : _whole_pairs(variances, min(COMPONENTS, len(groups)))]
    scores = axes.T @ groups.T
    ranking = scores[: _whole_pairs(variances, min(ranking_components, len(scores)))]
    mean = ranking @ weights
    spread = 1 + (ranking - mean[:, None]) ** 2 @ weights
    terms = [np.ones(len(groups)), -(scores**2).sum(axis=0) / 2, np.log(group_priors / mixture.ice_prior)]
    energy = ring_interpolation(geometry)[:, low] @ moments.diagonal().reshape(-1, 2).sum(axis=1)
    neighbours, shares = geometry.coarse_neighbours
    shares = shares * prior[neighbours]
    return CoarseTables(
        *_single(
            axes.T / deviations.repeat(2) @ _low_images(),
            mean / spread,
            0.5 - 0.5 / spread,
            np.vstack([scores, *terms], dtype=np.float32) / np.float32(np.log(2)),
            energy / (energy.sum() + 1e-20),
            np.log(shares.sum(axis=1)),
            shares / shares.sum(axis=1, keepdims=True),
        )
    )


def _single(*tables: HostArray) -> list[HostArray]:
    return [np.ascontiguousarray(table, np.float32) for table in tables]


def _whole_pairs(variances: HostArray, most: int) -> int:
    """Components come in pairs of equal variance, a cosine and a sine. Rounding would decide which half stayed."""
    return most - int(most > 1 and variances[most] > 0.999 * variances[most - 1])


@cache
def _low_images() -> HostArray:
    """The basis functions of the coarse band on every second pixel, each of which stands for four."""
    functions = basis()
    even = (functions.points.real % 2 == 0) & (functions.points.imag % 2 == 0)
    images: HostArray = 4 * functions.images[(functions.frequencies <= COARSE_BAND_LIMIT).repeat(2)][:, even]
    return images


@cache
def _rearrangement() -> tuple[HostArray, HostArray]:
    points, places, turns = basis().points, [], []
    for mirrored, rotation in np.ndindex(2, ROTATIONS):
        # Mirroring and then rotating is the same as rotating the other way and then mirroring.
        quarters, rest = divmod(-rotation % ROTATIONS if mirrored else rotation, ROTATIONS // 4)
        sources, axes = (
            (x.conj() if mirrored else x) * (1, -1j, -1, 1j)[quarters] for x in (points, np.array([1j, 1]))
        )
        order = np.lexsort([sources.real, sources.imag])  # which is that of the points
        places.append(rest * len(points) + np.argsort(order))
        turns.append(np.stack([axes.imag, axes.real], axis=1))
    return np.array(places, np.int32), np.array(turns, np.float32)
