"""3D maps: what passes for one, and how it is put on another grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.images.resample import lanczos_block

_LEAST_SIDE_PX = 12  # fewer voxels show no shape
A_MAP = "Give a 3D map of the specimen as --in_3dref, or leave that field empty"


class DensityMap(NamedTuple):
    """A map that is 0 at its faces."""

    density: HostArray
    """(z, y, x)"""
    angpix: float = 1.0
    digest: str = "in memory"
    """Changes with the file's density or voxel size."""
    stated_angpix: float = 1.0
    """Of the file, before any binning."""
    fault: str | None = ""
    """Why the job that wrote it said not to use it. None for an earlier release's, which did not record that."""

    def cube(self, angpix: float, side_px: int, centre_angst: HostArray | float = 0.0) -> HostArray:
        """On this grid, about the point at this (z, y, x) from its own voxel side // 2."""
        density, step = self.density, angpix / self.angpix
        for centre_px in np.array(density.shape) // 2 + centre_angst / self.angpix:
            block = lanczos_block((np.arange(side_px) - side_px // 2) * step + centre_px, step, len(density))
            density = np.tensordot(density[block.start : block.stop], block.weights, (0, 1))
        return density


def regridded(density: HostArray, step: float, side_px: int) -> HostArray:
    """A cube of `side_px` voxels, each `step` times as large, about the same centre. The map must end in zeros."""
    return DensityMap(density).cube(step, side_px)


def refuse_what_is_no_map(values: HostArray, name: str) -> None:
    """From its values, or a fair sample of them."""
    if (
        values.dtype.kind not in "biuf"
        or not values.size
        or not np.isfinite(values).all()
        or values.min() == values.max()
    ):
        raise RacerError(f"{name} is constant, or holds NaN", A_MAP)
    if values.min() == 0 and values.max() == 1 and 10 * (values == 1).sum() > (values > 0).sum():
        raise RacerError(f"{name} is a mask, and not a density", A_MAP)


def as_density_map(values: HostArray, name: str) -> DensityMap:
    """From a (z, y, x) array of any scale and level, with voxels of 1 Å. Raises `RacerError` if that is no map."""
    if values.ndim != 3 or min(values.shape) < _LEAST_SIDE_PX:
        raise RacerError(f"{name} is not a 3D map: its shape is {values.shape}", A_MAP)
    refuse_what_is_no_map(values, name)
    padded = np.zeros(np.add(values.shape, 2), np.float32)
    density = padded[1:-1, 1:-1, 1:-1]
    density[:] = values
    density -= np.median(np.concatenate([density.take((0, -1), axis).ravel() for axis in range(3)]))
    density /= max(density.max(), -density.min())
    return DensityMap(padded)
