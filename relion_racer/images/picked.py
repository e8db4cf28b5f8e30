"""One image file with its picks: the unit of work."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.images.ctf import evaluate_ctf, median_ctf
from relion_racer.images.cutting import cut_windows, read_micrograph, read_stack
from relion_racer.images.mrc import ImageFile
from relion_racer.windows import Windows

_WEAKEST_CTF = 0.15  # near its zeros, a premultiplied image holds only rounding and the box's edge
STACK_PART_IMAGES = 512
"""A long stack is worked on in parts of this many images."""


@dataclass(frozen=True)
class PickedImage:
    """A micrograph or a part of a stack, not yet read."""

    file: ImageFile
    file_angpix: float
    positions_px: HostArray
    """(n, 2) in the file's pixels: from a micrograph's first pixel, or from the centre of each box."""
    indices: HostArray | None = None
    """(n,) images of a stack; None for a micrograph."""
    ctf: HostArray | None = None
    """(n,) of `CTF_DTYPE`."""
    treatment: Literal["raw", "flipped", "premultiplied"] = "raw"
    """What has already been done about the CTF."""
    places_angst: HostArray | None = None
    """(n, 3) for boxes whose coordinates can be believed: the micrograph's number, and the pick's row and column."""

    def __len__(self) -> int:
        return len(self.positions_px)

    def subset(self, rows: HostArray) -> PickedImage:
        """The same image with some of its picks."""
        indices, ctf, places = (None if x is None else x[rows] for x in (self.indices, self.ctf, self.places_angst))
        return replace(self, positions_px=self.positions_px[rows], indices=indices, ctf=ctf, places_angst=places)

    def spread(self, count: int) -> PickedImage:
        """The same image with at most `count` of its picks, evenly spread."""
        return self.subset(np.arange(min(count, len(self))) * len(self) // max(1, min(count, len(self))))

    def neighbours(self, count: int, place: float) -> PickedImage:
        """At most `count` picks: if their places are known, the distinct ones of a strip at `place` from 0 to 1."""
        if (places := self.positions_px if self.indices is None else self.places_angst) is None:
            return self.spread(count)
        distinct = np.unique(places, axis=0, return_index=True)[1]  # in order of their rows
        first = round(place * max(0, len(distinct) - count))
        return self.subset(distinct[first : first + count])

    def strip(self, margin_angst: float) -> PickedImage:
        """A micrograph cut down to the rows that hold its picks, with this margin, so that less is read."""
        if self.indices is not None:
            return self
        rows_px, margin_px = self.positions_px[:, 0], 1.2 * margin_angst / self.file_angpix  # resampling reads beyond
        rows_px = np.clip(rows_px, 0, self.file.shape[0] - 1)
        first = max(0, int(rows_px.min() - margin_px))
        file = self.file.strip(first, min(self.file.shape[0], int(rows_px.max() + margin_px) + 1) - first)
        return replace(self, file=file, positions_px=self.positions_px - [first, 0])

    @property
    def imaging(self) -> tuple[float, ...]:
        """A key that sorts images by their optics, and within those by defocus."""
        names = ("voltage_kv", "spherical_aberration_mm", "amplitude_contrast", "defocus_u_angst")
        return self.file_angpix, *(() if self.ctf is None else (float(self.ctf[name][0]) for name in names))

    def mirrored(self, axis: int = 0) -> PickedImage:
        """A micrograph with its picks mirrored in Y, or with axis 1 in X."""
        opposite_px = np.array(self.file.shape) - 1 - self.positions_px
        return replace(self, positions_px=np.where(np.arange(2) == axis, opposite_px, self.positions_px))

    def remapped(self, positions_px: HostArray) -> PickedImage:
        """A micrograph with its picks at these places, as far as they lie on it."""
        inside = ((positions_px >= 0) & (positions_px < self.file.shape)).all(axis=1)
        return replace(self, positions_px=positions_px).subset(np.flatnonzero(inside))

    @cached_property
    def digest(self) -> str:
        """Changes with the file, a pick, a CTF or the pixel size."""
        return self.digest_at(None)

    def digest_at(self, angpix: float | None) -> str:
        """A digest that also changes with the working pixel size, as in version 1 of the saved state."""
        f = self.file  # spelled out, since saved state holds the digests
        file = (
            f"ImageFile(path={f.path!a}, count={f.count}, shape={f.shape}, dtype={f.dtype!r}, "
            f"data_offset_bytes={f.data_offset_bytes}, angpix={f.angpix}, stamp={f.stamp})"
        )
        digest = hashlib.sha256(f"({file}, {self.file_angpix}, {angpix}, {self.treatment!r})".encode())
        for column in (self.positions_px, self.indices, self.ctf):
            digest.update(b"|" if column is None else column.tobytes())
        return digest.hexdigest()[:32]

    def load(self, angpix: float) -> LoadedImage:
        """Read it at this working pixel size."""
        step = angpix / self.file_angpix
        bounds_px = np.array([(0, 0), self.file.shape]) - [[0], [1]]
        with self.file.opened() as file:
            pixels = read_micrograph(file, step) if self.indices is None else read_stack(file, self.indices, step)
        origin_px = np.zeros(2)
        if self.indices is not None:
            if self.treatment == "premultiplied" and self.ctf is not None:
                # Its noise carries the CTF too. Dividing by the size of that leaves a phase-flipped image.
                sizes = np.maximum(np.abs(evaluate_ctf(self.ctf, pixels.shape[1:], angpix)), _WEAKEST_CTF)
                pixels = irfft2(rfft2(pixels) / sizes, pixels.shape[1:])
            origin_px = np.array(pixels.shape[-2:]) // 2
            bounds_px -= np.array(self.file.shape) // 2
        return LoadedImage(self, angpix, pixels, origin_px + self.positions_px / step, origin_px + bounds_px / step)


@dataclass(frozen=True)
class LoadedImage:
    """Pixels and picks on the working grid."""

    picked: PickedImage
    angpix: float
    pixels: HostArray
    """(ny, nx) for a micrograph, or (n, ny, nx)."""
    positions_px: HostArray
    bounds_px: HostArray
    """(2, 2): the positions of the file's first and last pixels."""

    @property
    def blank(self) -> HostArray:
        """(n,): whether each pick's image is constant."""
        return np.broadcast_to(np.ptp(self.pixels, axis=(-2, -1)) == 0, len(self.picked))

    def without_pixels(self) -> LoadedImage:
        """The places alone, to keep while the windows wait for a search."""
        return replace(self, pixels=np.zeros((0, 0)))

    def transfer(self, shape: tuple[int, int], rows: HostArray) -> HostArray:
        """The transfer that these picks' images still carry, as (n or 1, ny, nx // 2 + 1)."""
        ctf, treatment = self.picked.ctf, self.picked.treatment
        if ctf is None:
            return np.ones((1, shape[0], shape[1] // 2 + 1), np.float32)
        values = evaluate_ctf(median_ctf(ctf) if self.pixels.ndim == 2 else ctf[rows], shape, self.angpix)
        if treatment == "premultiplied":  # the CTF squared, less what `load` has divided out
            squared: HostArray = values**2 / np.maximum(np.abs(values), _WEAKEST_CTF)
            return squared
        return np.abs(values) if treatment == "flipped" else values

    def windows(self, rows: HostArray, side_px: int, shifts_px: HostArray | float = 0.0) -> Windows:
        """Windows around these picks, moved by `shifts_px`."""
        positions_px = self.positions_px[rows] + shifts_px
        centres_px = np.round(positions_px).astype(np.int64)
        pixels = cut_windows(self.pixels if self.pixels.ndim == 2 else self.pixels[rows], centres_px, side_px)
        ctfs = self.transfer((side_px, side_px), rows)
        return Windows(pixels, positions_px - centres_px, ctfs, np.arange(len(rows)) % len(ctfs))
