"""The picks route: picks for the micrographs of a micrographs file in, and a pick file for each out."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.micrographs import Micrographs
from relion_racer.relion.optics import DIRECTION, refined_in_3d
from relion_racer.relion.pickers import writing
from relion_racer.relion.pickers.finding import find_picks
from relion_racer.relion.pickers.formats import PickReader
from relion_racer.relion.pickers.plain import MICROGRAPH, X, Y
from relion_racer.relion.picks import Guess, Picks, PixelSize, whole_pixels
from relion_racer.relion.pixel_sizes import with_pixel_sizes
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Names, Table
from relion_racer.relion.text import as_field, as_fields

_DEFOCUS = ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle")
_CARRIED = ("rlnAnglePsi", "rlnAutopickFigureOfMerit")
_NUMBERS = (X, Y, *writing.ORIGINS, *writing.PRIORS, *DIRECTION, *_DEFOCUS, *_CARRIED)


class _PickFile(NamedTuple):
    micrograph: str
    table: Table
    rows: slice
    """Its place among all the picks."""


class PickFiles:
    """The picks of the micrographs in a micrographs file, in that file's order."""

    def __init__(self, path: str, micrographs: Micrographs, angpix: float | None, scale: float | None = None) -> None:
        found = find_picks(path, micrographs, PickReader(is_scaled=scale is not None))
        self.listed: Micrographs | None = micrographs
        self._micrographs, self.missing, self.absent = micrographs, found.missing, found.absent
        self._files: list[_PickFile] = []
        numbers, count = [np.zeros((0, len(_NUMBERS)))], 0
        for row, table in sorted(found.tables.items()):
            values, _ = table.read(_NUMBERS)
            numbers.append(np.stack([values.get(label, np.zeros(len(table))) for label in _NUMBERS], axis=1))
            self._files.append(_PickFile(micrographs.names[row], table, slice(count, count := count + len(table))))
        self._names = [file.micrograph for file in self._files]
        writing.check_names(micrographs.path, self._names)
        coordinates, origins, self._priors, angles, self._defocus, carried = np.split(
            np.concatenate(numbers), [2, 4, 6, 8, 11], axis=1
        )
        own = zip((*DIRECTION, *_CARRIED), (*angles.T, *carried.T), strict=True)
        self._own_columns = {label: column for label, column in own if column.any()}

        each = np.repeat(np.array(sorted(found.tables), int), [len(file.table) for file in self._files])
        names, index = np.unique(np.array(micrographs.names, object), return_inverse=True)
        guessed = {file.micrograph: file.table.guess for file in self._files if file.table.guess}
        remedy = "Name the columns x and y in a heading, or keep only those two"
        picks = Picks(
            -origins[:, ::-1],
            Names(list(names), index[each]),
            whole_pixels(path, coordinates[:, ::-1], scale),
            ctf=None if micrographs.ctf is None else micrographs.ctf[each],
            optics_rows=micrographs.optics_rows[each],
            original_angpix=micrographs.original_angpix,
            has_angles=refined_in_3d(dict(zip(DIRECTION, angles.T, strict=True)), count),
            guesses=(*found.guesses, *(Guess(x, remedy, frozenset(guessed)) for x in [*guessed.values()][:1])),
            warnings=tuple(found.warnings),
            notes=tuple(found.notes),
        )
        listed = None if micrographs.angpix is None else PixelSize(micrographs.angpix[each], micrographs.path)
        self.picks, self._each, self._coordinates = with_pixel_sizes(picks, angpix, listed), each, coordinates

    @property
    def has_own_defocus(self) -> bool:
        """Whether every pick has one, and those of a micrograph differ."""
        differs = any(np.ptp(self._defocus[file.rows, 0]) for file in self._files if len(file.table))
        return differs and bool(self._defocus[:, 0].all()) and self.picks.ctf is not None

    def identities(self) -> Table:
        """Its micrograph, and its coordinates there."""
        names = as_fields(self._micrographs.names)[self._each]
        return Table.of_arrays("", {MICROGRAPH: names, X: self._coordinates[:, 0], Y: self._coordinates[:, 1]})

    def as_particles(self) -> tuple[Table | None, Table]:
        """With their micrographs' columns, and their own defocus, angles and picker's score."""
        assert self.picks.coordinates_px is not None
        rows = self._micrographs.table.take(self._each) if len(self._each) else Table("particles")
        changes = {X: self.picks.coordinates_px[:, 1], Y: self.picks.coordinates_px[:, 0], **self._own_columns}
        if self.has_own_defocus:
            changes |= {label: column for label, column in zip(_DEFOCUS, self._defocus.T, strict=True) if column.any()}
        return self._micrographs.optics, rows.changed(changes)

    def files(self) -> list[str]:
        """The pick files."""
        return list(dict.fromkeys(file.table.path for file in self._files))

    def outputs(self) -> list[Path]:
        """The indices and the pick files."""
        return writing.pick_outputs(self._names)

    def write(self, staging: Staging, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write the pick files, and the indices to them."""
        moved = writing.moved_columns(self.picks, shifts_angst, self._priors)
        for name, table, rows in self._files:
            own = {label: column[rows] for label, column in moved.items()}
            writing.write_pick_file(staging.new / writing.pick_file(name), table, keep[rows], own)
        writing.write_indices(staging, self._names, self._micrographs)

    def write_rejected(self, path: Path, rejected: HostArray) -> None:
        """Write these picks with their micrographs' names: one table, unless the pick files differ in their columns."""
        layouts: dict[tuple[str, ...], list[bytes]] = defaultdict(list)
        for file in self._files:
            labels, prefix = (
                ((), b"") if MICROGRAPH in file.table else ((MICROGRAPH,), as_field(file.micrograph) + b" ")
            )
            if rows := file.table.subset(rejected[file.rows]).rows:
                layouts[(*labels, *file.table.labels)] += [prefix + row for row in rows]
        tables = [
            replace(Table.new(f"particles_{number}" if number > 1 else "particles", {}), labels=list(labels), rows=rows)
            for number, (labels, rows) in enumerate((layouts or {(MICROGRAPH, X, Y): []}).items(), 1)
        ]
        write_star(path, tables)
