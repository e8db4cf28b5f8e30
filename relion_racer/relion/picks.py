"""What both kinds of input come down to. From here on, RELION's signs and labels play no part."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.publishing import Staging
from relion_racer.relion.table import Names, Table

if TYPE_CHECKING:
    from relion_racer.relion.micrographs import Micrographs


class PixelSize(NamedTuple):
    """Of each pick's image, NaN where it is unknown."""

    angpix: HostArray
    source: str
    is_stated: bool = True
    """By a table, or by the user for these very images."""


class Guess(NamedTuple):
    """What a reader assumed about the picks of some micrographs."""

    what: str
    remedy: str
    micrographs: frozenset[str]


@dataclass(frozen=True)
class Picks:
    """n picks, in input order. Vectors are (row, column), and None stands for what the files do not say."""

    starts_angst: HostArray
    """(n, 2): from the coordinate, or the box centre, to where the particle is thought to be."""
    micrographs: Names | None = None
    coordinates_px: HostArray | None = None
    """(n, 2), cut to whole pixels as Extract does."""
    micrograph_size: PixelSize | None = None
    stacks: Names | None = None
    image_numbers: HostArray | None = None
    """Counted from 1; -1 for a file of one image."""
    stack_size: PixelSize | None = None
    premultiplied: HostArray | None = None
    ctf: HostArray | None = None
    optics_rows: HostArray | None = None
    """(n,): the place of each one's group in the optics table."""
    original_angpix: float | None = None
    """Of the movies."""
    box_px: HostArray | None = None
    """The side that the stack's images are said to have."""
    is_reworked: bool = False
    """The stack's names say that it was polished or subtracted."""
    is_renamed: bool = False
    """Some micrographs are named as the micrographs file has them, and not as the particles do."""
    has_angles: HostArray | None = None
    """(n,): whether each was refined in 3D."""
    copies: HostArray | None = None
    """Equal for the rows that symmetry expansion made of one particle; None if there are none."""
    guesses: tuple[Guess, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.starts_angst)

    @property
    def can_be_placed(self) -> bool:
        """Whether the files give the picks' places on their micrographs in Å."""
        return all(known is not None for known in (self.micrographs, self.coordinates_px, self.micrograph_size))

    @property
    def is_premultiplied(self) -> bool:
        """Whether any of the boxes is, by its CTF."""
        return self.premultiplied is not None and bool(self.premultiplied.any())

    @cached_property
    def places_angst(self) -> HostArray:
        """(n, 2): each one's coordinates on its micrograph. NaN unless they can be placed."""
        if self.micrographs is None or self.coordinates_px is None or self.micrograph_size is None:
            return np.full((len(self), 2), np.nan)
        places_angst: HostArray = self.coordinates_px * self.micrograph_size.angpix[:, None]
        return places_angst


def whole_pixels(path: str, coordinates: HostArray, scale: float | None) -> HostArray:
    """Scaled as the user asked, and cut as Extract does."""
    if scale is None and len(coordinates) > 1 and np.abs(coordinates).max() <= 1 and (coordinates % 1).any():
        raise RacerError(
            f"the coordinates of {path} all lie between 0 and 1, so they are fractions of the micrograph",
            "Export them in pixels, or for square micrographs give their side as --coord_scale",
        )
    pixels: HostArray = np.trunc(coordinates if scale is None else np.round(coordinates * scale, 6))
    return pixels


class Input(Protocol):
    """A particles file, or a set of pick files."""

    picks: Picks
    listed: Micrographs | None
    """The micrographs file, if it lists all for which pick files are written. The optics groups are then its."""

    def files(self) -> list[str]:
        """The pick files that it rests on."""

    def outputs(self) -> list[Path]:
        """The names of the files that `write` makes. The first is the pipeline's node."""

    def write(self, staging: Staging, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write the kept picks, moved by (n, 2) shifts."""

    def write_rejected(self, path: Path, rejected: HostArray) -> None:
        """Write these rows as they came."""

    def identities(self) -> Table:
        """The columns by which each row is found in a later table, as they came."""

    def as_particles(self) -> tuple[Table | None, Table]:
        """The optics table if there is one, and all the picks as rows of particles."""

    @property
    def has_own_defocus(self) -> bool:
        """Whether it differs between the picks of one micrograph, as on a tilted grid. A pick file cannot hold that."""
