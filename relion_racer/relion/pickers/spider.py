"""SPIDER's documents. Each row is a key, a count, and that many values; comments begin with a semicolon."""

from __future__ import annotations

import re
from array import array
from dataclasses import replace
from itertools import islice, pairwise

from relion_racer.errors import RacerError
from relion_racer.relion.pickers.plain import X, Y
from relion_racer.relion.table import Table
from relion_racer.relion.text import read_lines

_PROBED_LINES = 50
_AXIS = rb"%s([-_ ]?(COORD\w*|POS\w*|CENT\w*))?"


def _is_a_row(fields: list[bytes]) -> bool:
    return len(fields) > 3 and fields[0].isdigit() and fields[1] == b"%d" % (len(fields) - 2)


def is_spider(path: str) -> bool:
    """By its name, or since most rows count their own values. A table that begins with x and y does not."""
    lines = [line for _, line in islice(read_lines(path), _PROBED_LINES) if line]
    rows = [line.split() for line in lines if not line.startswith(b";")]
    has_evidence = len(rows) > 1 or len(rows) < len(lines)
    return path.lower().endswith(".spi") or (has_evidence and 2 * sum(map(_is_a_row, rows)) > len(rows))


def read_spider(path: str) -> Table:
    """The table of picks."""
    numbers, rows, headings = array("I"), list[list[bytes]](), []
    for number, line in read_lines(path):
        if line.startswith(b";"):
            headings.append(line.lstrip(b";/ \t").upper())
        elif fields := line.split():
            if not _is_a_row(fields) or len(fields) != len(rows[0] if rows else fields) or set(line) & set(b"\"'#"):
                raise RacerError(f"{path}, line {number}, is not a row of this SPIDER document", "Correct that line")
            numbers.append(number)
            rows.append(fields)
    values = [row[2:] for row in rows]
    named = (0, 1) if not rows or len(values[0]) == 2 else None
    named = next(filter(None, (_named_columns(heading, len(rows[0]) - 2) for heading in headings if rows)), named)
    x, y = named or _beside_the_numbers(path, values, [row[0] for row in rows])
    guess = (
        "" if named else f"{path} names no X and Y, so its values in columns {x + 1} and {y + 1} were taken for them"
    )
    picks = [b"%s %s" % (row[x], row[y]) for row in values]
    return replace(Table.new("", {}), path=path, labels=[X, Y], rows=picks, line_numbers=numbers, guess=guess)


def _named_columns(heading: bytes, count: int) -> tuple[int, int] | None:
    """Where a heading has X and Y among `count` values. A name may hold a space, and the key may have one too."""
    for names in (re.split(rb"\s{2,}|\t", heading), heading.split()):
        names = names[len(names) > count and names[0] == b"KEY" :]
        x, y = ([n for n, name in enumerate(names) if re.fullmatch(_AXIS % axis, name)] for axis in (b"X", b"Y"))
        if len(x) == len(y) == 1 and (len(names) == count or {*x, *y} == {0, 1}):
            return x[0], y[0]
    return None


def _beside_the_numbers(path: str, values: list[list[bytes]], keys: list[bytes]) -> tuple[int, int]:
    """WEB puts the particle's number before x and y, and SPIDER's own procedures put it after them."""
    is_before, is_after = (_counts_particles([row[column] for row in values], keys) for column in (0, 2))
    if is_before == is_after:
        cause = f"{path} is a SPIDER document that does not show which columns are x and y"
        raise RacerError(cause, "Name each in a heading, or keep only those two values")
    return int(is_before), 1 + is_before


def _counts_particles(column: list[bytes], keys: list[bytes]) -> bool:
    try:
        numbers = list(map(float, column))
    except ValueError:
        return False
    return numbers == list(map(float, keys)) or (len(numbers) > 2 and all(b - a == 1 for a, b in pairwise(numbers)))
