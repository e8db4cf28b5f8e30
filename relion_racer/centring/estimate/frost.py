"""Frost, carbon and overlapping neighbours, as noise whose variance varies over a window (model.md, eq. 2)."""

from __future__ import annotations

from functools import cache

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, constant, namespace
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.grid.steerable import ring_interpolation
from relion_racer.centring.model import SIGNIFICANT, Mixture
from relion_racer.centring.noise.whitening import Whitened

_BAND_EDGES_PX = (2.0, 0.8)
"""Widths of the Gaussians that part three octaves. A thick lump spoils the first, and only its rim the others."""
_POOLING_PX = DIAMETER_PX / 7  # enough pixels for a variance, and still less than a particle


@cache
def _gaussian(side_px: int, width_px: float) -> HostArray:
    """(side, side) symmetric matrix that blurs along one axis."""
    transfer = np.exp(-2 * (np.pi * width_px * np.fft.fftfreq(side_px)) ** 2)
    return np.fft.ifft(np.fft.fft(np.eye(side_px)) * transfer).real.astype(np.float32)


def _blurred(images: Array, width_px: float) -> Array:
    matrix = constant(images, _gaussian(images.shape[-1], width_px))
    return matrix @ (images.reshape(-1, len(matrix)) @ matrix).reshape(images.shape)


def _bands(images: Array) -> Array:
    """(3, n, side, side), which sum to the images."""
    coarse, fine = (_blurred(images, width_px) for width_px in _BAND_EDGES_PX)
    return namespace(images).stack([coarse, fine - coarse, images - fine])


class FrostFilter:
    """A mixture's tables, on the device of `like`."""

    def __init__(self, mixture: Mixture, geometry: Geometry, like: Array) -> None:
        frequencies, to_functions = geometry.ring_frequencies, ring_interpolation(geometry)
        low_passes = np.exp(-2 * (np.pi * np.outer(_BAND_EDGES_PX, frequencies)) ** 2)
        transfers = np.diff(low_passes, axis=0, prepend=0, append=1)
        powers = mixture.class_priors @ np.abs(mixture.references) ** 2
        noise = transfers**2 * 2 * np.pi * frequencies / geometry.side_px
        # A pooled power is χ², and a band of few frequencies has few degrees of freedom.
        freedoms = 4 * np.pi * _POOLING_PX**2 * noise.sum(axis=1) ** 2 / (noise * transfers**2).sum(axis=1)
        noise *= 1 + SIGNIFICANT * np.sqrt(2 / freedoms)[:, None]
        particle = transfers**2 * (to_functions @ powers) / (np.pi * DIAMETER_PX**2 / 4)
        self._noise_ceilings, self._ceilings = beside(like, np.stack([noise, noise + SIGNIFICANT * particle]))
        energies = transfers @ to_functions @ powers
        self._energy_shares = beside(like, energies / (energies.sum() + 1e-20))

    def __call__(self, windows: Whitened, residuals: Whitened | None = None) -> Whitened:
        """Weight each place and band by the inverse of its variance. Without residuals, a particle is allowed for."""
        xp, bands = namespace(windows.pixels), _bands(windows.pixels)
        powers = _blurred((bands if residuals is None else _bands(residuals.pixels)) ** 2, _POOLING_PX)
        ceilings = self._ceilings if residuals is None else self._noise_ceilings
        ceilings = (ceilings @ windows.ctf2_weights.T + 1e-20)[:, :, None, None]
        # Squared, since frost is no random noise: it has a shape, which would still match a reference's.
        weights = (ceilings / xp.maximum(powers, ceilings)) ** 2
        lost = 1 - self._energy_shares @ weights[:, :, ::2, ::2].reshape(len(weights), -1)
        hidden = xp.maximum(windows.hidden, lost.reshape(windows.hidden.shape))
        return windows._replace(pixels=(weights * bands).sum(axis=0), hidden=hidden)
