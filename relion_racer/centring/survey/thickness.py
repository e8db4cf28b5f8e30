"""Which windows hold frost or carbon, and so are not fit to learn from."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from relion_racer.arrays import TINY, HostArray, irfft2
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.model import SIGNIFICANT
from relion_racer.centring.noise.filtering import centred_spectra
from relion_racer.centring.noise.whitening import EXCESS, on_rings
from relion_racer.rowwise import pieces
from relion_racer.windows import Windows

_FROST_WIDTHS_PX = (1.0, 3.0)  # of a speck and of a ball


def _thicknesses(windows: Windows, geometry: Geometry) -> HostArray:
    """(3, n) in units of the noise: the range of each window's thickness on either scale, and that at its pick."""
    spectra, found = centred_spectra(windows)[0], []
    levels = np.sqrt(on_rings(np.abs(spectra) ** 2, geometry) @ (geometry.band_weights * geometry.ring_frequencies**3))
    for width_px in _FROST_WIDTHS_PX:
        low_pass = np.exp(-2 * (np.pi * width_px * geometry.frequencies) ** 2).astype(np.float32)
        smooth = irfft2(spectra * low_pass, windows.pixels.shape[1:])
        found.append(np.ptp(smooth, axis=(1, 2)))
    return np.asarray([*found, smooth[:, geometry.side_px // 2, geometry.side_px // 2]] / (levels + TINY))


def shows_no_frost(
    windows: Windows, numbers: HostArray, geometry: Geometry, each: Callable[..., Iterable[HostArray]] = map
) -> HostArray:
    """Which of these host windows have no place that is far thicker than usual, as frost or carbon is."""
    parts = [numbers[piece] for piece in pieces(numbers, geometry.side_px**2)]
    *thicknesses, at_picks = np.hstack(list(each(lambda rows: _thicknesses(windows.take(rows), geometry), parts)))
    is_clean = np.ones(len(numbers), bool)
    for thickness in thicknesses:
        usual = np.quantile(thickness, 0.25)
        for _ in range(3):  # most windows may hold frost, so the median is taken among the thinnest, and then again
            usual = np.median(thickness[thickness <= EXCESS * usual])
        is_clean &= thickness <= EXCESS * usual
    # Among many picks on bare ice it is the particles that are thick. The clean ones then show nothing.
    at_picks = at_picks[is_clean]
    has_particles = len(at_picks) > 1 and abs(at_picks.mean()) > 2 * SIGNIFICANT * at_picks.std() / len(at_picks) ** 0.5
    return is_clean if has_particles else np.ones_like(is_clean)
