"""Where each class's centre of mass lies. The sCM is applied here, to averages, where the signal is strong."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.centring.learning.averages import Sums
from relion_racer.centring.matching.geometry import DIAMETER_PX, MASK_RADIUS_PX
from relion_racer.centring.matching.steerable import basis
from relion_racer.centring.paper.scm import lowest_points, relative_landscape

SIDE_PX = 32
SMOOTHING_PX = 0.85
THRESHOLDS = np.array([0.02, 0.1])
"""Of the peak: fainter density is taken for noise. The second pulls the centre toward the densest domain."""
_SPAN = np.arange(SIDE_PX) - SIDE_PX // 2
_POINTS = _SPAN[None, :] + 1j * _SPAN[:, None]


class Centres(NamedTuple):
    """The centres of k classes, from the centres of their references."""

    offsets_px: HostArray
    variances_px2: HostArray


def density_averages(sums: Sums, smoothing_px: float) -> HostArray:
    """The unwhitened averages as (k, side, side) images, protein positive."""
    return basis().render(basis().blur(smoothing_px) * sums.density / (sums.ctf2_weights + 0.1), SIDE_PX)


def mass_centres(sums: Sums) -> HostArray:
    """(thresholds, k) centres of mass: the sCM finds the object in each average, and its density gives the centre."""
    images = density_averages(sums, SMOOTHING_PX)
    distance_px = np.abs(_POINTS)
    rim = (distance_px > MASK_RADIUS_PX - 2.5) & (distance_px < MASK_RADIUS_PX - 0.8)
    images = (images - np.median(images[:, rim], axis=1)[:, None, None]) * (distance_px < MASK_RADIUS_PX)
    radius_px = DIAMETER_PX // 2
    rows, columns = (
        lowest_points(relative_landscape(images, radius_px), distance_px <= 0.22 * DIAMETER_PX) - SIDE_PX // 2
    ).T
    images = images * np.clip(radius_px + 1 - np.abs(_POINTS - (columns + 1j * rows)[:, None, None]), 0, 1)
    mass = np.maximum(images - THRESHOLDS[:, None, None, None] * images.max(axis=(1, 2), keepdims=True), 0)
    centres: HostArray = (mass * _POINTS).sum(axis=(2, 3)) / (mass.sum(axis=(2, 3)) + 1e-20)
    return centres


def as_one_point(offsets_px: HostArray, weights: HostArray, axes: HostArray) -> HostArray:
    """The (views,) offsets of the one point of the volume that fits these best."""
    weighted = axes.conj().T * weights
    fitted: HostArray = axes @ np.linalg.solve(
        (weighted @ axes).real + 1e-6 * weights.sum() * np.eye(3), (weighted @ offsets_px).real
    )
    return fitted


def mean_picks(sums: Sums) -> tuple[HostArray, HostArray]:
    """Where each view's picks lie on average, and their number."""
    counts = sums.counts.sum(axis=1) + 1e-3
    return sums.picks_px / counts, counts


def find_centres(sums: Sums, axes: HostArray, pick_variance_px2: float) -> Centres:
    """The centre of mass in each view of a volume, steadied by the mean pick as far as the two agree.

    The averages give it with errors of their own, which show in how far the views disagree on one point, and in how
    far it depends on the threshold. The mean pick has no such bias, but says little about a symmetric particle, whose
    ends it helped to tell apart; and a picker may favour one end.
    """
    (picks_px, counts), (mass_px, dense_px) = mean_picks(sums), mass_centres(sums)
    picked_px, weighed_px, dense_px = (as_one_point(x, counts, axes) for x in (picks_px, mass_px, dense_px))
    picks_px, mass_px = picks_px - picked_px, mass_px - weighed_px
    scatter_px2, gap_px2, bias_px2 = (
        np.average(np.abs(x) ** 2, weights=counts)
        for x in (mass_px, weighed_px - picked_px, 2 * (dense_px - weighed_px))
    )
    chance_px2 = 3 * pick_variance_px2 / counts.sum()
    shrinkage = chance_px2 / (chance_px2 + bias_px2 + 1.5 * scatter_px2 / len(counts))
    shrinkage = max(shrinkage, 1 - 2 * max(scatter_px2, bias_px2) / (gap_px2 + 1e-12))

    # Views of different specimens share no point. What both measures say of a single view is its own.
    own_px2 = max(1e-6, np.average((mass_px * picks_px.conj()).real, weights=counts))
    by_chance_px4 = scatter_px2 * pick_variance_px2 / (2 * counts.sum())
    own_px2 = max(1e-6, own_px2 - 4 * by_chance_px4 / own_px2)  # as far as it stands out by two standard errors
    mass_precisions = counts / np.average(counts, weights=counts) / max(scatter_px2 - own_px2, scatter_px2 / 4, 1e-6)
    pick_precisions = counts / pick_variance_px2
    variances_px2 = 1 / (1 / own_px2 + mass_precisions + pick_precisions)
    own_px = variances_px2 * (mass_precisions * mass_px + pick_precisions * picks_px)
    common_px2 = (1 - shrinkage) * chance_px2
    return Centres(
        picked_px + shrinkage * (weighed_px - picked_px) + own_px, common_px2 + variances_px2 + scatter_px2 / 5
    )


def moved(coefficients: HostArray, offsets_px: HostArray) -> HostArray:
    """(k, functions) coefficients, each moved so that the point at its offset becomes the centre."""
    down, across = np.fft.fftfreq(SIDE_PX)[:, None], np.fft.rfftfreq(SIDE_PX)
    offsets = offsets_px[:, None, None]
    ramp = np.exp(2j * np.pi * offsets.imag * down).astype(np.complex64) * np.exp(
        2j * np.pi * offsets.real * across
    ).astype(np.complex64)
    return basis().analyse(irfft2(rfft2(basis().render(coefficients, SIDE_PX)) * ramp, (SIDE_PX, SIDE_PX)))


def recentred(sums: Sums, offsets_px: HostArray) -> Sums:
    """The sums with each class moved so that the point at its offset becomes the centre."""
    density = moved(sums.density, offsets_px) if sums.density.size else sums.density
    picks_px = sums.picks_px - sums.counts.sum(axis=1) * offsets_px
    return sums._replace(white=moved(sums.white, offsets_px), density=density, picks_px=picks_px)
