"""A Laplacian-of-Gaussian picker's last step: it settles on the densest blob nearby, wherever the centre is."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from relion_racer.arrays import HostArray


def climb_to_blobs(picks_px: HostArray, pixels: HostArray, blob_px: float) -> HostArray:
    """(n, 2) whole-pixel picks, each moved uphill to a dark blob of this diameter in the (ny, nx) micrograph."""
    response = ndimage.gaussian_laplace(pixels, blob_px / 8**0.5)  # the width at which a disc responds most
    highest = ndimage.maximum_filter(response, 3, mode="nearest")
    places, last = picks_px.astype(int), np.array(pixels.shape) - 1
    for _ in range(round(blob_px)):
        wanted = highest[tuple(places.T)]
        for near in [np.clip(places + step - 1, 0, last) for step in np.ndindex(3, 3)]:
            places = np.where((response[tuple(near.T)] == wanted)[:, None], near, places)
    return places.astype(float)
