"""Windows as they arrive, and as the search reads them: centred on the pick, CTF-weighted, in white noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, irfft2, namespace, rfft2, to_host
from relion_racer.centring.matching.geometry import BAND_LIMIT, DIAMETER_PX, Geometry
from relion_racer.centring.paper.rings import distances_px
from relion_racer.windows import Windows

_TINY = 1e-30
_SPECTRUM_FLOOR = 1e-3  # of the mean power: noise-free or upsampled images have empty rings


class Whitened(NamedTuple):
    """Windows ready for the search, flattened to (n, side²)."""

    fine: Array
    coarse: Array
    """`fine`, low-passed for the coarse search."""
    gains: Array
    """(n, rings): each window's squared CTF over the mean one, by which a template's power is scaled."""
    hidden: Array
    """1 where nothing was recorded, at every second pixel of every second row."""


@dataclass(frozen=True)
class Whitening:
    """The mean spectrum of a data set, on Fourier rings. Neighbours and ice count as noise."""

    power: HostArray
    ctf_power: HostArray
    contrast: int
    """1 if protein is white, -1 if it is dark."""


def centred_spectra(windows: Windows) -> tuple[Array, Array]:
    """The spectra of the windows, less their means and with the picks on the centre pixel; and what is visible."""
    xp = namespace(windows.pixels)
    side_px = windows.pixels.shape[-1]
    seen = xp.isfinite(windows.pixels)
    visible = xp.astype(seen, xp.float32)
    pixels = xp.where(seen, windows.pixels, 0.0)
    # The level comes from around the particle. Otherwise a tight box would end in a step, which attracts templates.
    weights = visible * beside(pixels, np.where(distances_px(side_px // 2)[:-1, :-1] > DIAMETER_PX / 2, 1, 1e-3))
    mean = xp.sum(pixels * weights, axis=(1, 2), keepdims=True) / (xp.sum(weights, axis=(1, 2), keepdims=True) + _TINY)
    down = np.exp(2j * np.pi * windows.offsets_px[:, :1] * np.fft.fftfreq(side_px))[:, :, None]
    across = np.exp(2j * np.pi * windows.offsets_px[:, 1:] * np.fft.rfftfreq(side_px))[:, None, :]
    return rfft2(pixels - mean * visible) * beside(pixels, down) * beside(pixels, across), visible


def _on_rings(values: Array, geometry: Geometry) -> Array:
    return namespace(values).reshape(values, (values.shape[0], -1)) @ beside(values, geometry.ring_average)


def _ring_power(spectra: Array, geometry: Geometry) -> Array:
    xp = namespace(spectra)
    return _on_rings(xp.real(spectra) ** 2 + xp.imag(spectra) ** 2, geometry)


def _band_weights(geometry: Geometry) -> HostArray:
    """Each ring's share of the Fourier components that templates use."""
    area = geometry.ring_frequencies * (geometry.ring_frequencies <= BAND_LIMIT)
    weights: HostArray = area / area.sum()
    return weights


def measure_whitening(batches: Sequence[Windows], contrast: int, geometry: Geometry) -> Whitening:
    """The mean spectrum of the windows. Each counts equally, so that carbon or dirt in a few does not rule it."""
    powers, ctf_powers = [], []
    for windows in batches:
        power = to_host(_ring_power(centred_spectra(windows)[0], geometry)).astype(np.float64)
        powers.append(power / (power @ _band_weights(geometry) + _TINY)[:, None])
        ctf_powers.append(np.broadcast_to(to_host(_on_rings(windows.ctf**2, geometry)), power.shape))
    power, ctf_power = np.concatenate(powers).mean(axis=0), np.concatenate(ctf_powers).mean(axis=0)
    power[0] = power[1]  # the mean was removed
    return Whitening(power + _SPECTRUM_FLOOR, ctf_power + _SPECTRUM_FLOOR, contrast)


class Filtered:
    """The spectra of windows, each weighted by its CTF and scaled to unit noise."""

    def __init__(self, windows: Windows, noise: Whitening, geometry: Geometry) -> None:
        xp = namespace(windows.pixels)
        spectra, self._visible = centred_spectra(windows)
        self._noise, self._geometry = noise, geometry
        level = _ring_power(spectra, geometry) @ beside(spectra, (_band_weights(geometry) / noise.power)[:, None])
        scale = noise.contrast * xp.sqrt(xp.sum(self._visible, axis=(1, 2))[:, None] / (level + 1e-20))
        self._spectra = spectra * (scale[:, :, None] * windows.ctf)
        gains = _on_rings(windows.ctf**2, geometry) / beside(spectra, noise.ctf_power)
        self._gains = xp.broadcast_to(gains, (spectra.shape[0], gains.shape[1]))

    def _images(self, factor: HostArray) -> Array:
        side_px = self._geometry.side_px
        images = irfft2(self._spectra * beside(self._spectra, factor), (side_px, side_px)) * self._visible
        return namespace(images).reshape(images, (-1, side_px**2))

    def whitened(self) -> Whitened:
        """The windows for the search."""
        factor = self._geometry.over_spectrum(1 / np.sqrt(self._noise.power * self._noise.ctf_power))
        xp, fine = namespace(self._visible), self._images(factor)
        count, side_px, _ = self._visible.shape
        low_pass = beside(fine, self._geometry.low_pass)
        coarse = low_pass @ xp.reshape(xp.reshape(fine, (-1, side_px)) @ low_pass, (count, side_px, side_px))
        hidden = xp.reshape(1 - self._visible[:, ::2, ::2], (count, -1))
        return Whitened(fine, xp.reshape(coarse, fine.shape), self._gains, hidden)

    def density(self, softening: float) -> Array:
        """The (n, side²) unwhitened windows, whose average undoes the CTF where it exceeds `softening`."""
        ctf = np.sqrt(self._noise.ctf_power)
        return self._images(self._geometry.over_spectrum(1 / (ctf * (ctf + softening))))
