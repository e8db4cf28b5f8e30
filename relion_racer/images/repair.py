"""Mend the damage that would spread through a whole image once it is filtered."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, to_host

_PROBED_PIXELS = 4000
_RAMP_PROBE_SIDE = 128
_LARGEST_VALUE = 1e15  # squares and their sums must stay finite in float32


def usual_range(pixels: HostArray) -> tuple[float, float, float]:
    """(low, median, high). For Gaussian noise the limits lie eight standard deviations out."""
    probe = pixels.ravel()[:: pixels.size // _PROBED_PIXELS | 1]
    probe = np.sort(probe[np.abs(probe) < _LARGEST_VALUE])
    if not probe.size:
        return 0.0, 0.0, 0.0
    tail = probe.size // 200
    low, median, high = (float(probe[index]) for index in (tail, probe.size // 2, -1 - tail))
    if low == high:  # a noise-free image, whose few bright pixels are its content
        return -_LARGEST_VALUE, median, _LARGEST_VALUE
    return 2 * low - high, median, 2 * high - low


def is_sound(pixels: HostArray) -> bool:
    """Whether there is no hot, dead or NaN pixel."""
    low, _, high = usual_range(pixels)
    return bool(low <= pixels.min() and pixels.max() <= high)


def repair_pixels(pixels: HostArray) -> float:
    """In place, clip hot and dead pixels and give NaN pixels the median, which is returned."""
    low, median, high = usual_range(pixels)
    smallest, largest = pixels.min(), pixels.max()
    if not np.isfinite(smallest) or not np.isfinite(largest):
        pixels[~np.isfinite(pixels)] = median
    if not (low <= smallest and largest <= high):
        np.clip(pixels, low, high, out=pixels)
    return median


def remove_ramp(image: Array) -> Array:
    """`image` less its median slope and level. A ramp would pull every centre of mass uphill.

    A least-squares plane would take a carbon edge for a ramp, and tilt the ice beside it.
    """
    stride = max(1, min(image.shape) // _RAMP_PROBE_SIDE)
    probe, lines = to_host(image[::stride, ::stride]), []
    for axis, along in enumerate((probe, probe.T)):
        lag = max(1, len(along) // 8)
        slope = np.median(along[lag:] - along[:-lag]) / (lag * stride) if len(along) > lag else 0.0
        lines.append(slope * np.arange(image.shape[axis]))
    level = np.median(probe - lines[0][::stride, None] - lines[1][::stride])
    return image - beside(image, lines[0][:, None] + level) - beside(image, lines[1][None, :])
