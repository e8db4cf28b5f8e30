"""3D maps: read one as users have them, and put one on another grid."""

from __future__ import annotations

import hashlib
import os
import warnings
from typing import NamedTuple

import mrcfile
import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.images.resample import lanczos_block

_SIDES_PX = (12, 1024)  # fewer voxels show no shape, and more take over 4 GB
_A_MAP = "Give a 3D map of the specimen as --in_3dref, or leave that field empty"


class DensityMap(NamedTuple):
    """A map whose solvent is 0, and that ends in zeros."""

    density: HostArray
    """(z, y, x), protein positive."""
    angpix: HostArray
    """(3,): the voxel's sides along those axes."""

    @property
    def digest(self) -> str:
        """Changes with the density or the voxel size."""
        return hashlib.sha256(np.append(self.density.ravel()[::7], self.angpix).tobytes()).hexdigest()[:32]

    def cube(self, angpix: float, side_px: int, centre_angst: HostArray | float = 0.0) -> HostArray:
        """On this grid, about the point at this (z, y, x) from its own voxel side // 2."""
        density, centres_px = self.density, np.array(self.density.shape) // 2 + centre_angst / self.angpix
        for step, centre_px in zip(angpix / self.angpix, centres_px, strict=True):
            block = lanczos_block((np.arange(side_px) - side_px // 2) * step + centre_px, step, len(density))
            density = np.tensordot(density[block.start : block.stop], block.weights, (0, 1))
        return density


def regridded(density: HostArray, step: float, side_px: int) -> HostArray:
    """A cube of `side_px` voxels, each `step` times as large, about the same centre. The map must end in zeros."""
    return DensityMap(density, np.ones(3)).cube(step, side_px)


def as_density_map(values: HostArray, angpix: HostArray, name: str) -> DensityMap:
    """From a (z, y, x) array of any scale and level. Raises `RacerError` if that is no map."""
    if values.ndim != 3 or min(values.shape) < _SIDES_PX[0] or values.dtype.kind not in "biuf":
        raise RacerError(f"{name} is not a 3D map: its shape is {values.shape}", _A_MAP)
    density = values.astype(np.float32)
    if not np.isfinite(density).all() or not np.ptp(density):
        raise RacerError(f"{name} is constant, or holds NaN", _A_MAP)
    if density.min() == 0 and density.max() == 1 and 10 * (density == 1).sum() > (density > 0).sum():
        raise RacerError(f"{name} is a mask, and not a density", _A_MAP)
    density -= np.median(np.concatenate([density.take((0, -1), axis).ravel() for axis in range(3)]))
    density /= np.abs(density).max()
    density *= np.sign((density[::2, ::2, ::2] ** 3).sum()) or 1  # protein is the long tail
    return DensityMap(np.pad(density, 1), angpix)


def read_map(path: str, angpix: float | None) -> DensityMap:
    """An MRC or CCP4 file, gzipped or not, with its axes in any order. `angpix` overrides its header."""
    path = path.removesuffix(":mrc")
    if not os.path.isfile(path):
        raise RacerError(f"the map {path} is not a file", "Check its name, and run from the project directory")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about fields that many programs get wrong
            with mrcfile.open(path, permissive=True, header_only=True) as file:
                header, voxel_angst = file.header, np.array(file.voxel_size.item())
            if path.endswith(".mrcs") or max(header.nx, header.ny, header.nz) > _SIDES_PX[1]:
                raise ValueError(f"it is a stack, a micrograph, or over {_SIDES_PX[1]:,} voxels wide")
            with mrcfile.open(path, permissive=True) as file:
                if (values := file.data) is None:
                    raise ValueError("it is truncated, or not an MRC file")
    except (OSError, ValueError, EOFError) as error:
        raise RacerError(f"{path} cannot be read as a map ({error})", _A_MAP) from error
    axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    if values.ndim == 3 and sorted(axes) == [1, 2, 3]:
        values = values.transpose([axes.index(axis) for axis in (3, 2, 1)])
    found = as_density_map(values, np.full(3, angpix) if angpix else voxel_angst[::-1], path)
    if angpix is None and not (np.isfinite(voxel_angst).all() and voxel_angst.min() > 0 and (voxel_angst != 1).any()):
        cause = f"{path} has a voxel size of {voxel_angst[0]:g} Å, which programs write when they do not know it"
        raise RacerError(cause, "Give it as --ref_angpix")
    return found
