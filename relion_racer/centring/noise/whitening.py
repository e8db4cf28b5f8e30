"""Windows as they arrive, and as the search reads them: centred on the pick, CTF-weighted, in white noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import TINY, Array, HostArray, constant, irfft2, namespace
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.noise.filtering import centred_spectra, filtered
from relion_racer.windows import Windows

_SPECTRUM_FLOOR = 0.05
"""Of the mean power. Denoised or upsampled images have weaker rings, which do not tell a window's noise level."""
_POWER_FLOOR = 0.01  # of the mean noise: weaker rings hold what the taper lets through
_CTF_FLOOR = 1e-3  # of its square, so that a zero which all images share is not divided by
EXCESS = 1.5
"""Times the usual. Chance and the particle's view keep a window's thickness, and its power at any place, below this."""
SOFTENING = 0.3
"""Where the CTF is weaker than this, class averages undo it only in part."""


class Whitened(NamedTuple):
    """Windows ready for the search."""

    pixels: Array
    """(n, side, side)"""
    ctf2_weights: Array
    """(n, rings): each window's squared CTF over the mean one, by which a reference's power is scaled."""
    hidden: Array
    """1 where nothing was recorded or frost hides all, at every second pixel of every second row."""

    def take(self, rows: Array | slice) -> Whitened:
        """Some of the windows."""
        return Whitened(*(field[rows] for field in self))


@dataclass(frozen=True)
class Whitening:
    """The mean spectrum of a data set, on Fourier rings. Neighbours and ice count as noise."""

    power: HostArray
    ctf_power: HostArray
    contrast: int
    """1 if protein is white, -1 if it is dark."""
    structural_share: float = 0.0
    """Of the power: what comes from the specimen and so carries each window's CTF. The rest is shot noise."""

    def on(self, geometry: Geometry) -> Whitening:
        """On the rings of another size of window."""
        own = np.arange(len(self.power)) / (2 * len(self.power))
        power, ctf_power = (np.interp(geometry.ring_frequencies, own, x) for x in (self.power, self.ctf_power))
        return replace(self, power=power, ctf_power=ctf_power)

    def relative_power(self, ctf2_weights: Array) -> Array:
        """The noise of a window over the mean one, where its squared CTF is so many times the mean (eq. 2)."""
        return 1 + self.structural_share * (ctf2_weights - 1)


def phase_flipped(windows: Windows) -> tuple[HostArray, HostArray]:
    """Host windows centred on their picks, phase-flipped and of unit deviation; and what is visible."""
    spectra, visible = centred_spectra(windows)
    spectra *= np.sign(windows.ctfs)[windows.ctf_numbers]
    images = irfft2(spectra, visible.shape[1:]) * visible
    return images / (images.std(axis=(1, 2), keepdims=True) + 1e-20), visible


def on_rings(values: Array, geometry: Geometry) -> Array:
    """(n, rings): the means of (n, side, side // 2 + 1) values."""
    return values.reshape(len(values), -1) @ constant(values, geometry.ring_average)


def _level_weights(power: HostArray, geometry: Geometry) -> HostArray:
    """(rings,) weights that give a window's noise level. They favour the fine rings, where frost has little power."""
    weights = geometry.band_weights * geometry.ring_frequencies**3 * np.where(power > _SPECTRUM_FLOOR, 1, 1e-9)
    normalised: HostArray = weights / weights.sum()
    return normalised


def _ring_powers(windows: Windows, geometry: Geometry) -> HostArray:
    """(n, rings) of host windows, each over its own noise level."""
    powers = on_rings(np.abs(centred_spectra(windows)[0]) ** 2, geometry).astype(np.float64)
    powers[:, 0] = powers[:, 1]  # the mean was removed
    powers /= (powers @ geometry.band_weights + TINY)[:, None]
    usual = np.maximum(np.median(powers, axis=0), _SPECTRUM_FLOOR)
    scaled: HostArray = powers / (powers @ (_level_weights(usual, geometry) / usual) + TINY)[:, None]
    return scaled


def measure_whitening(windows: Windows, contrast: int, geometry: Geometry) -> Whitening:
    """The mean spectrum of host windows, each of which counts equally, and how it follows their CTFs."""
    powers, ctf2 = _ring_powers(windows, geometry), on_rings(windows.ctfs**2, geometry)[windows.ctf_numbers]
    floor = np.clip(2 / windows.size, _POWER_FLOOR, _SPECTRUM_FLOOR)  # a few windows teach their weak rings' noise
    power, ctf_power = np.maximum(powers.mean(axis=0), floor), ctf2.mean(axis=0) + _CTF_FLOOR
    # A regression over the rings, in which each window has a level of its own. Equal CTFs give a share of 0.
    # The logarithm keeps frost from swaying it, at the price of about 0.1 too much where the share is over 0.7.
    weights = geometry.band_weights * ctf_power / (geometry.band_weights @ ctf_power)
    gains, excess = (x - (x @ weights)[:, None] for x in (ctf2 / ctf_power, np.log(powers / power + TINY)))
    gains -= gains.mean(axis=0)
    share = (gains * excess).sum(axis=0) @ weights / ((gains**2).sum(axis=0) @ weights + 1)
    return Whitening(power, ctf_power, contrast, float(np.clip(share, 0, 1 - _SPECTRUM_FLOOR)))


class Whitener:
    """Weights each window by its CTF over its own noise."""

    def __init__(self, noise: Whitening, geometry: Geometry) -> None:
        self._geometry, self._noise, self._level = geometry, noise, _level_weights(noise.power, geometry)
        self._ctf_power = geometry.over_spectrum(noise.ctf_power)
        self._white = noise.contrast * geometry.over_spectrum(1 / np.sqrt(noise.power * noise.ctf_power))
        self._white *= geometry.frequencies < 0.5  # the spectrum's corners lie on no ring
        ctf = np.sqrt(noise.ctf_power)
        self._density = noise.contrast * geometry.over_spectrum(1 / (ctf * (ctf + SOFTENING)))

    def __call__(self, windows: Windows) -> Whitened:
        """The windows for the search."""
        pixels, ctf2_weights = self._filtered(windows, self._white)
        hidden = ~namespace(pixels).isfinite(windows.pixels[:, ::2, ::2])
        return Whitened(pixels, ctf2_weights, hidden.reshape(len(pixels), -1).astype(np.float32))

    def density(self, windows: Windows) -> Array:
        """The windows unwhitened, so that their average undoes the CTF."""
        return self._filtered(windows, self._density)[0]

    def _filtered(self, windows: Windows, factor: HostArray) -> tuple[Array, Array]:
        ctfs, geometry = windows.ctfs, self._geometry
        noise = self._noise.relative_power(ctfs**2 / constant(ctfs, self._ctf_power))
        filters, ring_noise = ctfs / noise, on_rings(noise, geometry) * constant(ctfs, self._noise.power)
        to_level = constant(ctfs, self._level) / ring_noise @ constant(ctfs, geometry.ring_average).T
        pixels = filtered(windows, filters * constant(ctfs, factor), to_level.reshape(ctfs.shape))
        ctf2_weights = on_rings(filters * ctfs, geometry) / constant(ctfs, self._noise.ctf_power)
        return pixels, ctf2_weights[windows.ctf_numbers]
