"""Write picks as RELION's Extract reads them: a file for each micrograph, and both forms of index to those."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.files import writing
from relion_racer.relion.file_names import COORDINATES, COORDINATES_LIST, MICROGRAPHS
from relion_racer.relion.micrographs import Micrographs, inside_name, stem
from relion_racer.relion.pickers.plain import MICROGRAPH, X, Y
from relion_racer.relion.picks import Picks
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table

ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst")
PRIORS = ("rlnOriginXPriorAngst", "rlnOriginYPriorAngst")
_LEFT_OUT = re.compile(
    "rln(Defocus|Ctf|Optics|PhaseShift|Voltage|SphericalAberration|AmplitudeContrast|Magnification|DetectorPixelSize"
    "|Micrograph(Original)?PixelSize|Image|BeamTilt|MtfFileName)"
)
"""Extract takes these for a sign of re-extraction, and crashes."""


def pick_file(micrograph: str) -> Path:
    """Its name within the job. Extract joins the two as text, so an absolute name stays inside the job too."""
    return _file_for(inside_name(micrograph))


@lru_cache(maxsize=2**16)  # each is asked for six times, and paths are slow to make
def _file_for(name: str) -> Path:
    return Path(*f"{stem(name)}_racer.star".split("/"))


def pick_outputs(names: Sequence[str]) -> list[Path]:
    """The suffix file, the list, the micrographs file and the pick files of these micrographs."""
    return [*map(Path, (COORDINATES, COORDINATES_LIST, MICROGRAPHS)), *map(pick_file, names)]


def check_names(path: str, names: Sequence[str]) -> None:
    """Refuse micrographs that would share a pick file."""
    owners: dict[Path, int] = {}
    for number, name in enumerate(names):
        if (other := owners.setdefault(pick_file(name), number)) != number:
            raise RacerError(
                f"{path} lists both {names[other]} and {name}, which would share one pick file",
                "Remove or rename one of them",
            )


def moved_columns(picks: Picks, shifts_angst: HostArray, priors_angst: HostArray) -> dict[str, HostArray]:
    """Whole-pixel coordinates, since Extract ignores their fractions, and the (x, y) priors that follow them."""
    assert picks.coordinates_px is not None
    angpix = 1.0 if picks.micrograph_size is None else picks.micrograph_size.angpix[:, None]
    moves_px = np.nan_to_num(np.round((picks.starts_angst + shifts_angst) / angpix))
    moved = dict(zip((X, Y), (picks.coordinates_px + moves_px).T[::-1], strict=True))
    moved |= dict.fromkeys((*ORIGINS, "rlnOriginX", "rlnOriginY"), np.zeros(len(picks)))  # now part of the coordinates
    return moved | dict(zip(PRIORS, (priors_angst + (moves_px * angpix)[:, ::-1]).T, strict=True))


def write_pick_file(path: Path, table: Table, keep: HostArray, moved: dict[str, HostArray]) -> None:
    """The kept rows, with those of the `moved` columns that they have."""
    if left_out := list(filter(_LEFT_OUT.match, table.labels)):
        table = table.without(left_out).named("")
    write_star(path, [table.subset(keep, {label: column for label, column in moved.items() if label in table})])


def write_indices(staging: Staging, names: Sequence[str], listed: Micrographs | None) -> None:
    """The list and the suffix file."""
    files = [str(staging.home / pick_file(name)) for name in names]
    listing = {MICROGRAPH: list(map(inside_name, names)), "rlnMicrographCoordinates": files}
    write_star(staging.new / COORDINATES_LIST, [Table.new("coordinate_files", listing)])
    with writing(staging.new / COORDINATES) as path:
        path.write_bytes(os.fsencode(listed.path if listed else staging.home / MICROGRAPHS) + b"\n")
