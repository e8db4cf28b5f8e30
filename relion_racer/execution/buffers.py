"""Shared memory, through which windows reach a GPU's process.

It has no name, so it cannot outlive the job, and a container's small /dev/shm does not bound it.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, uploaded
from relion_racer.windows import Windows

BUFFER_FLOATS = 20 * 2**20  # a batch of the usual windows


class Buffer:
    """Other processes open it by its `path`."""

    def __init__(self) -> None:
        self._descriptor = os.memfd_create("relion-racer")
        os.ftruncate(self._descriptor, BUFFER_FLOATS * np.float32().nbytes)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"

    def close(self) -> None:
        """The memory is freed once no process holds it."""
        os.close(self._descriptor)


class Place(NamedTuple):
    """In a buffer."""

    path: str
    first_float: int


class Stored(NamedTuple):
    """Windows whose pixels, and then CTFs, lie in a buffer."""

    place: Place
    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    offsets_px: HostArray
    ctf_numbers: HostArray

    @property
    def size(self) -> int:
        """The number of windows."""
        return len(self.offsets_px)

    @property
    def bounds(self) -> HostArray:
        """Where the pixels begin, where the CTFs begin, and where those end."""
        return np.cumsum([self.place.first_float, *map(prod, self.shapes)])


def store(windows: Windows, place: Place) -> Stored:
    """They are written, and not mapped, so that the buffers do not count as each worker's memory."""
    with open(place.path, "r+b") as file:
        file.seek(place.first_float * np.float32().nbytes)
        file.writelines(np.ascontiguousarray(x, np.float32).data for x in (windows.pixels, windows.ctfs))
    return Stored(place, (windows.pixels.shape, windows.ctfs.shape), windows.offsets_px, windows.ctf_numbers)


def loaded(parts: Sequence[Stored], buffer: HostArray, like: Array) -> list[Windows]:
    """Parts that follow each other in this buffer, by one upload. Their pixels and CTFs are then beside `like`."""
    first, found = parts[0].bounds[0], []
    floats = uploaded(like, buffer[first : parts[-1].bounds[-1]])
    for part in parts:
        pixels, ctfs = (
            floats[part.bounds[n] - first : part.bounds[n + 1] - first].reshape(part.shapes[n]) for n in (0, 1)
        )
        found.append(Windows(pixels, part.offsets_px, ctfs, part.ctf_numbers))
    return found
