"""The particles route: a particles file in, and the same file with new origins out.

An origin is the shift that moves the particle onto the box centre, so it is the negative of our shifts.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.file_names import PARTICLES
from relion_racer.relion.micrographs import Micrographs
from relion_racer.relion.optics import DIRECTION, Columns, refined_in_3d
from relion_racer.relion.pickers.as_picks import picked_names, write_as_picks
from relion_racer.relion.pickers.writing import check_names, pick_outputs
from relion_racer.relion.picks import Picks, whole_pixels
from relion_racer.relion.pixel_sizes import with_pixel_sizes
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import find_table, holds_no_rows, read_star, write_star
from relion_racer.relion.table import Names, Table, places_among
from relion_racer.relion.unsupported import refuse_unsupported

_REWORKED = re.compile(r"(^|/)(Polish|Subtract)/|shiny|subtracted")
_OF_A_PARTICLE = re.compile("rln(Origin[XY]|Angle|NormCorrection|LogLikeliContribution)")
_COORDINATE, _ORIGIN_ANGST, _ORIGIN_PX = "rlnCoordinate{}", "rlnOrigin{}Angst", "rlnOrigin{}"


class ParticlesFile:
    """A particles file of any RELION version."""

    def __init__(
        self, path: str, micrographs: Micrographs | None = None, angpix: float | None = None, scale: float | None = None
    ) -> None:
        if Path(path).name.startswith("coords_suffix"):
            raise RacerError(f"{path} stands for picks, where particles were expected", "Give it as --in_coords")
        if path.lower().endswith(".par"):
            raise RacerError(
                f"{path} is a cisTEM or Frealign table", "In cisTEM, export the refinement package to RELION"
            )
        self._tables, self._is_scaled = read_star(path), scale is not None
        refuse_unsupported(self._tables)
        self._table = table = _particles_table(path, self._tables)
        self.optics = find_table(self._tables, "optics")
        in_pixels = self.optics is None and _ORIGIN_ANGST.format("X") not in table
        self._origin = _ORIGIN_PX if in_pixels else _ORIGIN_ANGST
        numbers = [pattern.format(axis) for pattern in (_COORDINATE, self._origin) for axis in "XY"]
        columns = Columns(table, self._tables, [*numbers, *DIRECTION], ["rlnMicrographName"])
        picks, origins = _picks(columns, scale), columns.pair(self._origin)
        picks, listed = micrographs.added_to(picks) if micrographs else (picks, None)
        has_origins = origins is not None and bool(origins.any())
        picks = with_pixel_sizes(picks, angpix, listed, columns, need_unit=in_pixels and has_origins)
        self._as_picks = bool(len(picks)) and picks.stacks is None
        warnings = []
        try:
            check_names(path, picked_names(picks) if self._as_picks else [])
        except RacerError as error:
            self._as_picks, warnings = False, [f"No pick files are written, since {error}."]
        is_listed = self._as_picks and micrographs and set(micrographs.names) >= set(picked_names(picks))
        self.listed = micrographs if is_listed else None
        if self.listed is not None and picks.micrographs is not None:
            rows = places_among(self.listed.names, picks.micrographs.values)[picks.micrographs.places]
            picks = replace(picks, optics_rows=self.listed.optics_rows[rows])
        starts_angst = (
            -origins * self._origin_unit_angst(picks) if origins is not None and has_origins else picks.starts_angst
        )
        self.picks = replace(picks, starts_angst=starts_angst, warnings=(*picks.warnings, *warnings))

    def _origin_unit_angst(self, picks: Picks) -> HostArray | float:
        if self._origin == _ORIGIN_ANGST or not len(picks):
            return 1.0
        if (angpix := _pixel_angst(picks)) is not None:
            return angpix
        cause = f"{self._table.path} has origins in pixels but no pixel size"
        raise RacerError(cause, "Set --angpix, or give --in_mics")

    @property
    def has_own_defocus(self) -> bool:
        """Whether it differs between the particles of one micrograph."""
        micrographs, ctf = self.picks.micrographs, self.picks.ctf
        if micrographs is None or ctf is None:
            return False
        return len(np.unique(micrographs.places + 1j * ctf["defocus_u_angst"])) > len(np.unique(micrographs.places))

    def files(self) -> list[str]:
        """A particles file rests on no pick files."""
        return []

    def outputs(self) -> list[Path]:
        """The particles file and, if there is no stack, pick files."""
        return [Path(PARTICLES), *(pick_outputs(picked_names(self.picks)) if self._as_picks else ())]

    def identities(self) -> Table:
        """Its image's name or, without a stack, its place."""
        labels = ("rlnImageName",) if self.picks.stacks else ("rlnMicrographName", "rlnCoordinateX", "rlnCoordinateY")
        others, own = set(self._table.labels) - set(labels), tuple(x for x in labels if x in self._table)
        return replace(self._table.without(others), leading=own, is_loop=True)

    def as_particles(self) -> tuple[Table | None, Table]:
        """They are particles already."""
        return self.listed.optics if self.listed else self.optics, self._table.changed(_columns(self._scaled))

    @property
    def _scaled(self) -> dict[str, HostArray]:
        coordinates_px = self.picks.coordinates_px
        return {_COORDINATE: coordinates_px} if self._is_scaled and coordinates_px is not None else {}

    def centred(self, shifts_angst: HostArray, keep: HostArray) -> Table:
        """The kept rows with new origins, in each unit that they had."""
        picks, origins_angst = self.picks, -(self.picks.starts_angst + shifts_angst)
        pairs = {self._origin: np.nan_to_num(origins_angst / self._origin_unit_angst(picks))}
        if _ORIGIN_PX.format("X") in self._table and (angpix := _pixel_angst(picks)) is not None:
            pairs[_ORIGIN_PX] = np.nan_to_num(origins_angst / angpix)
        return self._rows(keep, _columns(pairs | self._scaled))

    def write(self, staging: Staging, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write the kept rows with new origins and, if there is no stack, as picks."""
        self._write(staging.new / PARTICLES, self.centred(shifts_angst, keep), keep)
        if self._as_picks:
            write_as_picks(staging, self._table, self.picks, shifts_angst, keep, self.listed)

    def write_rejected(self, path: Path, rejected: HostArray) -> None:
        """Write these rows as they came, in a particles file of their own."""
        self._write(path, self._rows(rejected, {}), rejected)

    def _rows(self, keep: HostArray, changes: dict[str, HostArray]) -> Table:
        particles = self._table.subset(keep, changes)
        if self.optics is None:  # RELION refuses an old file that claims a new version
            particles.heading = particles.heading[-1:]
        else:  # beside an optics table, it reads any other name as an empty table
            particles.heading = [*particles.heading[:-1], b"data_particles"]
        return particles

    def _write(self, path: Path, particles: Table, keep: HostArray) -> None:
        """A table that is paired with the particles by position alone, as a body's is, loses the same rows."""

        def in_step(table: Table) -> Table:
            is_paired = len(table) == len(keep) and any(map(_OF_A_PARTICLE.match, table.labels))
            return table.subset(keep) if is_paired else table

        write_star(path, (particles if table is self._table else in_step(table) for table in self._tables))


def _columns(pairs: dict[str, HostArray]) -> dict[str, HostArray]:
    return {name.format(axis): pair[:, "YX".index(axis)] for name, pair in pairs.items() for axis in "XY"}


def _pixel_angst(picks: Picks) -> HostArray | None:
    """Origins in pixels count those of the stack, or of the micrograph if there is no stack."""
    sizes = [size.angpix[:, None] for size in (picks.stack_size, picks.micrograph_size) if size is not None]
    return np.where(np.isfinite(sizes[0]), sizes[0], sizes[-1]) if sizes else None


def _particles_table(path: str, tables: list[Table]) -> Table:
    found = [t for t in tables if "rlnImageName" in t or ("rlnMicrographName" in t and "rlnCoordinateX" in t)]
    named = [table for table in found if table.name == "particles"]
    if len(named) == 1 or (len(found) == 1 and find_table(tables, "particles") is None):
        return (named or found)[0]
    if found:
        raise RacerError(f"{path} leaves open which table holds the particles", "Name that one, alone, data_particles")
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
    raise RacerError(f"{path} {kind}", "--in_parts expects a particles file, such as an Extract job's particles.star")


def _picks(columns: Columns, scale: float | None) -> Picks:
    table, coordinates_px = columns.table, columns.pair(_COORDINATE)
    picks = Picks(
        np.zeros((len(table), 2)),
        columns.names.get("rlnMicrographName"),
        None if coordinates_px is None else whole_pixels(table.path, coordinates_px, scale),
        ctf=columns.ctf(),
        optics_rows=columns.optics_rows,
        original_angpix=columns.original_angpix,
        has_angles=refined_in_3d(columns.numbers, len(table)),
    )
    if "rlnImageName" in columns.names:
        (files, index), numbers = columns.names["rlnImageName"], columns.numbers["rlnImageName"]
        if (bad := np.flatnonzero((numbers != np.trunc(numbers)) | (numbers < -1))).size:
            raise table.refusal(int(bad[0]), "rlnImageName", "which is not number@file", "Correct that row")
        picks = replace(
            picks,
            stacks=Names([re.sub(r":mrcs?$", "", file) for file in files], index),
            image_numbers=numbers.astype(np.int32),
            premultiplied=columns.numbers.get("rlnCtfDataAreCtfPremultiplied"),
            box_px=columns.numbers.get("rlnImageSize"),
            is_reworked="rlnImageOriginalName" in table or any(map(_REWORKED.search, files)),
        )
    return replace(picks, copies=_copies(picks) if np.any(picks.has_angles) else None)


def _copies(picks: Picks) -> HostArray | None:
    """Refined rows that share an image or, with no stack, a place."""
    if picks.stacks is not None and picks.image_numbers is not None:
        keys = picks.stacks.places.astype(np.int64) << 32 | picks.image_numbers.astype(np.uint32)
    elif picks.micrographs is not None and picks.coordinates_px is not None:
        keys = picks.micrographs.places.astype(np.int64) * 2**32 + (picks.coordinates_px @ [2**16, 1]).astype(np.int64)
    else:
        return None
    keys = np.where(np.asarray(picks.has_angles), keys, -(2**62) + np.arange(len(keys)))
    distinct, groups = np.unique(keys, return_inverse=True)
    return groups if len(distinct) < len(keys) else None
