"""Write picks as RELION's Extract reads them: a file for each micrograph, and both forms of index to those."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.files import writing
from relion_racer.relion.file_names import COORDINATES, COORDINATES_LIST, MICROGRAPHS
from relion_racer.relion.micrographs import Micrographs, stem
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
    """Its name within the job. Extract joins the two as text. A name that climbs out of the job is kept inside it."""
    return Path(*("__" if part == ".." else part for part in f"{stem(micrograph)}_racer.star".split("/")))


def pick_outputs(names: Sequence[str]) -> list[Path]:
    """The suffix file, the list, the micrographs file and the pick files of these micrographs."""
    return [*map(Path, (COORDINATES, COORDINATES_LIST, MICROGRAPHS)), *map(pick_file, names)]


def check_names(path: str, names: Sequence[str]) -> list[str]:
    """Refuse micrographs that would share a pick file, and return warnings about other names."""
    owners: dict[Path, int] = {}
    for number, name in enumerate(names):
        if (other := owners.setdefault(pick_file(name), number)) != number:
            raise RacerError(
                f"{path} lists both {names[other]} and {name}, which would share one pick file",
                "Remove or rename one of them",
            )
    warning = (
        f"Micrograph names hold '..', so Extract finds the new picks only through {COORDINATES_LIST}. "
        "With RELION 3.1, link the micrographs into the project."
    )
    return [warning] * any(".." in stem(name).split("/") for name in names)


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
    if any(map(_LEFT_OUT.match, table.labels)):
        table = table.relabelled({label: label for label in table.labels if not _LEFT_OUT.match(label)})
    write_star(path, [table.subset(keep, {label: column for label, column in moved.items() if label in table})])


def write_indices(staging: Staging, names: Sequence[str], micrographs: Micrographs) -> None:
    """The list, the suffix file, and the micrographs as they were read."""
    listing = {MICROGRAPH: names, "rlnMicrographCoordinates": [str(staging.home / pick_file(name)) for name in names]}
    write_star(staging.new / COORDINATES_LIST, [Table.new("coordinate_files", listing)])
    # The input may have grown by the time Extract runs, and a 3.1 Schedule cannot mix inside and outside inputs.
    write_star(staging.new / MICROGRAPHS, micrographs.tables)
    with writing(staging.new / COORDINATES) as path:
        path.write_bytes(os.fsencode(micrographs.path or staging.home / MICROGRAPHS) + b"\n")
