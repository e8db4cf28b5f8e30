"""Mend the damage that would spread through a whole image once it is filtered."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray

_PROBED_PIXELS = 4000
_TAIL = 200  # up to one pixel in so many may be damaged
_RAMP_PROBE_SIDE = 64
_LARGEST_VALUE = 1e15  # squares and their sums must stay finite in float32


class UsualRange(NamedTuple):
    """The values of sound pixels, as (..., 1, 1). For Gaussian noise the limits lie eight standard deviations out."""

    low: HostArray
    median: HostArray
    high: HostArray
    noise_free: HostArray
    """Nearly all pixels are equal, so the few others are the image's content and not damage."""

    def holds(self, images: HostArray) -> bool:
        """Whether there is no hot, dead or NaN pixel."""
        lowest, highest = (extreme(images, axis=(-2, -1), keepdims=True) for extreme in (np.min, np.max))
        return bool(((self.low <= lowest) & (highest <= self.high)).all())


def usual_range(images: HostArray) -> UsualRange:
    """Of each of (..., ny, nx) images, from a sample of its pixels."""
    pixels = images.reshape(*images.shape[:-2], 1, -1)
    probe = pixels[..., :: pixels.shape[-1] // _PROBED_PIXELS | 1]
    is_sound = np.abs(probe) < _LARGEST_VALUE
    probe, count = np.sort(np.where(is_sound, probe, np.inf)), is_sound.sum(axis=-1, keepdims=True)
    places = count // _TAIL, count // 2, count - 1 - count // _TAIL
    low, median, high = (np.where(count > 0, np.take_along_axis(probe, place, -1), 0) for place in places)
    noise_free = (low == high) & (count > 0)
    margin = np.where(noise_free, _LARGEST_VALUE, high - low)
    return UsualRange(low - margin, median, high + margin, noise_free)


def repair_pixels(images: HostArray) -> HostArray:
    """In place, clip hot and dead pixels and give NaN pixels their image's median. The medians are returned."""
    usual = usual_range(images)
    if not usual.holds(images):
        np.copyto(images, usual.median, where=~np.isfinite(images))
        np.clip(images, usual.low, usual.high, out=images)
    return usual.median


def remove_ramp(image: HostArray) -> HostArray:
    """`image` less its median slope and level. A ramp would pull every centre of mass uphill.

    A least-squares plane would take a carbon edge for a ramp, and tilt the ice beside it.
    """
    stride = max(1, int(image.size**0.5) // _RAMP_PROBE_SIDE)
    probe, lines = image[::stride, ::stride], []
    for axis, along in enumerate((probe, probe.T)):
        lag = max(1, len(along) // 8)
        slope = np.median(along[lag:] - along[:-lag]) / (lag * stride) if len(along) > lag else 0.0
        lines.append(slope * np.arange(image.shape[axis]))
    level = np.median(probe - lines[0][::stride, None] - lines[1][::stride])
    levelled: HostArray = image - (lines[0][:, None] + level).astype(np.float32) - lines[1].astype(np.float32)
    return levelled
