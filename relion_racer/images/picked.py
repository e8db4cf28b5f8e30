"""One image file with its picks: the unit of work."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather, namespace, to_host
from relion_racer.images.ctf import evaluate_ctf, median_ctf
from relion_racer.images.cutting import cut_windows, read_micrograph, read_stack
from relion_racer.images.mrc import ImageFile
from relion_racer.windows import Windows

STACK_PART_IMAGES = 512
"""A long stack is worked on in parts of this many images."""


@dataclass(frozen=True)
class PickedImage:
    """A micrograph or a part of a stack, not yet read."""

    file: ImageFile
    file_angpix: float
    angpix: float
    """The working pixel size."""
    positions_px: HostArray
    """(n, 2) in the file's pixels: from a micrograph's first pixel, or from the centre of each box."""
    indices: HostArray | None = None
    """(n,) images of a stack; None for a micrograph."""
    ctf: HostArray | None = None
    """(n,) of `CTF_DTYPE`."""
    treatment: Literal["raw", "flipped", "premultiplied"] = "raw"
    """What has already been done about the CTF."""

    def __len__(self) -> int:
        return len(self.positions_px)

    def subset(self, rows: HostArray) -> PickedImage:
        """The same image with some of its picks."""
        indices, ctf = (None if column is None else column[rows] for column in (self.indices, self.ctf))
        return replace(self, positions_px=self.positions_px[rows], indices=indices, ctf=ctf)

    def spread(self, count: int) -> PickedImage:
        """The same image with at most `count` of its picks, evenly spread."""
        return self.subset(np.arange(min(count, len(self))) * len(self) // min(count, len(self)))

    def mirrored(self) -> PickedImage:
        """A micrograph with its picks mirrored in Y."""
        return replace(self, positions_px=self.positions_px * [-1, 1] + [self.file.shape[0] - 1, 0])

    @cached_property
    def digest(self) -> str:
        """Changes with the file, a pick, a CTF or a pixel size."""
        f = self.file  # spelled out, since saved state holds the digests
        file = (
            f"ImageFile(path={f.path!a}, count={f.count}, shape={f.shape}, dtype={f.dtype!r}, "
            f"data_offset_bytes={f.data_offset_bytes}, angpix={f.angpix}, stamp={f.stamp})"
        )
        digest = hashlib.sha256(f"({file}, {self.file_angpix}, {self.angpix}, {self.treatment!r})".encode())
        for column in (self.positions_px, self.indices, self.ctf):
            digest.update(b"|" if column is None else column.tobytes())
        return digest.hexdigest()[:32]

    def load(self, reference: Array) -> LoadedImage:
        """Read it onto the device of `reference`."""
        step = self.angpix / self.file_angpix
        bounds_px = np.array([(0, 0), self.file.shape]) - [[0], [1]]
        if self.indices is None:
            pixels, origin_px = read_micrograph(self.file, step, reference), np.zeros(2)
        else:
            pixels = read_stack(self.file, self.indices, step, reference)
            origin_px = np.array(pixels.shape[-2:]) // 2
            bounds_px -= np.array(self.file.shape) // 2
        return LoadedImage(self, pixels, origin_px + self.positions_px / step, origin_px + bounds_px / step)


@dataclass(frozen=True)
class LoadedImage:
    """Pixels and picks on the working grid."""

    picked: PickedImage
    pixels: Array
    """(ny, nx) for a micrograph, or (n, ny, nx)."""
    positions_px: HostArray
    bounds_px: HostArray
    """(2, 2): the positions of the file's first and last pixels."""

    @property
    def blank(self) -> HostArray:
        """(n,): whether each pick's image is constant."""
        xp = namespace(self.pixels)
        flat = xp.reshape(self.pixels, (-1, self.pixels.shape[-2] * self.pixels.shape[-1]))
        constant = xp.max(flat, axis=1) == xp.min(flat, axis=1)
        return np.broadcast_to(to_host(constant), len(self.picked))

    def transfer(self, shape: tuple[int, int], rows: HostArray) -> Array:
        """The transfer that these picks' images still carry, as (n or 1, ny, nx // 2 + 1)."""
        ctf, treatment = self.picked.ctf, self.picked.treatment
        if ctf is None or treatment == "premultiplied":
            return beside(self.pixels, np.ones((1, shape[0], shape[1] // 2 + 1)))
        parameters = median_ctf(ctf) if self.pixels.ndim == 2 else ctf[rows]
        values = evaluate_ctf(parameters, shape, self.picked.angpix, self.pixels)
        return namespace(values).abs(values) if treatment == "flipped" else values

    def windows(self, rows: HostArray, side_px: int, shifts_px: HostArray | float = 0.0) -> Windows:
        """Windows around these picks, moved by `shifts_px`."""
        positions_px = self.positions_px[rows] + shifts_px
        centres_px = np.round(positions_px).astype(np.int64)
        images = self.pixels if self.pixels.ndim == 2 else gather(self.pixels, beside(self.pixels, rows))
        pixels = cut_windows(images, centres_px, side_px, outside=np.nan)
        return Windows(pixels, positions_px - centres_px, self.transfer((side_px, side_px), rows))
