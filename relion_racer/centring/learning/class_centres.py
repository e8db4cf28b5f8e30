"""Where each class's centre of mass lies. The sCM is applied here, to averages, where the signal is strong."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.centring.learning.averages import Sums
from relion_racer.centring.matching.geometry import DIAMETER_PX, TEMPLATE_RADIUS_PX
from relion_racer.centring.matching.steerable import basis
from relion_racer.centring.paper.scm import lowest_points, relative_landscape

SIDE_PX = 32
SMOOTHING_PX = 0.85
THRESHOLD = 0.03
"""Of the peak: fainter density is taken for noise. More would pull the centre toward the densest domain."""
_SPAN = np.arange(SIDE_PX) - SIDE_PX // 2
_POINTS = _SPAN[None, :] + 1j * _SPAN[:, None]


class Centres(NamedTuple):
    """The centres of k classes, from the centres of their templates."""

    offsets_px: HostArray
    variances_px2: HostArray


def density_averages(sums: Sums, smoothing_px: float) -> HostArray:
    """The unwhitened averages as (k, side, side) images, protein positive."""
    blur = np.exp(-2 * (np.pi * smoothing_px * basis().frequencies) ** 2)
    return basis().render(blur * sums.density / (sums.gains + 0.1), SIDE_PX)


def mass_centres(sums: Sums) -> HostArray:
    """The centre of mass of each average: the sCM finds the object, and its own density then gives the centre."""
    images = density_averages(sums, SMOOTHING_PX)
    distance_px = np.abs(_POINTS)
    rim = (distance_px > TEMPLATE_RADIUS_PX - 2.5) & (distance_px < TEMPLATE_RADIUS_PX - 0.8)
    images = (images - np.median(images[:, rim], axis=1)[:, None, None]) * (distance_px < TEMPLATE_RADIUS_PX)
    radius_px = DIAMETER_PX // 2
    rows, columns = (
        lowest_points(relative_landscape(images, radius_px), distance_px <= 0.22 * DIAMETER_PX) - SIDE_PX // 2
    ).T
    images = images * np.clip(radius_px + 1 - np.abs(_POINTS - (columns + 1j * rows)[:, None, None]), 0, 1)
    mass = np.maximum(images - THRESHOLD * images.max(axis=(1, 2), keepdims=True), 0)
    centres: HostArray = (mass * _POINTS).sum(axis=(1, 2)) / (mass.sum(axis=(1, 2)) + 1e-20)
    return centres


def find_centres(folds: Sums, pick_variance_px2: float) -> Centres:
    """Centre each class on its mass, steadied by its mean pick as far as the two agree."""
    total = folds.total()
    counts = total.counts.sum(axis=1) + 1e-3
    mass = mass_centres(total)
    index = np.arange(len(folds.counts))
    splits = [index % 2 == 0, index < len(index) // 2]
    gaps = [np.abs(mass_centres(folds.total(half)) - mass_centres(folds.total(~half))) ** 2 for half in splits]
    mass_variance = np.average(np.mean(gaps, axis=0) / 4 * counts, weights=counts) / counts
    mean_pick, pick_variance = total.picks_px / counts, pick_variance_px2 / counts
    bias = max(0.0, np.average(np.abs(mass - mean_pick) ** 2 - mass_variance - pick_variance, weights=counts))
    trust = (pick_variance + bias) / (pick_variance + bias + mass_variance + 1e-12)
    return Centres(mean_pick + trust * (mass - mean_pick), trust * mass_variance)


def typical_length_px(averages: HostArray) -> float:
    """Twice the distance from the centre to the end of the dense part, in the median of (k, side, side) averages."""
    dense = averages >= 0.4 * averages.max(axis=(1, 2), keepdims=True)
    return float(2 * np.median((dense * np.abs(_POINTS)).max(axis=(1, 2))))


def recentred(sums: Sums, offsets_px: HostArray) -> Sums:
    """The sums with each class moved so that the point at its offset becomes the centre."""
    down, across = np.fft.fftfreq(SIDE_PX)[:, None], np.fft.rfftfreq(SIDE_PX)
    offsets = offsets_px[:, None, None]
    ramp = np.exp(2j * np.pi * (offsets.imag * down + offsets.real * across)).astype(np.complex64)

    def moved(coefficients: HostArray) -> HostArray:
        return basis().analyse(irfft2(rfft2(basis().render(coefficients, SIDE_PX)) * ramp, (SIDE_PX, SIDE_PX)))

    picks_px = sums.picks_px - sums.counts.sum(axis=-1) * offsets_px
    return sums._replace(white=moved(sums.white), density=moved(sums.density), picks_px=picks_px)
