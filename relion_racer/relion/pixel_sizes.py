"""Extract drops the micrographs' pixel size, so it is sought in turn wherever else it is recorded."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from relion_racer.errors import RacerError
from relion_racer.relion.micrographs import Micrographs, read_micrographs
from relion_racer.relion.optics import Columns
from relion_racer.relion.picks import Picks
from relion_racer.relion.star import read_star
from relion_racer.relion.table import Names
from relion_racer.wording import some_of


def add_micrographs(picks: Picks, columns: Columns, given: Micrographs | None, angpix: float | None) -> None:
    """Give the particles their micrographs' pixel size and, from a file that the user gave, paths and CTF."""
    if given is not None:
        _take_from(given, picks, with_paths=True)
    if angpix is not None:
        picks.micrograph_angpix, picks.micrograph_angpix_source = np.full(len(picks), angpix), "--angpix"
    if picks.micrograph_angpix is None:
        legacy = columns.legacy_angpix() if picks.stacks is None else None
        picks.micrograph_angpix = columns.numbers.get("rlnMicrographPixelSize", legacy)
        picks.micrograph_angpix_source = columns.table.path
    if picks.micrograph_angpix is None and picks.stacks is not None:
        jobs = {match[0] for stack in picks.stacks.values if (match := re.match(r".*?/job\d{3,}/", stack))}
        for directory in [*sorted(jobs), str(Path(columns.table.path).parent)]:
            with suppress(RacerError):
                if picks.micrograph_angpix is None and (path := _extracted_from(Path(directory, "job.star"))):
                    _take_from(read_micrographs(path), picks, with_paths=False)


def _extracted_from(job_file: Path) -> str | None:
    """The micrographs file that an Extract job was given."""
    for table in read_star(str(job_file)):
        _, names = table.read(names=["rlnJobOptionVariable", "rlnJobOptionValue"])
        if len(names) == 2:
            keys, values = ([column.values[place] for place in column.places] for column in names.values())
            return dict(zip(keys, values, strict=True)).get("star_mics")
    return None


def _take_from(micrographs: Micrographs, picks: Picks, *, with_paths: bool) -> None:
    """Add what a micrographs file knows, as far as it covers every pick."""
    if picks.micrographs is None or not micrographs.names:
        return
    (names, index), defocus_angst = picks.micrographs, None
    if picks.ctf is not None:
        defocus_angst = np.bincount(index, picks.ctf["defocus_u_angst"]) / np.bincount(index)
    rows, notes = micrographs.match(names, defocus_angst)
    unlisted = [name for name, row in zip(names, rows, strict=True) if row < 0]
    if with_paths:
        paths = [micrographs.names[row] if row >= 0 else name for name, row in zip(names, rows, strict=True)]
        picks.micrographs, picks.notes = Names(paths, index), picks.notes + notes
        picks.original_angpix = picks.original_angpix or micrographs.original_angpix
    if with_paths and unlisted:
        picks.warnings.append(
            f"{micrographs.path} does not list {some_of(unlisted)}, so its values are not used. "
            "Give the micrographs that these particles were picked from as --in_mics."
        )
    if not unlisted and micrographs.angpix is not None:
        picks.micrograph_angpix, picks.micrograph_angpix_source = micrographs.angpix[rows][index], micrographs.path
    if not unlisted and micrographs.ctf is not None and picks.ctf is None:
        picks.ctf = micrographs.ctf[rows][index]
