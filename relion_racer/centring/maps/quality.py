"""The map for users, with its resolution and the views that it rests on (model.md, section 8)."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import BAND_LIMIT, DIAMETER_PX, MASK_RADIUS_PX
from relion_racer.centring.grid.steerable import as_real
from relion_racer.centring.maps.reconstruction import RADII_PX, SIDE_PX, reconstruct
from relion_racer.centring.model import ALIKE, FEW_WINDOWS, Mixture
from relion_racer.initial_model import InitialModel

_FEW_VIEWS_SHARE = 0.4  # over three times an even share: the rarer directions are then made up


def preferred_share(count: int) -> float:
    """Of so many particles, even views seldom put more in the commonest eighth. A view that is ahead draws others."""
    return 2 / 8 + 2.5 / float(np.sqrt(max(1, count)))


def initial_model(
    averages: HostArray, counts: HostArray, axes: HostArray, mixture: Mixture, windows: int
) -> InitialModel:
    """From centred (views, side, side) averages of so many particles each, and a mixture of so many windows."""
    # The halves share no particle and no direction, so they agree only as far as the views fit one object.
    halves = [reconstruct(averages, counts * (np.arange(len(counts)) % 2 == half) + 1e-9, axes) for half in (0, 1)]
    fsc, whole = fourier_shell_correlation(*map(_masked, halves)), reconstruct(averages, counts, axes)
    weights = np.minimum.accumulate(np.clip(2 * fsc / (1 + np.abs(fsc)), 0, 1)) ** 0.5  # Rosenthal and Henderson's Cref
    density = _masked(np.fft.ifftn(np.fft.fftn(whole) * weights[_shells()]).real)

    shells = int(np.argmax(np.append(fsc[1 : int(BAND_LIMIT * SIDE_PX)], 0) < 0.5))
    resolution_px, commonest_share = SIDE_PX / max(shells, 1), _commonest_share(mixture)
    faults = {
        "the particles lie in too few views": commonest_share > max(_FEW_VIEWS_SHARE, preferred_share(windows)),
        "the particles are too faint for their views to be told apart": mixture.is_faint,
        "its views do not fit one object": resolution_px > DIAMETER_PX / 5,
    }
    x, y, z = np.cross(axes.real, axes.imag).T
    angles_deg = np.degrees([np.arctan2(y, x), np.arccos(z)]).T
    fault = next((text for text, is_so in faults.items() if is_so), "")
    if fault and fault != next(iter(faults)) and windows < FEW_WINDOWS:
        fault = "there are too few particles"
    return InitialModel(density / (density.max() + 1e-30), resolution_px, fault, angles_deg, commonest_share)


def fourier_shell_correlation(first: HostArray, second: HostArray) -> HostArray:
    """Of two (side, side, side) maps, for each shell. The mean counts as agreeing."""
    a, b, shells = np.fft.fftn(first).ravel(), np.fft.fftn(second).ravel(), _shells().ravel()
    cross, first_power, second_power = (np.bincount(shells, (x * y.conj()).real) for x, y in ((a, b), (a, a), (b, b)))
    return np.append(1, (cross / np.sqrt(first_power * second_power + 1e-30))[1:])


def _shells() -> HostArray:
    return np.fft.ifftshift(RADII_PX).round().astype(int)


def _masked(density: HostArray) -> HostArray:
    """A sphere with a cosine edge over its outer two voxels."""
    depth = np.clip((MASK_RADIUS_PX + 1 - RADII_PX) / 2, 0, 1)
    masked: HostArray = density * (1 - np.cos(np.pi * depth)) / 2
    return masked.astype(np.float32)


def _commonest_share(mixture: Mixture) -> float:
    """Of an eighth of the directions, or of all that look alike, since a wrong volume spreads one view over many."""
    plain = as_real(mixture.references)
    plain = plain / (np.linalg.norm(plain, axis=1, keepdims=True) + 1e-20)
    posed = as_real(mixture.poses.apply(plain.view(np.complex64)))
    correlations = (plain @ posed.T).reshape(len(plain), len(plain), -1).max(axis=2)
    commonest = np.sort(mixture.class_priors)[-len(plain) // 8 :].sum()
    return float(max(commonest, ((correlations > ALIKE) @ mixture.class_priors).max()))
