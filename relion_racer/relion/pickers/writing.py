"""Write picks as RELION's Extract reads them: a file for each micrograph, and both forms of index to those."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.files import atomically
from relion_racer.relion.micrographs import Micrographs, stem
from relion_racer.relion.pickers.plain import MICROGRAPH, X, Y
from relion_racer.relion.picks import Picks
from relion_racer.relion.pipeline import COORDINATES, COORDINATES_LIST, MICROGRAPHS
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table

ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst")
PRIORS = ("rlnOriginXPriorAngst", "rlnOriginYPriorAngst")
_LEFT_OUT = re.compile(
    "rln(Defocus|Ctf|Optics|PhaseShift|Voltage|SphericalAberration|AmplitudeContrast|Magnification|DetectorPixelSize"
    "|Micrograph(Original)?PixelSize|Image|BeamTilt|MtfFileName)"
)
"""Extract takes these for a sign of re-extraction, and crashes."""


def pick_file(directory: Path, micrograph: str) -> Path:
    """Extract joins the two names as text. A name that climbs out of the directory is kept inside it."""
    return directory.joinpath(*("__" if part == ".." else part for part in f"{stem(micrograph)}_racer.star".split("/")))


def pick_outputs(directory: Path, names: Sequence[str]) -> list[Path]:
    """The suffix file, the list, the micrographs file and the pick files of these micrographs."""
    indices = [directory / name for name in (COORDINATES, COORDINATES_LIST, MICROGRAPHS)]
    return indices + [pick_file(directory, name) for name in names]


def check_names(path: str, names: Sequence[str]) -> list[str]:
    """Refuse micrographs that would share a pick file, and return warnings about other names."""
    owners: dict[Path, int] = {}
    for number, name in enumerate(names):
        if (other := owners.setdefault(pick_file(Path(), name), number)) != number:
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
    angpix = 1.0 if picks.micrograph_angpix is None else picks.micrograph_angpix[:, None]
    moves_px = np.nan_to_num(np.round((picks.starts_angst + shifts_angst) / angpix))
    moved = dict(zip((X, Y), (picks.coordinates_px + moves_px).T[::-1], strict=True))
    moved |= dict.fromkeys((*ORIGINS, "rlnOriginX", "rlnOriginY"), np.zeros(len(picks)))  # now part of the coordinates
    return moved | dict(zip(PRIORS, (priors_angst + (moves_px * angpix)[:, ::-1]).T, strict=True))


def write_pick_file(path: Path, table: Table, keep: HostArray, moved: dict[str, HostArray]) -> None:
    """The kept rows, with those of the `moved` columns that they have."""
    if any(map(_LEFT_OUT.match, table.labels)):
        table = table.relabelled({label: label for label in table.labels if not _LEFT_OUT.match(label)})
    write_star(path, [table.subset(keep, {label: column for label, column in moved.items() if label in table})])


def write_indices(directory: Path, names: Sequence[str], micrographs: Micrographs) -> None:
    """The list, the suffix file, and the micrographs as they were read."""
    listing = {MICROGRAPH: names, "rlnMicrographCoordinates": [str(pick_file(directory, name)) for name in names]}
    write_star(directory / COORDINATES_LIST, [Table.new("coordinate_files", listing)])
    # The input may have grown by the time Extract runs, and a 3.1 Schedule cannot mix inside and outside inputs.
    write_star(directory / MICROGRAPHS, micrographs.tables)
    with atomically(directory / COORDINATES) as partial:
        partial.write_bytes(os.fsencode(micrographs.path or directory / MICROGRAPHS) + b"\n")
