"""Windows as they arrive, and as the search reads them: centred on the pick, CTF-weighted, in white noise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, constant, irfft2, namespace, rfft2
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.paper.rings import distances_px
from relion_racer.windows import Windows

_TINY = 1e-20
_SPECTRUM_FLOOR = 0.05
"""Of the mean power. Denoised or upsampled images have weaker rings, which do not tell a window's noise level."""
_TAPER_PX = 4
_POWER_FLOOR = 0.01  # of the mean noise: weaker rings hold what the taper lets through
_CTF_FLOOR = 1e-3  # of its square, so that a zero which all images share is not divided by
_FROST_WIDTHS_PX = (1.0, 3.0)  # of a speck and of a ball
FEWEST_CLEAN = 16  # fewer could not fill the folds
_CACHED_WINDOWS = 128  # they stay in a processor's cache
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


@cache
def _surroundings(side_px: int) -> HostArray:
    return np.where(distances_px(side_px // 2)[:-1, :-1] > DIAMETER_PX / 2, 1, 1e-3).astype(np.float32).ravel()


@cache
def _taper(side_px: int) -> HostArray:
    """A window's cut edges would spread its coarse power over all rings, and hide what a filtered image has there."""
    depth_px = np.minimum(np.arange(side_px), np.arange(side_px)[::-1]) + 0.5
    along = np.sin(np.pi / 2 * np.minimum(depth_px / _TAPER_PX, 1)) ** 2
    return np.outer(along, along).astype(np.float32)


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
    pixels *= constant(pixels, _taper(side_px))
    ramps = xp.exp(windows.offsets_px.astype(np.float32)[:, :, None] * constant(pixels, _phase_slopes(side_px)))
    spectra = rfft2(pixels)
    spectra *= ramps[:, 0, :, None]
    spectra *= ramps[:, 1, None, : side_px // 2 + 1]
    return spectra, visible


def phase_flipped(windows: Windows) -> tuple[HostArray, HostArray]:
    """Host windows centred on their picks, phase-flipped and of unit deviation; and what is visible."""
    spectra, visible = centred_spectra(windows)
    spectra *= np.sign(windows.ctfs)[windows.ctf_numbers]
    images = irfft2(spectra, visible.shape[1:]) * visible
    return images / (images.std(axis=(1, 2), keepdims=True) + 1e-20), visible


def _on_rings(values: Array, geometry: Geometry) -> Array:
    return values.reshape(len(values), -1) @ constant(values, geometry.ring_average)


def _level_weights(power: HostArray, geometry: Geometry) -> HostArray:
    """(rings,) weights that give a window's noise level. They favour the fine rings, where frost has little power."""
    weights = geometry.band_weights * geometry.ring_frequencies**3 * np.where(power > _SPECTRUM_FLOOR, 1, 1e-9)
    normalised: HostArray = weights / weights.sum()
    return normalised


def _ring_powers(windows: Windows, geometry: Geometry) -> HostArray:
    """(n, rings) of host windows, each over its own noise level."""
    powers = _on_rings(np.abs(centred_spectra(windows)[0]) ** 2, geometry).astype(np.float64)
    powers[:, 0] = powers[:, 1]  # the mean was removed
    powers /= (powers @ geometry.band_weights + _TINY)[:, None]
    usual = np.maximum(np.median(powers, axis=0), _SPECTRUM_FLOOR)
    scaled: HostArray = powers / (powers @ (_level_weights(usual, geometry) / usual) + _TINY)[:, None]
    return scaled


def _thicknesses(windows: Windows, geometry: Geometry) -> HostArray:
    """(3, n) in units of the noise: the range of each window's thickness on either scale, and that at its pick."""
    spectra, found = centred_spectra(windows)[0], []
    levels = np.sqrt(_on_rings(np.abs(spectra) ** 2, geometry) @ (geometry.band_weights * geometry.ring_frequencies**3))
    for width_px in _FROST_WIDTHS_PX:
        low_pass = np.exp(-2 * (np.pi * width_px * geometry.frequencies) ** 2).astype(np.float32)
        smooth = irfft2(spectra * low_pass, windows.pixels.shape[1:])
        found.append(np.ptp(smooth, axis=(1, 2)))
    return np.asarray([*found, smooth[:, geometry.side_px // 2, geometry.side_px // 2]] / (levels + _TINY))


def shows_no_frost(
    windows: Windows, numbers: HostArray, geometry: Geometry, each: Callable[..., Iterable[HostArray]] = map
) -> HostArray:
    """Which of these host windows have no place that is far thicker than usual, as frost or carbon is."""
    pieces = np.array_split(numbers, -(-len(numbers) // _CACHED_WINDOWS))
    *thicknesses, at_picks = np.hstack(list(each(lambda rows: _thicknesses(windows.take(rows), geometry), pieces)))
    is_clean = np.ones(len(numbers), bool)
    for thickness in thicknesses:
        usual = np.quantile(thickness, 0.25)
        for _ in range(3):  # most windows may hold frost, so the median is taken among the thinnest, and then again
            usual = np.median(thickness[thickness <= EXCESS * usual])
        is_clean &= thickness <= EXCESS * usual
    # Among many picks on bare ice it is the particles that are thick. The clean ones then show nothing.
    at_picks = at_picks[is_clean]
    has_particles = len(at_picks) > FEWEST_CLEAN and abs(at_picks.mean()) > 4 * at_picks.std() / len(at_picks) ** 0.5
    return is_clean if has_particles else np.ones_like(is_clean)


def measure_whitening(windows: Windows, contrast: int, geometry: Geometry) -> Whitening:
    """The mean spectrum of host windows, each of which counts equally, and how it follows their CTFs."""
    powers, ctf2 = _ring_powers(windows, geometry), _on_rings(windows.ctfs**2, geometry)[windows.ctf_numbers]
    floor = np.clip(2 / windows.size, _POWER_FLOOR, _SPECTRUM_FLOOR)  # a few windows teach their weak rings' noise
    power, ctf_power = np.maximum(powers.mean(axis=0), floor), ctf2.mean(axis=0) + _CTF_FLOOR
    # A regression over the rings, in which each window has a level of its own. Equal CTFs give a share of 0.
    # The logarithm keeps frost from swaying it, at the price of about 0.1 too much where the share is over 0.7.
    weights = geometry.band_weights * ctf_power / (geometry.band_weights @ ctf_power)
    gains, excess = (x - (x @ weights)[:, None] for x in (ctf2 / ctf_power, np.log(powers / power + _TINY)))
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
        pixels, visible, ctf2_weights = self._filtered(windows, self._white)
        return Whitened(pixels, ctf2_weights, (1 - visible[:, ::2, ::2]).reshape(len(pixels), -1))

    def density(self, windows: Windows) -> Array:
        """The windows unwhitened, so that their average undoes the CTF."""
        return self._filtered(windows, self._density)[0]

    def _filtered(self, windows: Windows, factor: HostArray) -> tuple[Array, Array, Array]:
        xp, (spectra, visible), geometry = namespace(windows.pixels), centred_spectra(windows), self._geometry
        noise = self._noise.relative_power(windows.ctfs**2 / constant(spectra, self._ctf_power))
        filters, ring_noise = windows.ctfs / noise, _on_rings(noise, geometry) * constant(spectra, self._noise.power)
        powers = _on_rings(xp.abs(spectra) ** 2, geometry) / ring_noise[windows.ctf_numbers]
        levels = powers @ constant(spectra, self._level) + _TINY
        spectra *= (filters * constant(spectra, factor))[windows.ctf_numbers]
        pixels = irfft2(spectra, visible.shape[1:])
        counted = (visible * constant(pixels, _taper(geometry.side_px)) ** 2).sum(axis=(1, 2))
        pixels *= visible * xp.sqrt(counted / levels)[:, None, None]
        ctf2_weights = _on_rings(filters * windows.ctfs, geometry) / constant(spectra, self._noise.ctf_power)
        return pixels, visible, ctf2_weights[windows.ctf_numbers]
