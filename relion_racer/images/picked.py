"""One image file with its picks: the unit of work. It is a `PickedMicrograph` or `PickedBoxes`."""

from __future__ import annotations

import hashlib
import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.loaded import LoadedImage, Treatment
from relion_racer.images.mrc import ImageFile

Picked = TypeVar("Picked", bound="PickedImage")


@dataclass(frozen=True)
class PickedImage(ABC):
    """Not yet read. Each of its arrays has a row for each pick."""

    USUAL_CONTRAST: ClassVar[int]
    """1 if protein is white, and -1 if it is dark."""

    file: ImageFile
    file_angpix: float
    positions_px: HostArray
    """(n, 2) in the file's pixels: from a micrograph's first pixel, or from the centre of each box."""
    ctf: HostArray | None = None
    """(n,) of `CTF_DTYPE`."""
    treatment: Treatment = "raw"

    def __len__(self) -> int:
        return len(self.positions_px)

    @abstractmethod
    def load(self, angpix: float) -> LoadedImage:
        """Read it at this working pixel size."""

    @property
    @abstractmethod
    def places_angst(self) -> HostArray:
        """(n, 3): a number for each pick's micrograph, and its row and column there. NaN if that is unknown."""

    @property
    @abstractmethod
    def columns(self) -> tuple[HostArray | None, ...]:
        """What its results depend on, beside the file, the pixel size and the treatment."""

    @abstractmethod
    def survey_angpix(self, usual_angpix: float, whole_angpix: float) -> float:
        """For a first look: one that suits most particles, or one at which a window shows the whole image."""

    @abstractmethod
    def area_angst2(self, margin_angst: float) -> float:
        """That the picks cover, with this margin. Windows on a small area share their noise."""

    @abstractmethod
    def strip(self: Picked, margin_angst: float) -> Picked:
        """The same picks, with no more to read than this margin around them."""

    @abstractmethod
    def prefetch(self) -> None:
        """Have the system start reading, if that pays."""

    def subset(self: Picked, rows: HostArray) -> Picked:
        """The same image with some of its picks."""
        columns: dict[str, Any] = {name: x.take(rows, 0) for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **columns)

    def spread(self: Picked, count: int) -> Picked:
        """The same image with at most `count` of its picks, evenly spread."""
        return self.subset(np.arange(min(count, len(self))) * len(self) // max(1, min(count, len(self))))

    def neighbours(self: Picked, count: int, place: float) -> Picked:
        """At most `count` picks: if their places are known, the distinct ones of a strip at `place` from 0 to 1."""
        if np.isnan(self.places_angst).any():
            return self.spread(count)
        distinct = np.unique(self.places_angst, axis=0, return_index=True)[1]  # in order of their rows
        first = round(place * max(0, len(distinct) - count))
        return self.subset(distinct[first : first + count])

    @property
    def imaging(self) -> tuple[float, ...]:
        """A key that sorts images by their optics, and within those by defocus."""
        names = ("voltage_kv", "spherical_aberration_mm", "amplitude_contrast", "defocus_u_angst")
        return self.file_angpix, *(() if self.ctf is None else (float(self.ctf[name][0]) for name in names))

    @cached_property
    def digest(self) -> str:
        """Changes with the file, a pick, a CTF or the pixel size. Saved state holds it, so it is spelled out."""
        return digest_of(self._description, self.columns)

    @property
    def pick_digests(self) -> HostArray:
        """(n,): the same for each pick by itself."""
        rows = np.hstack(
            [np.ascontiguousarray(x).view(np.uint8).reshape(len(self), -1) for x in self.columns if x is not None]
        )
        start = zlib.crc32(self._description.encode())
        return np.array([zlib.crc32(row, start) for row in rows], np.uint32)

    @property
    def _description(self) -> str:
        return f"({self.file.identity}, {self.file_angpix}, None, {self.treatment!r})"


def digest_of(text: str, columns: tuple[HostArray | None, ...]) -> str:
    """Of a description and some arrays."""
    digest = hashlib.sha256(text.encode())
    for column in columns:
        digest.update(b"|" if column is None else column.tobytes())
    return digest.hexdigest()[:32]
