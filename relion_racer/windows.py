"""What the images hand to the centring."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside


class Windows(NamedTuple):
    """Square windows around picks, on the working grid. They are cut on the host, and only they travel to a GPU."""

    pixels: Array
    """(n, side, side), NaN where nothing was recorded."""
    offsets_px: Array
    """(n, 2): where the pick lies from the centre pixel."""
    ctfs: Array
    """(m, side, side // 2 + 1): the signed transfers that the pixels still carry. Ones if they are unknown."""
    ctf_numbers: Array
    """(n,): each window's place among those. A micrograph's windows share one."""

    @property
    def size(self) -> int:
        """The number of windows."""
        return len(self.pixels)

    def take(self, rows: HostArray | slice) -> Windows:
        """Some of these windows, whose numbers are on the host."""
        used, numbers = np.unique(self.ctf_numbers[rows], return_inverse=True)
        return Windows(self.pixels[rows], self.offsets_px[rows], self.ctfs[used], numbers)

    def beside(self, like: Array) -> Windows:
        """These host windows on the device of `like`."""
        return Windows(*(beside(like, field) for field in self))

    @staticmethod
    def joined(parts: Sequence[Windows]) -> Windows:
        """One part after another. Their numbers are on the host."""
        firsts = np.cumsum([0, *(len(part.ctfs) for part in parts)])
        renumbered = [part._replace(ctf_numbers=part.ctf_numbers + firsts[n]) for n, part in enumerate(parts)]
        return Windows(*map(np.concatenate, zip(*renumbered, strict=True)))


class Cut(NamedTuple):
    """The host windows of a sample, and where they come from."""

    windows: Windows
    places_px: HostArray
    """(n, 3): the number of each pick's micrograph, and its row and column there. NaN if that is unknown."""
    again: Callable[[HostArray, HostArray, int], Windows]
    """Cuts the windows with these rising numbers again, moved by these (n, 2) shifts, and with this side."""
    asked: int
    """How many were asked for, and would have helped."""

    def usable(self, radius_px: float, fewest: int) -> HostArray:
        """The numbers of the windows, without repeats and those that an edge cuts within this radius of their picks.

        A copy in another fold would not be held out. And in a filtered image, an edge outweighs many particles.
        """
        pixels, count = self.windows.pixels, self.windows.size
        numbers = np.sort(np.unique(np.nansum(pixels, axis=(1, 2), dtype=float), return_index=True)[1])
        places_px = np.where(np.isnan(self.places_px), np.arange(count)[:, None], self.places_px)
        numbers = numbers[np.sort(np.unique(places_px[numbers], axis=0, return_index=True)[1])]
        is_near = np.hypot(*np.indices(pixels.shape[1:]) - pixels.shape[1] // 2) <= radius_px
        whole: HostArray = numbers[np.isfinite(pixels.sum(axis=(1, 2), where=is_near))[numbers]]
        if len(whole) >= max(fewest, len(numbers) / 2):  # tight boxes cut them all
            return whole
        return numbers if len(numbers) >= fewest else np.arange(count)
