"""Read and write STAR files. The reader forgives what editors and other programs do; the writer obeys RELION."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from relion_racer.errors import RacerError
from relion_racer.files import writing
from relion_racer.relion.rows import count_rows
from relion_racer.relion.table import Table
from relion_racer.relion.text import SPREADSHEET_ERROR, read_blocks, split_fields

MAX_LABELS = 1000


def read_star(path: str) -> list[Table]:
    """Every table of the file, in order."""
    parser = _Parser(path)
    for first, lines in read_blocks(path):
        place = parser.take_rows(first, lines)
        while place < len(lines):
            try:
                opens_rows = bool(lines[place]) and parser.take(first + place, lines[place])
            except ValueError as error:
                cause = f"{path}, line {first + place}, has {error}"
                raise RacerError(cause, "Correct that line, or restore the file") from None
            place += 1 + (parser.take_rows(first + place + 1, lines[place + 1 :]) if opens_rows else 0)
    return parser.tables


def find_table(tables: Iterable[Table], name: str) -> Table | None:
    """The table of this name."""
    return next((table for table in tables if table.name == name), None)


def job_options(directory: Path) -> dict[str, str]:
    """Those in the job.star of a RELION job; none if it cannot be read."""
    with suppress(RacerError):
        for table in read_star(str(directory / "job.star")):
            names = table.read(names=["rlnJobOptionVariable", "rlnJobOptionValue"])[1]
            if len(names) == 2:
                keys, values = ([column.values[place] for place in column.places] for column in names.values())
                return dict(zip(keys, values, strict=True))
    return {}


def holds_no_rows(tables: Sequence[Table]) -> bool:
    """Whether this is how RELION writes an empty selection: it leaves the empty table out."""
    return bool(tables) and all(table.name in ("optics", "general") or not table.labels for table in tables)


def write_star(path: Path, tables: Iterable[Table]) -> None:
    """Write the tables with LF line ends, and no blank or comment line inside a loop."""
    with writing(path), path.open("wb") as file:
        for table in tables:
            file.writelines(table.text())


class _Parser:
    """Sorts lines into tables. A line that fits nowhere is a ValueError that describes it."""

    def __init__(self, path: str) -> None:
        self.tables: list[Table] = []
        self._path = path
        self._comments: list[bytes] = []
        self._names: set[str] = set()

    def take_rows(self, number: int, lines: list[bytes]) -> int:
        """All at once, as many of the first lines as surely go on with a loop. A lone field could be a keyword."""
        if not self.tables or not (table := self.tables[-1]).is_loop or not table.rows or len(table.labels) < 2:
            return 0
        if count := count_rows(lines, len(table.labels)):
            table.rows += lines[:count]
            table.line_numbers.frombytes(np.arange(number, number + count, dtype=np.uint32).tobytes())
            self._comments = []
        return count

    def take(self, number: int, line: bytes) -> bool:
        """Whether it was the first row of a loop."""
        fields = split_fields(line)
        if not fields:
            if self.tables and self.tables[-1].labels and SPREADSHEET_ERROR.match(line.decode("latin-1")):
                raise ValueError("a spreadsheet's error in place of a value")
            if b"data_" not in line:  # RELION would take such a comment for the start of a block
                self._comments = [*self._comments[-20:], line]
            return False
        first, table = fields[0], self.tables[-1] if self.tables else None
        if len(fields) == 1 and first.startswith(b"data_") and b"/" not in first:
            self._open_block(first)
        elif table is None:
            raise ValueError("text before the first data_ line, so it is not a STAR file")
        elif len(fields) == 1 and first == b"loop_":
            self._fresh_table(table).is_loop = True
        elif table.is_loop and not table.rows and len(fields) == 1 and first.startswith(b"_"):
            self._add_label(table, first)
        elif table.is_loop and len(fields) == len(table.labels) and not first.startswith(b"_rln"):
            table.rows.append(line)
            table.line_numbers.append(number)
        elif len(fields) == 2 and first.startswith(b"_") and (table.rows or not table.is_loop):
            self._add_pair(self._fresh_table(table) if table.is_loop else table, fields, number)
        else:
            raise ValueError(_misfit(table, fields))
        self._comments = []
        return self.tables[-1].is_loop and len(self.tables[-1].rows) == 1

    def _open_block(self, line: bytes) -> None:
        name = line.removeprefix(b"data_").decode("latin-1")
        if name in self._names:
            raise ValueError(f"a second block data_{name}, which RELION would ignore (use its Join star files job)")
        self._names.add(name)
        self.tables.append(Table(name, is_loop=False, heading=[*self._comments, line], path=self._path))

    def _fresh_table(self, table: Table) -> Table:
        if table.labels:
            self.tables.append(Table(table.name, is_loop=False, path=self._path))
        return self.tables[-1]

    def _add_label(self, table: Table, field: bytes) -> None:
        label = field[1:].partition(b"#")[0].decode("latin-1")
        if label in table:
            raise ValueError(f"the label {label} a second time")
        if len(table.labels) == MAX_LABELS:
            raise ValueError(f"a label beyond the limit of {MAX_LABELS:,} in one table")
        table.labels.append(label)

    def _add_pair(self, table: Table, fields: list[bytes], number: int) -> None:
        self._add_label(table, fields[0])
        table.rows = [b" ".join([*table.rows, fields[1]])]
        table.line_numbers.append(number)


def _misfit(table: Table, fields: list[bytes]) -> str:
    if not table.is_loop or not table.labels or fields[0].startswith(b"_rln"):
        return "text that is neither a label with one value nor a row of a loop"
    counts = f"{len(fields)} fields for {len(table.labels)} labels"
    if len(fields) < len(table.labels):
        return f"{counts}: it ends before {table.labels[len(fields)]}"
    return f"{counts}: it goes on after {table.labels[-1]} (a name with spaces needs quotes)"
