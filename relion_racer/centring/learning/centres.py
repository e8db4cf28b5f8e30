"""Where the centre of mass lies (model.md, section 6). The sCM is applied here, to averages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.centring.grid.geometry import DIAMETER_PX
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.extent import SMOOTHING_PX
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.maps.outline import POINTS, above_solvent, islands, mass
from relion_racer.centring.maps.reconstruction import SIDE_PX, VOXELS, envelope, reconstruct
from relion_racer.centring.model import SIGNIFICANT
from relion_racer.centring.paper.scm import lowest_points, relative_landscape

_SHARED_ERROR = 0.2
"""Of the views' mean squared scatter: what they have in common, and no average over them removes."""
_LEAST_NOISE_PX2 = 0.04
"""What both halves share, from the neighbours and the CTF's halo. A preferred view averages over more neighbours."""


def density_averages(sums: Sums, smoothing_px: float) -> HostArray:
    """The unwhitened averages as (k, side, side) images, protein positive."""
    return basis().render(basis().blur(smoothing_px) * sums.density / (sums.ctf2_weights + 0.1), SIDE_PX)


def levelled_averages(sums: Sums) -> HostArray:
    """Smooth ones, whose solvent is 0."""
    return above_solvent(density_averages(sums, SMOOTHING_PX))


def mass_centres(images: HostArray) -> HostArray:
    """Each levelled average's centre of mass. The sCM finds the object, and its density the centre."""
    radius_px = DIAMETER_PX // 2
    found_px = lowest_points(relative_landscape(images, radius_px), np.abs(POINTS) <= radius_px / 2) - SIDE_PX // 2
    images = mass(images * np.clip(radius_px + 1 - np.abs(POINTS - (found_px @ [1j, 1])[:, None, None]), 0, 1))
    return np.asarray((images * POINTS).sum(axis=(1, 2)) / (images.sum(axis=(1, 2)) + 1e-20))


def as_one_point(offsets_px: HostArray, weights: HostArray, axes: HostArray) -> HostArray:
    """The (views,) offsets of the one point of the volume that fits these best."""
    weighted = axes.conj().T * weights
    normal = (weighted @ axes).real + 1e-6 * weights.sum() * np.eye(3)
    fitted: HostArray = axes @ np.linalg.solve(normal, (weighted @ offsets_px).real)
    return fitted


def volume_centre(folds: Sequence[Sums], axes: HostArray) -> tuple[HostArray, HostArray]:
    """Where the centre of mass lies in each view, and its mean squared error there (model.md, eq. 12).

    A view may settle beside the volume's projection, or show another conformation. So it keeps as much of its own
    centre as stands out from that centre's noise, which two halves of the sample measure.
    """
    sums = Sums.total(folds)
    images, counts = levelled_averages(sums), sums.counts.sum(axis=1) + 1e-3
    offsets_px = mass_centres(images * (is_own := ~islands(images, counts)))
    density = reconstruct(images * is_own, counts, axes)
    density *= envelope(density)
    point_px = axes @ np.tensordot(density, VOXELS, 3) / (density.sum() + 1e-20)

    first_px, second_px = (mass_centres(levelled_averages(Sums.total(folds[n::2])) * is_own) for n in (0, 1))
    noise_px2 = _mean_square((first_px - second_px) / 2 * counts**0.5, counts) / counts
    noise_px2 += _LEAST_NOISE_PX2 * np.minimum(1, counts.mean() / counts)
    usual_px2 = _mean_square(offsets_px - as_one_point(offsets_px, counts, axes), counts)
    own_px, least_px2 = offsets_px - point_px, max(0.0, usual_px2 - _median(noise_px2, counts))
    real = 1 - noise_px2 / np.maximum(least_px2 + noise_px2, np.abs(own_px / SIGNIFICANT) ** 2)
    return point_px + real * own_px, (1 - real) * _SHARED_ERROR * usual_px2 + real * noise_px2


def _mean_square(vectors: HostArray, weights: HostArray) -> float:
    return _median(np.abs(vectors) ** 2 / np.log(2), weights)  # the mean of an exponential, from its median


def _median(values: HostArray, weights: HostArray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def recentred(sums: Sums, offsets_px: HostArray) -> Sums:
    """The sums with each class moved so that the point at its offset becomes the centre."""
    frequencies = np.fft.rfftfreq(SIDE_PX) - 1j * np.fft.fftfreq(SIDE_PX)[:, None]
    ramp = np.exp(2j * np.pi * (offsets_px[:, None, None] * frequencies).real).astype(np.complex64)
    white, density = (
        basis().analyse(irfft2(rfft2(basis().render(x, SIDE_PX)) * ramp, (SIDE_PX, SIDE_PX))) if x.size else x
        for x in (sums.white, sums.density)
    )
    return sums._replace(white=white, density=density, picks_px=sums.picks_px - sums.counts.sum(axis=1) * offsets_px)
