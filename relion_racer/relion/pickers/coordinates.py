"""The picks route: picks for the micrographs of a micrographs file in, and a pick file for each out."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.micrographs import Micrographs
from relion_racer.relion.pickers import writing
from relion_racer.relion.pickers.finding import find_picks
from relion_racer.relion.pickers.formats import PickReader
from relion_racer.relion.pickers.plain import MICROGRAPH, X, Y
from relion_racer.relion.picks import Picks, whole_pixels
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Names, Table
from relion_racer.relion.text import as_field

_NUMBERS = (X, Y, *writing.ORIGINS, *writing.PRIORS, "rlnAngleTilt")


class _PickFile(NamedTuple):
    micrograph: str
    table: Table
    rows: slice
    """Its place among all the picks."""


class PickFiles:
    """The picks of the micrographs in a micrographs file, in that file's order."""

    def __init__(self, path: str, micrographs: Micrographs, angpix: float | None, scale: float | None = None) -> None:
        found = find_picks(path, micrographs, PickReader(is_scaled=scale is not None))
        self._micrographs = micrographs
        self._files: list[_PickFile] = []
        numbers, count = [np.zeros((0, len(_NUMBERS)))], 0
        for row, table in sorted(found.tables.items()):
            values, _ = table.read(_NUMBERS)
            numbers.append(np.stack([values.get(label, np.zeros(len(table))) for label in _NUMBERS], axis=1))
            self._files.append(_PickFile(micrographs.names[row], table, slice(count, count := count + len(table))))
        self._names = [file.micrograph for file in self._files]
        coordinates, origins, self._priors, tilts = np.split(np.concatenate(numbers), [2, 4, 6], axis=1)

        each = np.repeat(np.array(sorted(found.tables), int), [len(file.table) for file in self._files])
        names, index = np.unique(np.array(micrographs.names, object), return_inverse=True)
        coordinates_px = whole_pixels(path, coordinates[:, ::-1], scale)
        self.picks = picks = Picks(-origins[:, ::-1], Names(list(names), index[each]), coordinates_px)
        picks.ctf = None if micrographs.ctf is None else micrographs.ctf[each]
        picks.original_angpix, picks.has_angles, picks.notes = (
            micrographs.original_angpix,
            bool(tilts.any()),
            found.notes,
        )
        picks.warnings = found.warnings + writing.check_names(micrographs.path, self._names)
        if angpix is not None:
            picks.micrograph_angpix, picks.micrograph_angpix_source = np.full(count, angpix), "--angpix"
        elif micrographs.angpix is not None:
            picks.micrograph_angpix, picks.micrograph_angpix_source = micrographs.angpix[each], micrographs.path

    def files(self) -> list[str]:
        """The pick files."""
        return list(dict.fromkeys(file.table.path for file in self._files))

    def outputs(self, directory: Path) -> list[Path]:
        """The indices and the pick files."""
        return writing.pick_outputs(directory, self._names)

    def write(self, directory: Path, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write the pick files, and the indices to them."""
        moved = writing.moved_columns(self.picks, shifts_angst, self._priors)
        for name, table, rows in self._files:
            own = {label: column[rows] for label, column in moved.items()}
            writing.write_pick_file(writing.pick_file(directory, name), table, keep[rows], own)
        writing.write_indices(directory, self._names, self._micrographs)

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
