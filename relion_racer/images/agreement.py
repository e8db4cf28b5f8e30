"""Tell whether a stack was cut from its micrographs as they are."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.picked import PickedImage
from relion_racer.windows import Windows

Likeness = Literal["same", "mirrored", "different"]

_SIDE_PX, _LEAST_SIDE_PX = 24, 12  # a heavily binned box holds less, and the least still leaves nine samples
_BLUR_PX = 1.0
_LEAST_AGREEMENT = 0.993  # subtracting a part of the particle leaves all the noise, and so a high correlation
_RELATED = 0.7


def likeness(boxes: PickedImage, micrograph: PickedImage) -> Likeness:
    """Compare the middle of some boxes with the micrograph at their coordinates."""
    angpix = max(0.6 * min(boxes.file.shape) / _SIDE_PX * boxes.file_angpix, 1.5 * boxes.file_angpix)
    rows, fitting_px = np.arange(len(boxes)), int(min(boxes.file.shape) * boxes.file_angpix / angpix) // 2 * 2 - 2
    side_px = int(np.clip(fitting_px, _LEAST_SIDE_PX, _SIDE_PX)) + 1

    def windows(image: PickedImage) -> Windows:
        return image.strip(_SIDE_PX * angpix).load(angpix).windows(rows, side_px)

    own, cut = windows(boxes), windows(micrograph)
    if (plain := np.median(agreement(own, cut))) > _LEAST_AGREEMENT:
        return "same"
    across_px = micrograph.positions_px * [-1, 1] + [micrograph.file.shape[0] - 1, 0]
    opposite = windows(replace(micrograph, positions_px=across_px))
    flipped = [own._replace(pixels=np.flip(own.pixels, axis)) for axis in (1, 2)]
    pairs = [(x, cut) for x in flipped] + [(x, opposite) for x in (own, flipped[0])]
    best = max(np.median(agreement(*pair)) for pair in pairs)
    return "mirrored" if best > max(_RELATED, (1 + plain) / 2) else "different"


def overlap_likeness(first: PickedImage, second: PickedImage) -> Likeness:
    """Whether pairs of boxes show the same thing around their positions. Polishing leaves them related."""
    angpix = min(0.4 * min(image.file.shape) / _SIDE_PX * image.file_angpix for image in (first, second))
    windows = (image.load(angpix).windows(np.arange(len(first)), _SIDE_PX + 1) for image in (first, second))
    return "same" if np.median(agreement(*windows)) > _RELATED else "different"


def agreement(first: Windows, second: Windows) -> HostArray:
    """(n,) absolute correlations of windows on the host, blind to what Extract does: binning, a plane and a factor."""
    side_px = first.pixels.shape[-1]
    centres_px = np.arange(4, side_px - 3, 2)
    plane = np.stack([*np.meshgrid(centres_px, centres_px), np.ones((len(centres_px),) * 2)]).reshape(3, -1)
    seen = np.isfinite(first.pixels).all(axis=(1, 2)) & np.isfinite(second.pixels).all(axis=(1, 2))
    samples = []
    for windows in (first, second):
        # Gaussian samples about the pick itself, which lies between the pixels.
        distances_px = np.arange(side_px) - centres_px[:, None] - windows.offsets_px[:, :, None, None]
        down, across = np.moveaxis(np.exp(-((distances_px / _BLUR_PX) ** 2) / 2), 1, 0)
        values = (down @ np.nan_to_num(windows.pixels) @ across.mT).reshape(len(seen), -1)
        values -= values @ np.linalg.pinv(plane) @ plane
        samples.append(values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-30))
    correlations: HostArray = np.abs((samples[0] * samples[1]).sum(axis=1))
    return correlations[seen] if seen.any() else correlations
