"""Windows as they arrive, and as the search reads them: centred on the pick, CTF-weighted, in white noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, constant, irfft2, namespace, rfft2
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.paper.rings import distances_px
from relion_racer.windows import Windows

_TINY = 1e-30
_SPECTRUM_FLOOR = 0.05
"""Of the mean power. Denoised or upsampled images have nearly empty rings, which must stay weak."""
_CTF_FLOOR = 1e-3
_SOFTENING = 0.3
"""Where the CTF is weaker than this, class averages undo it only in part."""


class Whitened(NamedTuple):
    """Windows ready for the search."""

    pixels: Array
    """(n, side, side)"""
    ctf2_weights: Array
    """(n, rings): each window's squared CTF over the mean one, by which a reference's power is scaled."""
    hidden: Array
    """1 where nothing was recorded, at every second pixel of every second row."""


@dataclass(frozen=True)
class Whitening:
    """The mean spectrum of a data set, on Fourier rings. Neighbours and ice count as noise."""

    power: HostArray
    ctf_power: HostArray
    contrast: int
    """1 if protein is white, -1 if it is dark."""


@cache
def _surroundings(side_px: int) -> HostArray:
    return np.where(distances_px(side_px // 2)[:-1, :-1] > DIAMETER_PX / 2, 1, 1e-3).astype(np.float32).ravel()


@cache
def _phase_slopes(side_px: int) -> HostArray:
    return (2j * np.pi * np.fft.fftfreq(side_px)).astype(np.complex64)


def centred_spectra(windows: Windows) -> tuple[Array, Array]:
    """The spectra of the windows, less their means and with the picks on the centre pixel; and what is visible."""
    xp, (count, side_px, _) = namespace(windows.pixels), windows.pixels.shape
    seen = xp.isfinite(windows.pixels)
    visible, pixels = seen.astype(np.float32), xp.where(seen, windows.pixels, np.float32(0))
    # The level comes from around the particle. Otherwise a tight box would end in a step, which attracts references.
    weights = constant(pixels, _surroundings(side_px))
    means = pixels.reshape(count, -1) @ weights / (visible.reshape(count, -1) @ weights + _TINY)
    pixels -= means[:, None, None] * visible
    ramps = xp.exp(windows.offsets_px.astype(np.float32)[:, :, None] * constant(pixels, _phase_slopes(side_px)))
    spectra = rfft2(pixels)
    spectra *= ramps[:, 0, :, None]
    spectra *= ramps[:, 1, None, : side_px // 2 + 1]
    return spectra, visible


def _on_rings(values: Array, geometry: Geometry) -> Array:
    return values.reshape(len(values), -1) @ constant(values, geometry.ring_average)


def measure_whitening(windows: Windows, contrast: int, geometry: Geometry) -> Whitening:
    """The mean spectrum of host windows. Each counts equally, so that carbon or dirt in a few does not rule it."""
    powers = _on_rings(np.abs(centred_spectra(windows)[0]) ** 2, geometry).astype(np.float64)
    power = (powers / (powers @ geometry.band_weights + _TINY)[:, None]).mean(axis=0)
    power[0] = power[1]  # the mean was removed
    ctf_power = _on_rings(windows.ctfs**2, geometry)[windows.ctf_numbers].mean(axis=0)
    return Whitening(np.maximum(power, _SPECTRUM_FLOOR), ctf_power + _CTF_FLOOR, contrast)


class Whitener:
    """Weights each window by its CTF, and scales it to unit noise."""

    def __init__(self, noise: Whitening, geometry: Geometry) -> None:
        self._geometry, self._ctf_power = geometry, noise.ctf_power
        self._level = (geometry.ring_average @ (geometry.band_weights / noise.power)).astype(np.float32)
        self._white = noise.contrast * geometry.over_spectrum(1 / np.sqrt(noise.power * noise.ctf_power))
        ctf = np.sqrt(noise.ctf_power)
        self._density = noise.contrast * geometry.over_spectrum(1 / (ctf * (ctf + _SOFTENING)))

    def __call__(self, windows: Windows) -> Whitened:
        """The windows for the search."""
        pixels, visible = self._filtered(windows, self._white)
        ctf2_weights = _on_rings(windows.ctfs**2, self._geometry) / constant(pixels, self._ctf_power)
        return Whitened(pixels, ctf2_weights[windows.ctf_numbers], (1 - visible[:, ::2, ::2]).reshape(len(pixels), -1))

    def density(self, windows: Windows) -> Array:
        """The windows unwhitened, so that their average undoes the CTF."""
        return self._filtered(windows, self._density)[0]

    def _filtered(self, windows: Windows, factor: HostArray) -> tuple[Array, Array]:
        xp, (spectra, visible) = namespace(windows.pixels), centred_spectra(windows)
        levels = (xp.abs(spectra) ** 2).reshape(len(spectra), -1) @ constant(spectra, self._level)
        spectra *= (windows.ctfs * constant(spectra, factor))[windows.ctf_numbers]
        pixels = irfft2(spectra, visible.shape[1:])
        pixels *= visible
        pixels *= xp.sqrt(visible.sum(axis=(1, 2)) / (levels + 1e-20))[:, None, None]
        return pixels, visible
