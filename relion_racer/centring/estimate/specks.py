"""A speck of frost as the rival of a match: the third kind of window (model.md, eq. 16).

One that is no larger than the particle leaves little residual, and so would pass for it. But a plain ball fits better.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, namespace
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry, disc_points
from relion_racer.centring.grid.steerable import as_complex, as_real, basis, ring_interpolation
from relion_racer.centring.noise.whitening import Whitening

_CHOICE_LLR = 6.0  # about the logarithm of the number of distinct balls


@cache
def _balls() -> HostArray:
    """(balls, functions): projections of up to the particle's size, wherever a match may settle beside one."""
    radii_px = np.arange(DIAMETER_PX // 8, DIAMETER_PX // 2 + 1)[:, None, None]
    distances_px = np.abs(basis().points - disc_points(DIAMETER_PX / 5)[:, None])
    heights = np.sqrt(np.maximum(radii_px**2 - distances_px**2, 0), dtype=np.float32)
    return as_complex(heights.reshape(-1, len(basis().points)) @ basis().images.T)


class Specks:
    """The balls under this spectrum and this (functions,) noise, on the device of `like`."""

    def __init__(self, spectrum: Whitening, noise: HostArray, geometry: Geometry, like: Array) -> None:
        to_functions = ring_interpolation(geometry)
        balls = _balls() * (np.sqrt(spectrum.ctf_power / spectrum.power) @ to_functions)
        self._balls = beside(like, as_real(balls / noise).T)
        self._ring_energy = beside(like, 2 * to_functions / noise @ np.abs(balls.T) ** 2)

    def log_odds(self, seen: Array, ctf2_weights: Array) -> Array:
        """For the best ball at its likeliest density, against ice; from the coefficients under each match."""
        correlations = seen @ self._balls
        correlations *= namespace(seen).abs(correlations)
        correlations /= ctf2_weights @ self._ring_energy
        return correlations.max(axis=1) - _CHOICE_LLR
