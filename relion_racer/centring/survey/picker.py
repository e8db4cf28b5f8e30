"""Whether the picker followed blobs in these very images (model.md, section 5)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.noise.filtering import centred_spectra
from relion_racer.windows import Windows

_BLOB_WIDTHS_PX = DIAMETER_PX * 0.1 * 1.12 ** np.arange(13)
"""Of the Gaussians whose Laplacians find blobs of 0.3 to 1.1 diameters."""
_BLOB_PICKS = 0.3  # the share on peaks: among crowded particles, other picks reach 0.2
NOISE_PEAK_LLR = 3.0
"""A blob picker finds peaks of about 2.5 σ in ice, and z²/2 is their LLR."""


def peak_llr(on_peaks: float) -> float:
    """What a model can gain from the picker's peaks alone, with this share of the picks on them."""
    return NOISE_PEAK_LLR * (on_peaks > _BLOB_PICKS)


@lru_cache(maxsize=4)
def _probes(side_px: int) -> HostArray:
    """(orders 1, 3 and 5, cosine and sine, widths, half spectrum). Order 1 is the Laplacian's slope at the pick."""
    k = np.fft.rfftfreq(side_px) + 1j * np.fft.fftfreq(side_px)[:, None]
    radial = np.abs(k) ** 3 * np.exp(-2 * (np.pi * _BLOB_WIDTHS_PX[:, None, None] * np.abs(k)) ** 2)
    # The spectrum's other half counts too, and the pick lies half a window from its first corner.
    radial *= np.where(k.real > 0, 2, 1) * np.cos(np.pi * side_px * (k.real + k.imag))
    angular = np.array([[wave(order * np.angle(k)) for wave in (np.cos, np.sin)] for order in (1, 3, 5)])
    return np.asarray(angular[:, :, None] * radial, np.float32).reshape(3, 2, len(radial), -1)


def share_on_peaks(windows: Windows, geometry: Geometry) -> float:
    """From 0, for picks that know nothing of the host windows' noise, to 1, for picks on the peaks of a blob filter.

    At a peak the filter's slope vanishes. Noise gives the slope as much power as the higher odd orders of that filter.
    """
    spectra = centred_spectra(windows)[0].reshape(windows.size, -1)
    responses = (_probes(geometry.side_px) @ spectra.imag.T).astype(float)
    responses -= np.median(responses, axis=-1, keepdims=True)  # a picker may put all its picks a pixel off
    slopes, *others = np.median((responses**2).sum(axis=1), axis=-1)
    chance = 1 + 2 / np.sqrt(windows.size)  # one standard error of a ratio of such medians
    return max(0.0, 1 - float(chance * (slopes / (np.minimum(*others) + 1e-300)).min()))
