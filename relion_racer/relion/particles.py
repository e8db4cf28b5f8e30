"""The particles route: a particles file in, and the same file with new origins out.

An origin is the shift that moves the particle onto the box centre, so it is the negative of our shifts.
"""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.micrographs import Micrographs, read_micrographs
from relion_racer.relion.optics import Columns, refuse_unsupported
from relion_racer.relion.picks import Picks
from relion_racer.relion.pipeline import PARTICLES
from relion_racer.relion.star import find_table, holds_no_rows, read_star, write_star
from relion_racer.relion.table import Names, Table

_COORDINATE, _ORIGIN_ANGST, _ORIGIN_PX = "rlnCoordinate{}", "rlnOrigin{}Angst", "rlnOrigin{}"


class ParticlesFile:
    """A particles file of any RELION version."""

    def __init__(self, path: str, micrographs: Micrographs | None, angpix: float | None) -> None:
        if Path(path).name.startswith("coords_suffix"):
            raise RacerError(f"{path} stands for picks, where particles were expected. Give it as --in_coords")
        self._tables = read_star(path)
        refuse_unsupported(self._tables)
        self._table = table = _particles_table(path, self._tables)
        in_pixels = find_table(self._tables, "optics") is None and _ORIGIN_ANGST.format("X") not in table
        self._origin = _ORIGIN_PX if in_pixels else _ORIGIN_ANGST
        numbers = [pattern.format(axis) for pattern in (_COORDINATE, self._origin) for axis in "XY"]
        columns = Columns(table, self._tables, [*numbers, "rlnAngleTilt"], ["rlnMicrographName"])
        self.picks = picks = _picks(columns)
        _find_micrograph_angpix(picks, columns, micrographs, angpix)

        origins = columns.pair(self._origin)
        if origins is not None and origins.any():
            if in_pixels and picks.stacks is not None and picks.stack_angpix is None:  # read and write in one unit
                picks.stack_angpix = picks.micrograph_angpix
                picks.stack_angpix_source = f"{picks.micrograph_angpix_source}, as if the stack were not binned"
            picks.starts_angst = -origins * self._origin_unit_angst()
            if np.any(columns.numbers.get("rlnAngleTilt", 0)):
                picks.warnings.append(
                    "These particles have refined 3D angles, and their refined origins are being replaced by coarser "
                    "ones. Centre particles before 2D classification, and keep the input for further refinement."
                )

    def _origin_unit_angst(self) -> HostArray | float:
        """Old files count origins in pixels of the stack, or of the micrograph if there is no stack."""
        if self._origin == _ORIGIN_ANGST or not len(self.picks):
            return 1.0
        for angpix in (self.picks.stack_angpix, self.picks.micrograph_angpix):
            if angpix is not None:
                return angpix[:, None]
        raise RacerError(f"{self._table.path} has origins in pixels but no pixel size. Set --angpix, or give --in_mics")

    def files(self) -> list[str]:
        """A particles file rests on no pick files."""
        return []

    def outputs(self, directory: Path) -> list[Path]:
        """The one file that `write` makes."""
        return [directory / PARTICLES]

    def write(self, directory: Path, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write the kept rows with new origins."""
        origins = -(self.picks.starts_angst + shifts_angst) / self._origin_unit_angst()
        changes = {self._origin.format("X"): origins[:, 1], self._origin.format("Y"): origins[:, 0]}
        self._write(directory / PARTICLES, self._table.subset(keep, changes))

    def write_rejected(self, path: Path, rejected: HostArray) -> None:
        """Write these rows as they came, in a particles file of their own."""
        self._write(path, self._table.subset(rejected))

    def _write(self, path: Path, particles: Table) -> None:
        if find_table(self._tables, "optics") is None:  # RELION refuses an old file that claims a new version
            particles.heading = particles.heading[-1:]
        else:  # beside an optics table, it reads any other name as an empty table
            particles.heading = [*particles.heading[:-1], b"data_particles"]
        write_star(path, (particles if table is self._table else table for table in self._tables))


def _particles_table(path: str, tables: list[Table]) -> Table:
    found = [t for t in tables if "rlnImageName" in t or ("rlnMicrographName" in t and "rlnCoordinateX" in t)]
    named = [table for table in found if table.name == "particles"]
    if len(named) == 1 or (len(found) == 1 and find_table(tables, "particles") is None):
        return (named or found)[0]
    if found:
        raise RacerError(f"{path} leaves open which table holds the particles. Name that one, alone, data_particles")
    if holds_no_rows(tables):
        return Table("particles", path=path)
    labels = {label for table in tables for label in table.labels}
    if not tables:
        kind = "is empty"
    elif labels & {"rlnCoordinateX", "rlnMicrographCoordinates"}:
        kind = "holds picks without micrograph names, which belong in --in_coords"
    elif "rlnMicrographName" in labels:
        kind = "lists micrographs, which belong in --in_mics"
    else:
        kind = "holds no particles"
    raise RacerError(f"{path} {kind}. --in_parts expects a particles file, such as an Extract job's particles.star")


def _picks(columns: Columns) -> Picks:
    picks = Picks(np.zeros((len(columns.table), 2)), columns.names.get("rlnMicrographName"), ctf=columns.ctf())
    coordinates_px = columns.pair(_COORDINATE)
    picks.coordinates_px = None if coordinates_px is None else np.trunc(coordinates_px)
    if "rlnImageName" in columns.names:
        files, index = columns.names["rlnImageName"]
        picks.stacks = Names([re.sub(r":mrcs?$", "", file) for file in files], index)
        numbers = columns.numbers["rlnImageName"]
        if (bad := np.flatnonzero((numbers != np.trunc(numbers)) | (numbers < -1))).size:
            raise columns.table.refusal(int(bad[0]), "rlnImageName", "which is not number@file. Correct that row")
        picks.image_numbers = numbers.astype(np.int32)
        picks.stack_angpix = columns.numbers.get("rlnImagePixelSize", columns.legacy_angpix())
        picks.stack_angpix_source = columns.table.path
        picks.premultiplied = columns.numbers.get("rlnCtfDataAreCtfPremultiplied")
    return picks


def _find_micrograph_angpix(picks: Picks, columns: Columns, given: Micrographs | None, angpix: float | None) -> None:
    """Extract drops the micrographs' pixel size, so it is sought in turn wherever else it is recorded."""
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
    names, index = picks.micrographs
    rows = micrographs.rows_of(names)
    if with_paths:
        paths = [micrographs.names[row] if row >= 0 else name for name, row in zip(names, rows, strict=True)]
        picks.micrographs = Names(paths, index)
    complete = bool((rows >= 0).all())
    if with_paths and not complete:
        picks.warnings.append(
            f"{micrographs.path} does not list {names[int(rows.argmin())]}, so its values are not used. "
            "Give the micrographs that these particles were picked from as --in_mics."
        )
    if complete and micrographs.angpix is not None:
        picks.micrograph_angpix, picks.micrograph_angpix_source = micrographs.angpix[rows][index], micrographs.path
    if complete and micrographs.ctf is not None and picks.ctf is None:
        picks.ctf = micrographs.ctf[rows][index]
