"""Images that are already in memory, read as a file would be."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.mrc import ImageFile


@dataclass(frozen=True)
class ImagesInMemory(ImageFile):
    """An (n, ny, nx) array, which is never changed."""

    pixels: HostArray = field(repr=False, compare=False)

    @staticmethod
    def of(pixels: HostArray) -> ImagesInMemory:
        """Wrap an array."""
        count, ny, nx = pixels.shape
        return ImagesInMemory("the array", count, (ny, nx), pixels.dtype, 0, None, (0, 0), np.ascontiguousarray(pixels))

    def read_rows(self, first: int, count: int) -> HostArray:
        """A copy of `count` rows, as float32."""
        return self.pixels.reshape(-1, self.shape[1])[first : first + count].astype(np.float32)

    @contextmanager
    def opened(self) -> Iterator[ImagesInMemory]:
        """There is nothing to open."""
        yield self

    def strip(self, first: int, count: int) -> ImagesInMemory:
        """`count` rows of a micrograph, as an image of their own."""
        return ImagesInMemory.of(self.pixels[:, first : first + count])

    def prefetch(self) -> None:
        """There is nothing to fetch."""
