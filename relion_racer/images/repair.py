"""Mend the damage that would spread through a whole image once it is filtered."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray

_PROBED_PIXELS = 4000
_RAMP_PROBE_SIDE = 128
_LARGEST_VALUE = 1e15  # squares and their sums must stay finite in float32


class UsualRange(NamedTuple):
    """The values of sound pixels. For Gaussian noise the limits lie eight standard deviations out."""

    low: float
    median: float
    high: float
    noise_free: bool = False
    """Nearly all pixels are equal, so the few others are the image's content and not damage."""

    def holds(self, pixels: HostArray) -> bool:
        """Whether there is no hot, dead or NaN pixel."""
        return bool(self.low <= pixels.min() and pixels.max() <= self.high)


def usual_range(pixels: HostArray) -> UsualRange:
    """From a sample of the pixels."""
    probe = pixels.ravel()[:: pixels.size // _PROBED_PIXELS | 1]
    probe = np.sort(probe[np.abs(probe) < _LARGEST_VALUE])
    if not probe.size:
        return UsualRange(0.0, 0.0, 0.0)
    tail = probe.size // 200
    low, median, high = (float(probe[index]) for index in (tail, probe.size // 2, -1 - tail))
    if low == high:
        return UsualRange(-_LARGEST_VALUE, median, _LARGEST_VALUE, noise_free=True)
    return UsualRange(2 * low - high, median, 2 * high - low)


def repair_pixels(pixels: HostArray) -> float:
    """In place, clip hot and dead pixels and give NaN pixels the median, which is returned."""
    usual = usual_range(pixels)
    if not usual.holds(pixels):
        pixels[~np.isfinite(pixels)] = usual.median
        np.clip(pixels, usual.low, usual.high, out=pixels)
    return usual.median


def remove_ramp(image: HostArray) -> HostArray:
    """`image` less its median slope and level. A ramp would pull every centre of mass uphill.

    A least-squares plane would take a carbon edge for a ramp, and tilt the ice beside it.
    """
    stride = max(1, min(image.shape) // _RAMP_PROBE_SIDE)
    probe, lines = image[::stride, ::stride], []
    for axis, along in enumerate((probe, probe.T)):
        lag = max(1, len(along) // 8)
        slope = np.median(along[lag:] - along[:-lag]) / (lag * stride) if len(along) > lag else 0.0
        lines.append(slope * np.arange(image.shape[axis]))
    level = np.median(probe - lines[0][::stride, None] - lines[1][::stride])
    levelled: HostArray = image - (lines[0][:, None] + level).astype(np.float32) - lines[1].astype(np.float32)
    return levelled
