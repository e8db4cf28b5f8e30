"""What both kinds of input come down to. From here on, RELION's signs and labels play no part."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.table import Names


@dataclass
class Picks:
    """n picks, in input order. Vectors are (row, column), and None stands for what the files do not say."""

    starts_angst: HostArray
    """(n, 2): from the coordinate, or the box centre, to where the particle is thought to be."""
    micrographs: Names | None = None
    coordinates_px: HostArray | None = None
    """(n, 2), cut to whole pixels as Extract does."""
    micrograph_angpix: HostArray | None = None
    micrograph_angpix_source: str = ""
    stacks: Names | None = None
    image_numbers: HostArray | None = None
    """Counted from 1; -1 for a file of one image."""
    stack_angpix: HostArray | None = None
    stack_angpix_source: str = ""
    premultiplied: HostArray | None = None
    ctf: HostArray | None = None
    original_angpix: float | None = None
    """Of the movies."""
    box_px: HostArray | None = None
    """The side that the stack's images are said to have."""
    is_reworked: bool = False
    """The stack's names say that it was polished or subtracted."""
    has_angles: bool = False
    """They were refined in 3D."""
    copies: HostArray | None = None
    """Equal for the rows that symmetry expansion made of one particle; None if there are none."""
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.starts_angst)

    @property
    def can_be_placed(self) -> bool:
        """Whether the files give the picks' places on their micrographs in Å."""
        return all(known is not None for known in (self.micrographs, self.coordinates_px, self.micrograph_angpix))

    def kept(self, keep: HostArray) -> Picks:
        """The picks where `keep` is true."""
        columns: dict[str, Any] = {name: x[keep] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        columns |= {name: x._replace(places=x.places[keep]) for name, x in vars(self).items() if isinstance(x, Names)}
        return replace(self, **columns)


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

    def files(self) -> list[str]:
        """The pick files that it rests on."""

    def outputs(self, directory: Path) -> list[Path]:
        """The files that `write` makes. The first is the pipeline's node."""

    def write(self, directory: Path, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write the kept picks, moved by (n, 2) shifts."""

    def write_rejected(self, path: Path, rejected: HostArray) -> None:
        """Write these rows as they came."""
