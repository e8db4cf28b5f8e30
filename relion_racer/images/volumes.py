"""A 3D map on another grid."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.resample import lanczos_block


def regridded(density: HostArray, step: float, side_px: int) -> HostArray:
    """A cube of `side_px` voxels, each `step` times as large, about the same centre. The map must end in zeros."""
    block = lanczos_block((np.arange(side_px) - side_px // 2) * step + len(density) // 2, step, len(density))
    for _ in range(3):
        density = np.tensordot(density[block.start : block.stop], block.weights, (0, 1))
    return density
