"""What the engine hands to the report."""

from __future__ import annotations

from typing import NamedTuple

from relion_racer.arrays import HostArray


class Thumbnail(NamedTuple):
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
    """A part of a micrograph at half the working resolution; empty for a stack."""
    arrows_px: HostArray
    """(n, 2, 2): the picks in that part, and their shifts."""
    junk: HostArray
    """(m, side, side): windows around some of the picks that are flagged as junk."""
