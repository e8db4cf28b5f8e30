"""What the report is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from relion_racer.arrays import HostArray
from relion_racer.thumbnail import Thumbnail


@dataclass(frozen=True)
class Contents:
    """Words and arrays. Vectors are (row, column)."""

    state: str
    """centred, little gain, left unmoved or unjudged."""
    headline: str
    warnings: Sequence[str]
    notes: Sequence[str]
    parameters: Mapping[str, str]
    diameter_angst: float
    angpix: float
    """The pixel size of the averages and the thumbnails."""
    shifts_angst: HostArray
    uncertainties_angst: HostArray | None
    micrograph_shifts_angst: HostArray
    """(micrographs, 3): the mean shift, and the mean length of the shifts."""
    averages: HostArray | None
    class_shares: HostArray
    """(1 + classes,): empty ice first."""
    thumbnails: Sequence[Thumbnail]

    @property
    def moved(self) -> bool:
        """Whether there are shifts to show."""
        return self.state != "left unmoved"
