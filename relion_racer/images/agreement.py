"""Tell whether two sets of windows show the same pixels."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.windows import Windows

_BLUR_PX = 1.0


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
