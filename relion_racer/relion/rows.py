"""Count, read and rewrite the rows of a loop: by rows.c where they are usual, and else field by field."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, takewhile

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.compiled.library import Library, Record, library
from relion_racer.relion.text import is_plain, split_fields

Column = int | HostArray
"""A place among a row's own fields; or numbers or finished fields, one for each row."""

_FIELD, _DECIMAL, _WHOLE, _TEXT = range(4)  # as rows.c numbers them
_NUMBER_BYTES = len("-1000000000.000000")


def fields_of(rows: Sequence[bytes]) -> list[bytes]:
    """In one flat list: a list for each row would cost five times as much."""
    text = b" ".join(rows)
    return text.split() if is_plain(text) else list(chain.from_iterable(map(split_fields, rows)))


def count_rows(lines: Sequence[bytes], width: int) -> int:
    """How many of the first lines are surely rows of so many fields."""
    if core := library():
        return int(core.functions.count_rows(_lines(_text(lines), len(lines), width)))
    return sum(1 for _ in takewhile(lambda x: is_plain(x) and x[:1] != b"_" and len(x.split()) == width, lines))


def usual_values(
    rows: Sequence[bytes], width: int, numbers: Sequence[int], names: Sequence[int], image: int
) -> tuple[HostArray, HostArray] | None:
    """The (places, rows) numbers, and which rows have other names than the last; None unless the core reads them all.

    The field at the place `image`, unless that is -1, is both a number and a name.
    """
    if not (core := library()) or not all(0 <= place < width for place in (*numbers, *names)) or image >= width:
        return None
    found, is_new = np.empty((len(numbers), len(rows))), np.empty(len(rows), np.uint8)
    reading = Record(
        "Reading",
        number_count=len(numbers),
        name_count=len(names),
        image_place=image,
        number_places=np.array(numbers, np.int32),
        name_places=np.array(names, np.int32),
        numbers=found,
        is_new=is_new,
    )
    return (found, is_new > 0) if core.functions.read_rows(_lines(_text(rows), len(rows), width), reading) else None


def rewritten(rows: Sequence[bytes], width: int, columns: Sequence[Column]) -> bytes:
    """A line of these columns for each row."""
    core = library()
    return (core and _compiled(core, rows, width, columns)) or _by_fields(rows, width, columns)


def _by_fields(rows: Sequence[bytes], width: int, columns: Sequence[Column]) -> bytes:
    fields = fields_of(rows)
    texts = (fields[column::width] if isinstance(column, int) else _as_fields(column) for column in columns)
    return b"\n".join(map(b" ".join, zip(*texts, strict=True))) + b"\n"


def _as_fields(column: HostArray) -> list[bytes]:
    if column.dtype.kind == "f":
        return [b"%.6f" % number for number in (column.astype(float).round(6) + 0.0).tolist()]  # no negative zero
    return [b"%d" % number for number in column.tolist()] if column.dtype.kind in "iu" else list(column.tolist())


def _compiled(core: Library, rows: Sequence[bytes], width: int, columns: Sequence[Column]) -> bytes | None:
    kinds, numbers, texts = list[tuple[int, int]](), list[HostArray](), list[bytes]()
    for column in columns:
        if isinstance(column, int):
            if not 0 <= column < width or (_FIELD, column) in kinds:
                raise TypeError("the columns do not fit the rows")
            kinds.append((_FIELD, column))
        elif column.dtype.kind in "fiu":
            kinds.append((_DECIMAL if column.dtype.kind == "f" else _WHOLE, len(numbers)))
            numbers.append(column)
        else:
            kinds.append((_TEXT, len(texts)))
            texts.append(_text(column.tolist()))
    text = _text(rows)
    most_bytes = len(text) + sum(map(len, texts)) + len(rows) * (len(columns) + _NUMBER_BYTES * len(numbers))
    if most_bytes >= 2**31 or any(x.count(b"\n") != len(rows) or b"\0" in x for x in texts):
        return None
    writing = Record(
        "Writing",
        column_count=len(columns),
        columns=np.array(kinds, np.int32),
        numbers=np.array(numbers, float).reshape(len(numbers), len(rows)),
        texts=np.frombuffer(b"".join(texts), np.uint8),
        text_starts=np.cumsum([0, *map(len, texts)], dtype=np.int64),
        written=(written := np.empty(most_bytes, np.uint8)),
    )
    length = core.functions.write_rows(_lines(text, len(rows), width), writing)
    return written[:length].tobytes() if length >= 0 else None


def _text(lines: Sequence[bytes]) -> bytes:
    return b"\n".join([*lines, b""])


def _lines(text: bytes, count: int, width: int) -> Record:
    return Record("Lines", text=np.frombuffer(text, np.uint8), count=count, width=width)
