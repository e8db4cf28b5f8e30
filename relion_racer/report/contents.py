"""What the report is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from relion_racer.arrays import HostArray


class Glimpse(NamedTuple):
    """The pictures of one image. Arrays only, so that it can be saved.

    Lengths are in working pixels, and protein is white in the windows.
    """

    path: HostArray
    summed: HostArray
    sums: HostArray
    """(2, side, side): `summed` windows summed on the picks, and on the centres."""
    gallery: HostArray
    """(m, side, side): windows around the picks that moved most."""
    gallery_shifts_px: HostArray
    overview: HostArray
    """A corner of a micrograph at half the working resolution; empty for a stack."""
    arrows_px: HostArray
    """(n, 2, 2): the picks in that corner, and their shifts."""


@dataclass(frozen=True)
class Contents:
    """Words and arrays. Vectors are (row, column)."""

    verdict: str
    moved: bool
    warnings: Sequence[str]
    notes: Sequence[str]
    parameters: Mapping[str, str]
    diameter_angst: float
    angpix: float
    """The pixel size of the averages and the glimpses."""
    shifts_angst: HostArray
    uncertainties_angst: HostArray | None
    micrograph_shifts_angst: HostArray
    """(micrographs, 3): the mean shift, and the mean length of the shifts."""
    averages: HostArray | None
    class_shares: HostArray
    """(1 + classes,): empty ice first."""
    glimpses: Sequence[Glimpse]
