"""The picks route: a pick file for each micrograph, in RELION's suffix form or its list form."""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.files import atomically
from relion_racer.relion.micrographs import Micrographs, stem
from relion_racer.relion.optics import refuse_unsupported
from relion_racer.relion.picks import Picks
from relion_racer.relion.pipeline import COORDINATES, COORDINATES_LIST, MICROGRAPHS
from relion_racer.relion.star import read_star, write_star
from relion_racer.relion.table import Names, Table
from relion_racer.relion.text import as_field, read_lines

_XY = ["rlnCoordinateX", "rlnCoordinateY"]
_ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]
_PRIORS = ["rlnOriginXPriorAngst", "rlnOriginYPriorAngst"]


class _PickFile(NamedTuple):
    micrograph: str
    table: Table
    rows: slice
    """Its place among all the picks."""

    def output(self, directory: Path) -> Path:
        # Extract joins the two names as text. A name that climbs out of the directory is kept inside it.
        parts = ["__" if part == ".." else part for part in f"{stem(self.micrograph)}_racer.star".split("/")]
        return directory.joinpath(*parts)


class PickFiles:
    """The picks of the micrographs in a micrographs file, in that file's order."""

    def __init__(self, path: str, micrographs: Micrographs, angpix: float | None) -> None:
        self._micrographs = micrographs
        self._files: list[_PickFile] = []
        rows, numbers, count = [], [], 0
        for row, file in sorted(_locate(path, micrographs).items()):
            table = _read_pick_file(file)
            values, _ = table.read([*_XY, *_ORIGINS, *_PRIORS])
            numbers.append(np.stack([values.get(x, np.zeros(len(table))) for x in [*_XY, *_ORIGINS, *_PRIORS]], axis=1))
            self._files.append(_PickFile(micrographs.names[row], table, slice(count, count := count + len(table))))
            rows.append(row)
        self._refuse_shared_outputs()
        coordinates, origins, self._priors = np.split(np.concatenate([np.zeros((0, 6)), *numbers]), 3, axis=1)

        each = np.repeat(np.array(rows, int), [len(file.table) for file in self._files])
        names, index = np.unique(np.array(micrographs.names, object), return_inverse=True)
        self.picks = picks = Picks(-origins[:, ::-1], Names(list(names), index[each]), np.trunc(coordinates[:, ::-1]))
        picks.ctf = None if micrographs.ctf is None else micrographs.ctf[each]
        if angpix is not None:
            picks.micrograph_angpix, picks.micrograph_angpix_source = np.full(count, angpix), "--angpix"
        elif micrographs.angpix is not None:
            picks.micrograph_angpix, picks.micrograph_angpix_source = micrographs.angpix[each], micrographs.path
        if micrographs.names and not self._files:
            picks.warnings.append(
                f"{path} leads to no pick file for any micrograph of {micrographs.path}. "
                "Give the micrographs that were picked as --in_mics."
            )
        if any(".." in stem(file.micrograph).split("/") for file in self._files):
            picks.warnings.append(
                f"Micrograph names hold '..', so Extract finds the new picks only through {COORDINATES_LIST}. "
                "With RELION 3.1, link the micrographs into the project."
            )

    def _refuse_shared_outputs(self) -> None:
        owners: dict[Path, _PickFile] = {}
        for file in self._files:
            if (other := owners.setdefault(file.output(Path()), file)) is not file:
                raise RacerError(
                    f"{self._micrographs.path} lists both {other.micrograph} and {file.micrograph}, "
                    "which would share one pick file. Remove or rename one of them"
                )

    def files(self) -> list[str]:
        """The pick files."""
        return [file.table.path for file in self._files]

    def outputs(self, directory: Path) -> list[Path]:
        """The suffix file, the list, the micrographs file and the pick files."""
        indices = [directory / name for name in (COORDINATES, COORDINATES_LIST, MICROGRAPHS)]
        return indices + [file.output(directory) for file in self._files]

    def write(self, directory: Path, shifts_angst: HostArray, keep: HostArray) -> None:
        """Write whole-pixel coordinates, since Extract ignores their fractions, and both forms of index to them."""
        picks = self.picks
        assert picks.coordinates_px is not None
        angpix = 1.0 if picks.micrograph_angpix is None else picks.micrograph_angpix[:, None]
        moves_px = np.nan_to_num(np.round((picks.starts_angst + shifts_angst) / angpix))
        moved = dict(zip(_XY, (picks.coordinates_px + moves_px).T[::-1], strict=True))
        moved |= dict.fromkeys(_ORIGINS, np.zeros(len(picks)))  # they are now part of the coordinates
        moved |= dict(zip(_PRIORS, (self._priors + (moves_px * angpix)[:, ::-1]).T, strict=True))
        for file in self._files:
            changes = {label: column[file.rows] for label, column in moved.items() if label in file.table}
            write_star(file.output(directory), [file.table.subset(keep[file.rows], changes)])
        listing = {
            "rlnMicrographName": [file.micrograph for file in self._files],
            "rlnMicrographCoordinates": [str(file.output(directory)) for file in self._files],
        }
        write_star(directory / COORDINATES_LIST, [Table.new("coordinate_files", listing)])
        # The input may have grown by the time Extract runs, and a 3.1 Schedule cannot mix inside and outside inputs.
        write_star(directory / MICROGRAPHS, self._micrographs.tables)
        with atomically(directory / COORDINATES) as partial:
            partial.write_bytes(os.fsencode(self._micrographs.path) + b"\n")

    def write_rejected(self, path: Path, rejected: HostArray) -> None:
        """Write these picks with their micrographs' names: one table, unless the pick files differ in their columns."""
        layouts: dict[tuple[str, ...], list[bytes]] = defaultdict(list)
        for file in self._files:
            named = "rlnMicrographName" in file.table
            labels, prefix = ((), b"") if named else (("rlnMicrographName",), as_field(file.micrograph) + b" ")
            if rows := file.table.subset(rejected[file.rows]).rows:
                layouts[(*labels, *file.table.labels)] += [prefix + row for row in rows]
        tables = [
            replace(Table.new(f"particles_{number}" if number > 1 else "particles", {}), labels=list(labels), rows=rows)
            for number, (labels, rows) in enumerate((layouts or {("rlnMicrographName", *_XY): []}).items(), 1)
        ]
        write_star(path, tables)


def _locate(path: str, micrographs: Micrographs) -> dict[int, str]:
    """The pick file of each row of `micrographs` that has one."""
    directory, name = os.path.split(path)
    if "coords_suffix" in name:
        next(read_lines(path))  # it must exist, though only its name counts
        suffix = name.partition("coords_suffix")[2]
        files = {row: f"{directory or '.'}/{stem(mic)}{suffix}" for row, mic in enumerate(micrographs.names)}
    else:
        files = _listed_files(path, micrographs)
    return {row: file for row, file in files.items() if os.path.lexists(file)}


def _listed_files(path: str, micrographs: Micrographs) -> dict[int, str]:
    tables = read_star(path) if _is_star(path) else [_read_pick_file(path)]
    for table in tables:
        _, columns = table.read(names=["rlnMicrographName", "rlnMicrographCoordinates"])
        if len(columns) == 2:
            names, files = columns.values()
            if len(names.values) < len(table):
                repeated = int(np.flatnonzero(np.bincount(names.places)[names.places] > 1)[1])
                raise table.refusal(repeated, "rlnMicrographName", "which is listed twice. Keep one pick file for it")
            rows = micrographs.rows_of(names.values)[names.places]
            return {int(row): files.values[file] for row, file in zip(rows, files.places, strict=True) if row >= 0}
        if _XY[0] in table and not columns and len(micrographs.names) == 1:
            return {0: path}
    if not any(table.rows for table in tables):  # RELION leaves an empty table out
        return {}
    raise RacerError(
        f"{path} is neither a coords_suffix file nor a list of pick files. "
        "Give a picking job's output as --in_coords, or particles as --in_parts"
    )


def _is_star(path: str) -> bool:
    first = next((line for _, line in read_lines(path) if line and not line.startswith(b"#")), b"")
    return first.startswith(b"data_") or path.lower().endswith(".star")


def _read_pick_file(path: str) -> Table:
    tables = read_star(path) if _is_star(path) else [_read_plain(path)]
    refuse_unsupported(tables)
    found = [table for table in tables if all(label in table for label in _XY)]
    if len(found) > 1 or (not found and any(table.rows for table in tables)):
        raise RacerError(
            f"{path} must hold one table with rlnCoordinateX and rlnCoordinateY. Pick that micrograph again"
        )
    return found[0] if found else replace(Table.new("", {label: [] for label in _XY}), path=path)


def _read_plain(path: str) -> Table:
    """Lines of "x y", or a .box file's corners and sizes. A first line of words is a heading."""
    is_box = path.lower().endswith(".box")
    table = replace(Table.new("", {}), path=path)
    lines = [(number, line.split()) for number, line in read_lines(path) if line and not line.startswith(b"#")]
    if lines and all(field[:1].isalpha() and field.lower() not in (b"nan", b"inf") for field in lines[0][1]):
        del lines[0]
    least = 4 if is_box else 2
    width = max(least, len(lines[0][1]) if lines else 0)
    table.labels = [*_XY, *(f"racerColumn{number}" for number in range(3, width + 1))]
    for number, fields in lines:
        if len(fields) != width:
            raise RacerError(f"{path}, line {number}, has {len(fields)} fields where {width} belong. Correct that line")
        table.rows.append(b" ".join(as_field(os.fsdecode(field)) for field in fields))
        table.line_numbers.append(number)
    if is_box:
        x, y, box_width, box_height = table.read(table.labels[:4])[0].values()
        centres = zip((x + box_width // 2).tolist(), (y + box_height // 2).tolist(), table.rows, strict=True)
        table.rows = [b" ".join([as_field(x), as_field(y), *row.split()[4:]]) for x, y, row in centres]
        del table.labels[2:4]
    return table
