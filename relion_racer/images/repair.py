"""Mend the damage that would spread through a whole image once it is filtered."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray

REPAIRED_PIXELS = 2**20
"""At a time: so many that a dead row is a rare value among them."""
_PROBED_PIXELS = 4000
_TAIL = 200  # up to one pixel in so many may be damaged
_RAMP_PROBE_SIDE = 64
_LARGEST_VALUE = 1e15  # squares and their sums must stay finite in float32
_WIDEST_LINE_PX = 3
_FAINTEST_LINE = 0.25  # of the pixels' deviation: once binned, a fainter line is lost in the noise
_LINE_STEPS = 8  # times the median step between the means of neighbouring lines, which chance does not reach


class UsualRange(NamedTuple):
    """The values of sound pixels, as (..., 1, 1). For Gaussian noise the limits lie eight standard deviations out."""

    low: HostArray
    median: HostArray
    high: HostArray
    noise_free: HostArray
    """Nearly all pixels are equal, so the few others are the image's content and not damage."""

    @property
    def spread(self) -> HostArray:
        """About the standard deviation."""
        spread: HostArray = (self.high - self.low) / 16
        return spread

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


def repair_pixels(images: HostArray) -> UsualRange:
    """In place, clip hot and dead pixels and give NaN pixels their image's median."""
    usual = usual_range(images)
    if not usual.holds(images):
        np.copyto(images, usual.median, where=~np.isfinite(images))
        np.clip(images, usual.low, usual.high, out=images)
    return usual


def line_offsets(means: HostArray, spreads: HostArray) -> HostArray:
    """How far each defective detector line lies from its neighbours, and 0 for sound lines.

    `means` are those of the (..., n) rows or columns of images whose pixels have the (..., 1) deviations `spreads`.
    """
    steps = np.abs(np.diff(means, append=means[..., -1:]))
    limits = np.maximum(_FAINTEST_LINE * spreads, _LINE_STEPS * np.median(steps, axis=-1, keepdims=True))
    if not (steps > limits).any():
        return np.zeros_like(means)
    from scipy import ndimage  # slow to import

    usual, near = (ndimage.median_filter(x, 2 * _WIDEST_LINE_PX + 1, mode="mirror", axes=(-1,)) for x in (means, steps))
    is_abrupt = np.abs(means - usual) > np.maximum(limits, _LINE_STEPS * near)  # a row of particles is a smooth ridge
    return np.where(is_abrupt, means - usual, 0)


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
