"""What is left of a window once its likeliest match is taken away: noise, frost, or another particle."""

from __future__ import annotations

from typing import Any

import numpy as np

from relion_racer.arrays import Array, beside, constant, fused, namespace, squares
from relion_racer.centring.grid.geometry import COARSE_BAND_LIMIT, PATCH_PX, Geometry, patches_at
from relion_racer.centring.grid.steerable import as_real, basis, ring_interpolation
from relion_racer.centring.model import Mixture
from relion_racer.centring.noise.whitening import Whitened


class Residuals:
    """A mixture's tables, on the device of `like`. Matches are (n, 2): each window's hypothesis, and its cell."""

    def __init__(self, mixture: Mixture, geometry: Geometry, like: Array) -> None:
        self._geometry, self._contrast_variance = geometry, np.float32(mixture.contrast_spread**2)
        self._is_coarse = beside(like, (basis().frequencies <= COARSE_BAND_LIMIT).repeat(2).astype(float))
        self._posed = beside(like, as_real(mixture.poses.apply(mixture.references)))
        self._images = beside(like, basis().patch_images)
        self._to_parts = beside(like, ring_interpolation(geometry).repeat(2, axis=1))

    def misfits(self, windows: Whitened, matches: Array) -> tuple[Array, Array]:
        """The coefficients under each match; and the coarse power that it leaves of them, over that of the noise."""
        seen, matched, weights = self._parts(windows, matches)
        return seen, (seen - matched) ** 2 @ self._is_coarse / (weights @ self._is_coarse)

    def __call__(self, windows: Whitened, matches: Array) -> Whitened:
        """The windows less their matches."""
        xp, corners_px = namespace(matches), constant(matches, self._geometry.corners_px)[matches[:, 1]]
        patches = self._parts(windows, matches)[1] @ self._images
        placed, places = xp.zeros_like(windows.pixels), (xp.arange(len(matches)), corners_px[:, 0], corners_px[:, 1])
        squares(placed, PATCH_PX)[places] = patches.reshape(-1, PATCH_PX, PATCH_PX)
        return windows._replace(pixels=windows.pixels - placed * (windows.pixels != 0))  # 0 is beyond the image's edge

    def _parts(self, windows: Whitened, matches: Array) -> tuple[Array, Array, Array]:
        """The coefficients of each window, those of its match at its likeliest contrast, and their CTF² weights."""
        seen = patches_at(windows.pixels, matches[:, 1:], self._geometry)[:, 0] @ self._images.T
        references, weights = self._posed[matches[:, 0]], windows.ctf2_weights @ self._to_parts
        matched = weights * references
        correlations, energies = ((x * references).sum(axis=1, keepdims=True) for x in (seen, matched))
        return seen, _at_its_contrast(matched, correlations, energies, self._contrast_variance), weights


@fused
def _at_its_contrast(_: Any, matched: Array, correlations: Array, energies: Array, variance: Array) -> Array:
    return matched * ((1 + variance * correlations) / (1 + variance * energies))
