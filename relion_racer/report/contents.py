"""What the report is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from relion_racer.arrays import HostArray
from relion_racer.initial_model import InitialModel
from relion_racer.thumbnail import Thumbnail


class Finding(NamedTuple):
    """Something that a decision rests on."""

    label: str
    text: str
    is_caution: bool = False


@dataclass(frozen=True)
class Contents:
    """Words and arrays. Vectors are (row, column)."""

    state: str
    """centred, little gain, left unmoved or unjudged."""
    headline: str
    warnings: Sequence[str]
    findings: Sequence[Finding]
    next_job: Sequence[str]
    later_jobs: Sequence[Sequence[str]]
    """Like the next job, each is a sentence and then its settings."""
    notes: Sequence[str]
    parameters: Mapping[str, str]
    diameter_angst: float
    angpix: float
    """The pixel size of the averages and the thumbnails."""
    shifts_angst: HostArray
    uncertainties_angst: HostArray | None
    micrograph_shifts_angst: HostArray
    """(micrographs, 3): the mean shift, and the mean length of the shifts."""
    yields: HostArray | None
    """(micrographs,) in the input's order: the share of the picks that fit well."""
    declined: int
    """How many of the last fall clearly below the others."""
    averages: HostArray | None
    class_shares: HostArray
    """(1 + classes,): junk first."""
    thumbnails: Sequence[Thumbnail]
    maps: Sequence[InitialModel]
    views: Sequence[HostArray]
    """For each map, (views, 3): rot and tilt in degrees, and the share of the particles."""

    @property
    def moved(self) -> bool:
        """Whether there are shifts to show."""
        return self.state != "left unmoved"
