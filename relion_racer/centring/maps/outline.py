"""What belongs to the molecule in its class averages: neither the solvent nor a neighbour."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import ENVELOPE_LEVEL, MASK_RADIUS_PX
from relion_racer.centring.maps.reconstruction import SIDE_PX

POINTS = np.tensordot([1j, 1], np.indices((SIDE_PX, SIDE_PX)) - SIDE_PX // 2, 1)
"""Each pixel's complex place in an average."""
_SOLVENT_LEVEL = 0.02  # of the peak: fainter density is taken for noise
_FEWEST_PARTICLES = 25  # in an average of fewer, noise makes gaps
_ISLAND = 1 / 3  # of the largest body's mass: more could be a domain on a thin linker


def above_solvent(images: HostArray) -> HostArray:
    """(k, side, side) averages less their level just inside the mask's rim, and zero beyond it."""
    depth_px = MASK_RADIUS_PX - np.abs(POINTS)
    levelled: HostArray = images - np.median(images[:, (depth_px > 0.8) & (depth_px < 2.5)], axis=1)[:, None, None]
    return levelled * (depth_px > 0)


def mass(images: HostArray) -> HostArray:
    """What levelled averages hold above their noise."""
    excess: HostArray = np.maximum(images - _SOLVENT_LEVEL * images.max(axis=(1, 2), keepdims=True), 0)
    return excess


def islands(images: HostArray, counts: HostArray) -> HostArray:
    """The pixels of levelled averages of so many particles that a gap parts from the molecule, with their soft edge.

    Where particles touch, a volume learns the usual neighbour too. It would draw the centre, and swell the size.
    """
    from scipy import ndimage  # slow to import

    found = np.zeros(images.shape, bool)
    for index in np.flatnonzero(counts >= _FEWEST_PARTICLES):
        image = images[index]
        bodies = ndimage.label(image > ENVELOPE_LEVEL * image.max())[0]
        masses = np.bincount(bodies.ravel(), (image * (bodies > 0)).ravel())
        is_island = (masses < _ISLAND * masses.max())[bodies] & (bodies > 0)
        found[index] = ndimage.maximum_filter(is_island, 3) & (is_island | (bodies == 0))
    return found
