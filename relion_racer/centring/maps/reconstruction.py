"""A 3D map from the views' unwhitened averages, by least squares on voxels."""

from __future__ import annotations

from typing import Any

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import ENVELOPE_LEVEL, MASK_RADIUS_PX

SIDE_PX = 32
"""Of the class averages and the map."""
VOXELS = np.moveaxis(np.indices((SIDE_PX,) * 3)[::-1], 0, -1) - SIDE_PX // 2
"""(z, y, x, 3): each voxel's x, y and z from the centre."""
RADII_PX = np.linalg.norm(VOXELS, axis=-1)
_STEPS = 12  # of conjugate gradients. Later ones would fit the noise of rare views


def _projection_matrix(axes: HostArray) -> Any:
    """Sparse (views * pixels, voxels). Each voxel is shared among the four pixels around its image."""
    from scipy import sparse  # slow to import

    points = VOXELS[RADII_PX < MASK_RADIUS_PX] @ axes.T + SIDE_PX // 2 * (1 + 1j)
    (rows, down), (columns, across) = (np.divmod(x.astype(np.float32), 1) for x in (points.imag, points.real))
    pixels = ((np.arange(len(axes)) * SIDE_PX + rows) * SIDE_PX + columns).astype(np.int32)
    weights = np.stack([(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across], axis=-1)
    places = pixels[..., None] + np.array([0, 1, SIDE_PX, SIDE_PX + 1], np.int32)
    starts = np.arange(0, places.size + 1, places[0].size, dtype=np.int32)
    return sparse.csc_array((weights.ravel(), places.ravel(), starts), (len(axes) * SIDE_PX**2, len(points)))


def reconstruct(averages: HostArray, counts: HostArray, axes: HostArray) -> HostArray:
    """The (side, side, side) map whose projections best fit (views, side, side) averages of so many particles.

    `axes` is (views, 3), and takes a place in the map to the complex one in each average.
    """
    from scipy.sparse import linalg

    matrix, weights = _projection_matrix(axes), np.float32(counts / counts.sum()).repeat(SIDE_PX**2)
    normal = linalg.LinearOperator((matrix.shape[1],) * 2, lambda x: matrix.T @ (weights * (matrix @ x)), dtype="f4")
    density = np.zeros(RADII_PX.shape, np.float32)
    density[RADII_PX < MASK_RADIUS_PX] = linalg.cg(normal, matrix.T @ (weights * averages.ravel()), maxiter=_STEPS)[0]
    return density


def envelope(density: HostArray) -> HostArray:
    """The voxels of the molecule, and one more layer that holds its soft edge."""
    inside: HostArray = density > ENVELOPE_LEVEL * density.max()
    inside |= np.any([np.roll(inside, step, axis) for step in (-1, 1) for axis in range(3)], axis=0)
    return inside
