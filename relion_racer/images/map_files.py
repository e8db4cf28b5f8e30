"""Read a 3D map as users have it: MRC or CCP4, compressed or not, with its axes in any order, and of any size."""

from __future__ import annotations

import bz2
import gzip
import hashlib
import os
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from typing import Any

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.images.mrc import HEADER_BYTES, are_unsigned, map_fault, parse_header
from relion_racer.images.resample import Block, lanczos_block
from relion_racer.images.volumes import A_MAP, DensityMap, as_density_map, refuse_what_is_no_map

_LARGEST_SIDE_PX = 1024  # reading a larger one would take minutes
_BINNED_SIDE_PX = 256  # a molecule that fills a third of it still has the voxels of any advised box
_PIECE_VOXELS = 2**22
_SAME_VOXEL = 0.01  # a header's cell may be rounded, and a smaller stretch moves no centre
_OPENERS: dict[bytes, Callable[[str, str], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
_VOLUME_STACKS = 400  # above this, a space group stands for a stack of maps of mz sections each


def read_map(path: str, angpix: float | None) -> DensityMap:
    """`angpix` overrides its header. A large map is binned as it is read, so it never has to fit in memory."""
    path = path.removesuffix(":mrc")
    if not os.path.isfile(path):
        raise RacerError(f"the map {path} is not a file", "Check its name, and run from the project directory")
    try:
        with open(path, "rb") as file:
            opener = _OPENERS.get(file.read(3), open)
        with opener(path, "rb") as file:
            header, dtype = parse_header(file.read(HEADER_BYTES))
            axes = _axes(path, header)
            values, sample, step, digest = _read_binned(file, header, dtype)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise RacerError(f"{path} cannot be read as a map ({error})", A_MAP) from error
    density = as_density_map(values.transpose(axes), path).density
    refuse_what_is_no_map(sample, path)  # binning hides that it is a mask
    angpix = angpix or _voxel_angst(path, header)
    name = hashlib.sha256(f"{digest} {axes} {values.shape} {angpix:.6g}".encode()).hexdigest()[:32]
    return DensityMap(density, angpix * step, name, angpix, map_fault(header))


def _axes(path: str, header: Any) -> list[int]:
    """The places of z, y and x among the file's sections, rows and columns, if it holds one upright map."""
    if path.endswith(".mrcs") or max(header["nx"], header["ny"], header["nz"]) > _LARGEST_SIDE_PX:
        raise ValueError(f"it is a stack, a micrograph, or over {_LARGEST_SIDE_PX:,} voxels wide")
    if header["ispg"] > _VOLUME_STACKS and 1 < header["mz"] <= header["nz"] / 2:
        raise ValueError(f"it is a stack of {header['nz'] // header['mz']} maps")
    angles_deg = np.array(header["cellb"].item())
    if (np.abs(angles_deg[angles_deg != 0] - 90) > 0.1).any():  # 0 is unset
        cause = f"{path} has a cell with angles of {', '.join(f'{x:g}' for x in angles_deg)} degrees"
        raise RacerError(cause, "Resample it on an orthogonal grid, as RELION needs too")
    named = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    return [named.index(axis) for axis in (3, 2, 1)] if sorted(named) == [1, 2, 3] else [0, 1, 2]


def _voxel_angst(path: str, header: Any) -> float:
    """RELION reads only that along X, so many programs leave the others unset. Those that are set must agree."""
    cells = zip(header["cella"].item(), (int(header[name]) for name in ("mx", "my", "mz")), strict=True)
    sizes = [length / count if count > 1 and 0 < length < np.inf else 0.0 for length, count in cells]
    if sizes[0] in (0, 1):
        cause = f"{path} has a voxel size of {sizes[0]:g} Å, which programs write when they do not know it"
        raise RacerError(cause, "Give it as --ref_angpix")
    if any(abs(size / sizes[0] - 1) > _SAME_VOXEL for size in sizes if size):
        cause = f"the header of {path} gives its voxels unequal sides of {' x '.join(f'{x:.4g}' for x in sizes)} Å"
        raise RacerError(cause, "If they are cubes, give their side as --ref_angpix; if not, resample the map")
    return float(sizes[0])


def _read_binned(file: BufferedIOBase, header: Any, dtype: np.dtype[Any]) -> tuple[HostArray, HostArray, float, str]:
    """The map about its voxel side // 2, a sample of the file's own values, the binning, and a digest of the data."""
    shape, start = [int(header[name]) for name in ("nz", "ny", "nx")], HEADER_BYTES + int(header["nsymbt"])

    def sections(count: int) -> HostArray:
        if len(raw := file.read(size := count * shape[1] * shape[2] * dtype.itemsize)) < size:
            raise ValueError("it is truncated")
        return np.frombuffer(raw, dtype).reshape(count, *shape[1:])

    if dtype == np.int8:
        file.seek(start + shape[0] // 2 * shape[1] * shape[2])
        dtype = np.dtype(np.uint8) if are_unsigned(sections(1).astype(np.float32)) else dtype
    file.seek(start)
    step, per_piece = max(1.0, max(shape) / _BINNED_SIDE_PX), max(1, _PIECE_VOXELS // (shape[1] * shape[2]))
    along, down, across = (_binning(length, step) for length in shape)
    values = np.zeros([len(block.weights) for block in (along, down, across)], np.float32)
    digest, samples = hashlib.sha256(), []
    for first in range(0, shape[0], per_piece):
        digest.update((piece := sections(min(per_piece, shape[0] - first))).data)
        piece = piece.astype(np.float32)
        samples.append(piece.ravel()[:: int(step**3) * 2 - 1].copy())
        weights = along.weights[:, first : first + len(piece)]
        touched = weights.any(axis=1)
        with np.errstate(all="ignore"):  # NaN is refused afterwards
            values[touched] += np.tensordot(weights[touched], down.weights @ piece @ across.weights.T, 1)
    return values, np.concatenate(samples), step, digest.hexdigest()


def _binning(length: int, step: float) -> Block:
    """Over the whole axis."""
    count = int(np.ceil(length / step))
    start, stop, weights = lanczos_block(length // 2 + (np.arange(count) - count // 2) * step, step, length)
    return Block(0, length, np.pad(weights, [(0, 0), (start, length - stop)]))
