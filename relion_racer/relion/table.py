"""A STAR table whose rows stay text. Only the fields that change are ever rewritten."""

from __future__ import annotations

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress, count
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.rows import Column, fields_of, rewritten, usual_values
from relion_racer.relion.text import as_field, field_text, split_fields

_CHUNK_ROWS = 4096  # their text stays in the processor's cache
_LARGEST_NUMBER = 1e9
_USUAL_IMAGE_NAMES = re.compile(rb"""(\d+@[^@ "'][^@ ]*( |$))+""")


class Names(NamedTuple):
    """A column of text, as its distinct values and each row's place among them."""

    values: list[str]
    places: HostArray


def places_among(values: Sequence[object], wanted: Iterable[object]) -> HostArray:
    """The first place of each of the `wanted` among the `values`, or -1."""
    places = {value: place for place, value in reversed(list(enumerate(values)))}
    return np.array([places.get(value, -1) for value in wanted], int)


@dataclass
class Table:
    """One loop, or one list of labels and values, which counts as a table of one row."""

    name: str
    labels: list[str] = field(default_factory=list)
    rows: list[bytes] = field(default_factory=list)
    is_loop: bool = True
    heading: list[bytes] = field(default_factory=list)
    """The lines that open its block. A block's second table has none."""
    path: str = ""
    line_numbers: array[int] = field(default_factory=lambda: array("I"))
    changes: Mapping[str, HostArray] = field(default_factory=dict)
    """Columns that replace or follow the others when the table is written."""
    dropped: tuple[str, ...] = ()
    """Columns that are left out when it is written."""
    leading: tuple[str, ...] = ()
    """Columns that are written before all others."""
    guess: str = ""
    """Which columns were taken for x and y, if the file does not say."""

    @staticmethod
    def new(name: str, columns: Mapping[str, Sequence[object]], *, is_loop: bool = True) -> Table:
        """A table of the job's own."""
        rows = [b" ".join(map(as_field, row)) for row in zip(*columns.values(), strict=True)]
        return Table(name, list(columns), rows, is_loop, [b"# version 30001", b"data_" + name.encode()])

    @staticmethod
    def of_arrays(name: str, columns: Mapping[str, HostArray]) -> Table:
        """A long table of numbers and finished fields."""
        return replace(Table.new(name, {}), rows=[b""] * len(next(iter(columns.values()))), changes=columns)

    def __contains__(self, label: str) -> bool:
        return label in self.labels

    def __len__(self) -> int:
        return len(self.rows)

    def refusal(self, row: int, label: str, problem: str, remedy: str) -> RacerError:
        """An error that names the line, the label and its value."""
        value = field_text(split_fields(self.rows[row])[self.labels.index(label)])[:80]
        return RacerError(f"{self.path}, line {self.line_numbers[row]}: {label} is '{value}', {problem}", remedy)

    def _spans(self) -> Iterator[slice]:
        return (slice(start, start + _CHUNK_ROWS) for start in range(0, len(self), _CHUNK_ROWS))

    def read(
        self, numbers: Iterable[str] = (), names: Iterable[str] = (), images: str = ""
    ) -> tuple[dict[str, HostArray], dict[str, Names]]:
        """Those of these columns that exist, in one pass.

        The column `images`, of the form number@file, is returned both as a number (-1 if there is none) and a name.
        """
        numbers, names = ([x for x in labels if x in self] for labels in ([*numbers, images], [*names, images]))
        values = {label: np.empty(len(self)) for label in numbers}
        indices = {label: np.empty(len(self), np.int32) for label in names}
        seen: dict[str, dict[bytes, int]] = {label: defaultdict(count().__next__) for label in names}
        width, places = len(self.labels), {label: place for place, label in enumerate(self.labels)}
        wanted = [places[x] for x in values], [places[x] for x in indices], places.get(images, -1)
        for span in self._spans() if values or indices else ():
            rows, unread, runs = self.rows[span], list(values), np.arange(len(self.rows[span]))
            if found := usual_values(rows, width, *wanted):  # only the first row of each run of names is then split
                for label, column in zip(values, found[0], strict=True):
                    values[label][span] = column
                rows, unread, runs = [rows[row] for row in np.flatnonzero(found[1]).tolist()], [], found[1].cumsum() - 1
            fields = fields_of(rows)
            for label in dict.fromkeys([*unread, *indices]):
                digits = texts = fields[places[label] :: width]
                if label == images:
                    digits, texts = _split_image_names(texts)
                if label in unread:
                    values[label][span] = self._numbers(digits, label, span.start)
                if label in indices:
                    indices[label][span] = np.take(list(map(seen[label].__getitem__, texts)), runs)
        return values, {label: _distinct(list(seen[label]), indices[label]) for label in names}

    def _numbers(self, fields: list[bytes], label: str, first_row: int) -> HostArray:
        if fields.count(fields[0]) == len(fields):  # as most CTF columns are within a micrograph
            fields = fields[:1]
        try:
            if b"_" in b"".join(fields):  # Python would read 1_0 as 10
                raise ValueError
            numbers = np.fromiter(map(float, fields), float, len(fields))
        except ValueError:
            numbers = np.array([_number_or_nan(field_text(text)) for text in fields])
        usable = np.abs(numbers) < _LARGEST_NUMBER
        if not usable[bad := int(usable.argmin())]:
            remedy = "Use a decimal point" if b"," in fields[bad] else "Correct or remove that row"
            raise self.refusal(first_row + bad, label, "which is not a usable number", remedy)
        return numbers

    def changed(self, columns: Mapping[str, HostArray]) -> Table:
        """With these columns set."""
        return replace(self, changes={**self.changes, **columns})

    def without(self, labels: Iterable[str]) -> Table:
        """With these columns left out."""
        return replace(self, dropped=(*self.dropped, *labels))

    def named(self, name: str) -> Table:
        """As a block of this name."""
        return replace(self, name=name, heading=Table.new(name, {}).heading)

    def subset(self, keep: HostArray, changes: Mapping[str, HostArray] | None = None) -> Table:
        """The rows where `keep` is true, with these columns set."""
        if keep.all():
            return self.changed(changes or {})
        kept = {label: column[keep] for label, column in {**self.changes, **(changes or {})}.items()}
        return replace(self, rows=list(compress(self.rows, keep.tolist())), changes=kept)

    def take(self, rows: HostArray) -> Table:
        """These rows, which still know their lines."""
        numbers = array("I", np.asarray(self.line_numbers)[rows].tobytes())
        return replace(self, rows=list(map(self.rows.__getitem__, rows.tolist())), line_numbers=numbers)

    def relabelled(self, labels: Mapping[str, str], values: Mapping[str, HostArray] | None = None) -> Table:
        """An unnamed table of these columns alone, under their new labels. Some may get new `values`."""
        columns: dict[str, Column] = {**{old: self.labels.index(old) for old in labels}, **(values or {})}
        rows = list(chain.from_iterable(map(bytes.splitlines, self._rewritten(list(columns.values())))))
        return replace(self, name="", heading=Table.new("", {}).heading, labels=list(labels.values()), rows=rows)

    def text(self) -> Iterator[bytes]:
        """The table as RELION reads it, in pieces."""
        labels = [
            label for label in dict.fromkeys([*self.leading, *self.labels, *self.changes]) if label not in self.dropped
        ]
        spelled = [b"_" + label.encode("latin-1") for label in labels]
        yield b"".join(b"\n" + line + b"\n" for line in self.heading) + b"\n"
        lines = self._rewritten([self.changes[x] if x in self.changes else self.labels.index(x) for x in labels])
        if self.is_loop:
            yield b"loop_\n" + b"".join(b"%s #%d\n" % (label, n) for n, label in enumerate(spelled, 1))
            yield from lines
        else:
            yield from (b"%s %s\n" % pair for line in lines for pair in zip(spelled, split_fields(line), strict=True))
        yield b"\n"

    def _rewritten(self, columns: Sequence[Column]) -> Iterator[bytes]:
        for span in self._spans():
            yield rewritten(self.rows[span], len(self.labels), [x if isinstance(x, int) else x[span] for x in columns])


def _split_image_names(names: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    text = b" ".join(names)
    if _USUAL_IMAGE_NAMES.fullmatch(text):
        parts = text.replace(b"@", b" ").split()
        return parts[::2], parts[1::2]
    numbers, files = zip(*map(_split_image_name, names), strict=True)
    return list(numbers), list(files)


def _split_image_name(name: bytes) -> tuple[bytes, bytes]:
    quote = name[:1] if name[0] in b"\"'" else b""
    number, at, file = name[len(quote) :].partition(b"@")
    return (number, quote + file) if at and b"/" not in number else (b"-1", name)


def _number_or_nan(text: str) -> float:
    try:
        return float(text) if "_" not in text and text.isascii() else np.nan
    except ValueError:
        return np.nan


def _distinct(fields: list[bytes], index: HostArray) -> Names:
    """Sorted, so that nothing later depends on the order of the rows. Quoted and bare spellings are one name."""
    texts = list(map(field_text, fields))
    places = {text: place for place, text in enumerate(sorted(set(texts)))}
    return Names(list(places), np.array([places[text] for text in texts], np.int32)[index])
