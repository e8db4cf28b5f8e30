"""Bin a micrograph as it is read: by binning.c where that can read the file, and else by array code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.compiled.library import Library, Record, checked, library
from relion_racer.images.mrc import ImageFile
from relion_racer.images.repair import REPAIRED_PIXELS, repair_pixels
from relion_racer.images.resample import axis_bands, axis_blocks, axis_taps, resample_columns

PIECE_PIXELS = 2**16  # binned while it is still in the cache, and by OpenBLAS without a copy
_TYPES = list(map(np.dtype, ("i1", "u1", "i2", "u2", "f2", "f4")))  # as binning.c numbers them


class Binned(NamedTuple):
    """A micrograph less some level."""

    image: HostArray
    """Its pixel (i, j) lies on the file's position (i, j) * step."""
    row_sums: HostArray
    column_sums: HostArray
    """Of the file's own pixels, which show a defective line that binning would blur."""


def binned(file: ImageFile, step: float, level: float, *, repair: bool) -> Binned:
    """Of an open file. With `repair`, hot, dead and NaN pixels are mended first."""
    core = None if repair or file.handle is None or file.dtype not in _TYPES else library()
    # If the core cannot read the file, the array code meets the same fault and names it.
    return (core and _compiled(core, file, step, level)) or _by_arrays(file, step, level, repair=repair)


def _by_arrays(file: ImageFile, step: float, level: float, *, repair: bool) -> Binned:
    ny, nx = file.shape
    parts, row_sums, column_sums, summed = [], np.zeros(ny, np.float32), np.zeros(nx, np.float32), 0
    for band in axis_bands(ny, step, max(1, (REPAIRED_PIXELS if repair else PIECE_PIXELS) // nx)):
        tall = np.zeros((band.size, nx), np.float32)
        for outputs, (start, stop, weights) in band.terms:
            rows = file.read_rows(start, stop - start)
            if repair:
                repair_pixels(rows)
            if level:
                rows -= level
            tall[outputs] += weights @ rows
            row_sums[start:stop], new = rows @ np.ones(nx, np.float32), rows[max(0, summed - start) :]
            column_sums, summed = column_sums + np.ones(len(new), np.float32) @ new, max(summed, stop)
        parts.append(resample_columns(tall, axis_blocks(nx, step)))
    return Binned(np.concatenate(parts), row_sums, column_sums)


def _compiled(core: Library, file: ImageFile, step: float, level: float) -> Binned | None:
    assert file.handle is not None
    ny, nx = file.shape
    source = Record(
        "Source",
        descriptor=file.handle.fileno(),
        offset_bytes=file.data_offset_bytes,
        row_count=ny,
        column_count=nx,
        type=_TYPES.index(file.dtype),
        pixel_bytes=file.dtype.itemsize,
        level=float(level),
    )
    shape = tuple(len(axis_taps(length, step).starts) for length in file.shape)
    found = Binned(*(np.empty(size, np.float32) for size in (shape, ny, nx)))
    outputs = Record("Binned", **found._asdict())
    return None if core.functions.bin(source, _taps(ny, step), _taps(nx, step), outputs) else found


def _taps(length: int, step: float) -> Record:
    starts, weights = axis_taps(length, step)
    count, width = weights.shape
    if starts[0] < 0 or starts[-1] + width > length or (np.diff(starts) < 0).any():
        raise TypeError("the taps leave the image")
    starts, weights = checked(starts, np.int32, count), checked(weights, np.float32, count, width)
    return Record("Taps", count=count, width=width, starts=starts, weights=weights)
