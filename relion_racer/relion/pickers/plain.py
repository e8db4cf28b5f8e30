"""Tables of picks in plain text: lines of numbers, `.box` files, Topaz's tables, and what spreadsheets save."""

from __future__ import annotations

import csv
import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from relion_racer.errors import RacerError
from relion_racer.relion.table import Table
from relion_racer.relion.text import SPREADSHEET_ERROR, as_field, read_lines
from relion_racer.relion.unsupported import FILAMENTS, TOMOGRAPHY, refusal

X, Y, MICROGRAPH, SCORE = "rlnCoordinateX", "rlnCoordinateY", "rlnMicrographName", "rlnAutopickFigureOfMerit"
WIDTH, HEIGHT = "Width", "Height"
"""With these, X and Y are a box's first corner."""

_PLACE = "(?:rln)?(?:coord(?:inate)?s?|pos(?:ition)?|cent(?:er|re|roid))?"
_UNIT = "(?P<unit>px|pix|pixels?|a|å|ang(?:st(?:roms?)?)?|nm|um|frac(?:tion)?)?"
_HEADINGS = {
    X: rf"{_PLACE}x{_PLACE}{_UNIT}|col(?:umn)?|axis1",
    Y: rf"{_PLACE}y{_PLACE}{_UNIT}|row|axis0",
    "z": rf"{_PLACE}z{_PLACE}{_UNIT}",
    MICROGRAPH: r"(?:rln)?(?:image|micrograph|mic|file)(?:name|path|filename)?",
    SCORE: r"score|conf(?:idence)?|prob(?:ability)?|fom|(?:rln)?(?:autopick)?figureofmerit",
    "filament": r"(?:rln)?(?:filament|helix|helicaltube)(?:id)?",
}
_HELICON = re.compile(r"#\s*(helix|segment (length|width|overlap))\b", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_DOTTED_THOUSANDS, _SPACED_THOUSANDS = (
    re.compile(r"[1-9]\d?\.\d{3}"),
    re.compile(r"(?<!\S)([1-9]\d?) (\d{3})(?![^\s.,])"),
)
_TOTAL = re.compile(r"((grand |sub)?totals?|summ?e?|mean|average|count|gesamt|ergebnis|somme):?", re.IGNORECASE)
_NO_VALUE = re.compile(r"[-+]?(nan|inf)|n/?a|<na>|null|none", re.IGNORECASE)


class _Line(NamedTuple):
    number: int
    fields: list[str]


def read_plain(path: str, warnings: list[str], *, is_scaled: bool = False) -> Table:
    """A table with RELION's labels where a column's meaning is known, and with racerColumn<n> elsewhere."""
    lines, comments = _split(path)
    lines = _below_titles(lines)
    heading = lines.pop(0) if lines and not any(map(_is_value, lines[0].fields)) else None
    if heading is None and lines:  # as NumPy and others write it
        heading = next((x for x in comments[::-1] if x.number < lines[0].number and X in map(_meaning, x.fields)), None)
    width = max(len(heading.fields) if heading and X in map(_meaning, heading.fields) else 0, 2)
    width = max(width, len(lines[0].fields) if lines else 0)
    named = _by_heading(path, heading, width, is_scaled)
    places = named or _by_position(path, lines)
    is_guess = not named and not _is_box(path) and (width > 2 or heading is not None)
    guess = f"{path} names no x and y, so columns {places[X] + 1} and {places[Y] + 1} were taken for them" * is_guess
    width = max(width, 1 + max(places.values()))
    if skipped := [x for x in comments if len(x.fields) == width and all(map(_NUMBER.fullmatch, x.fields[-2:]))]:
        warnings.append(f"{path}, line {skipped[0].number}: picks behind a # are left out ({len(skipped):,} in all).")

    _refuse_grouped_digits(path, lines, places, is_scaled)
    _refuse_totals(path, lines, places)
    if SCORE in places and not all(len(x.fields) > places[SCORE] and x.fields[places[SCORE]] for x in lines):
        del places[SCORE]  # RELION would read an empty cell as a score of 0. The column is still carried along
    taken = {place for label, place in places.items() if label != SCORE}
    columns = places | {f"racerColumn{place + 1}": place for place in range(width) if place not in taken}
    table = replace(Table.new("", {}), path=path, labels=list(columns), guess=guess)
    for number, fields in lines:
        if heading and fields == heading.fields:  # files were joined
            continue
        if not max(places.values()) < len(fields) <= width or (not heading and len(fields) < width):
            raise RacerError(
                f"{path}, line {number}, has {len(fields)} fields where {width} belong", "Correct that line"
            )
        fields += [""] * (width - len(fields))
        table.rows.append(b" ".join(as_field(fields[place]) for place in columns.values()))
        table.line_numbers.append(number)
    return table


def _refuse_grouped_digits(path: str, lines: list[_Line], places: dict[str, int], is_scaled: bool) -> None:
    """A spreadsheet may write a thousand as 1.012 or 1 012, which would pass for a fraction or for two numbers."""
    remedy = "Save it without thousands separators"
    for number, fields in lines if WIDTH in places else ():
        joined = _SPACED_THOUSANDS.sub(r"\1\2", " ".join(fields)).split()
        if len(fields) > len(joined) > 3 and joined[2] == joined[3] and fields[2] != fields[3]:  # boxes are square
            raise RacerError(f"{path}, line {number}, seems to have a space within a number", remedy)
    values = [(x.number, value) for x in lines for label in (X, Y) for value in x.fields[places[label] :][:1]]
    grouped = [(number, value) for number, value in values if _DOTTED_THOUSANDS.fullmatch(value)]
    are_whole = all(_DOTTED_THOUSANDS.fullmatch(value) or re.fullmatch(r"-?\d{1,3}|\D*", value) for _, value in values)
    if grouped and are_whole and not (is_scaled and len(grouped) == len(values)):
        cause = f"{path}, line {grouped[0][0]}, has {grouped[0][1]}, where the point may mark thousands"
        raise RacerError(cause, remedy)


def _refuse_totals(path: str, lines: list[_Line], places: dict[str, int]) -> None:
    """A spreadsheet's last row may sum up the others. It is known by its word, or by its sums."""
    if not lines:
        return
    number, fields = lines[-1]
    is_named = any(map(_TOTAL.fullmatch, fields))
    with suppress(ValueError, IndexError):  # such rows are refused later, by their own faults
        columns = [[float(x.fields[places[label]]) for x in lines] for label in (X, Y)]
        is_named |= len(lines) > 3 and all(x[-1] > max(x[:-1]) and abs(sum(x[:-1]) - x[-1]) <= 1 for x in columns)
    if is_named:
        raise RacerError(f"{path}, line {number}, is a row of totals, and no pick", "Remove that row")


def _below_titles(lines: list[_Line]) -> list[_Line]:
    """From the heading on, if only words stand above it."""
    for place, line in enumerate(lines):
        if {X, Y} <= set(map(_meaning, line.fields)):
            return lines[place:]
        if len(line.fields) > 1 and all(map(_is_value, line.fields[:2])):
            break
    return lines


def _split(path: str) -> tuple[list[_Line], list[_Line]]:
    """The rows, and the comments without their #. Empty cells at a row's end are dropped."""
    texts = [(number, os.fsdecode(line)) for number, line in read_lines(path, strip=b"\r\n")]
    texts = [(number, text) for number, text in texts if text.strip(' \t,;"') and not re.fullmatch("sep=.", text)]
    is_comment = {n for n, text in texts if text.lstrip().startswith("#") and not SPREADSHEET_ERROR.match(text.strip())}
    rows = [re.sub('"[^"]*"', "", text) for number, text in texts if number not in is_comment][:50]
    separator = next((mark for mark in ";\t," if rows and _separates(mark, rows)), None)
    lines: tuple[list[_Line], list[_Line]] = [], []
    has_decimal_commas = separator == ";" and any(re.search(r"\d,\d", row) for row in rows)
    for number, text in texts:
        if has_decimal_commas and (grouped := re.search(r"(?<![^;\s\"])\d{1,3}\.\d{3}(?![^;,\s\"])", text)):
            cause = f"{path}, line {number}, has {grouped[0]} among numbers with decimal commas"
            raise RacerError(cause, "Save it without thousands separators")
        if _HELICON.match(text):
            raise refusal(path, FILAMENTS, f"line {number} is helicon's")
        text = text.lstrip("# \t") if number in is_comment else text
        lines[number in is_comment].append(_Line(number, _fields(text, separator)))
    return lines


def _separates(mark: str, rows: list[str]) -> bool:
    """Whether most rows split at this mark into cells, none of which holds several numbers."""
    cells = [row.strip().split(mark) for row in rows]
    spaced = (cell.split() for row in cells for cell in row)
    is_mixed = any(len(words) > 1 and all(map(_NUMBER.fullmatch, words)) for words in spaced)
    return not is_mixed and 2 * sum(len(row) > 1 for row in cells) >= len(rows)


def _fields(text: str, separator: str | None) -> list[str]:
    text = text.replace("\xa0", " ")
    if separator is None or separator not in text:
        fields = [field.strip('"') for field in text.split()]
    else:
        cells = csv.reader([text[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)
        fields = [field.strip() for field in next(cells)]
    while fields and not fields[-1]:
        fields.pop()
    # Beside semicolons a comma is the decimal mark. Anywhere else it could be a thousands' one, and is refused later.
    return [x.replace(",", ".") if separator == ";" and _NUMBER.fullmatch(x) else x for x in fields]


def _is_value(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field) or _NO_VALUE.fullmatch(field) or SPREADSHEET_ERROR.match(field))


def _matches(name: str) -> list[tuple[str, re.Match[str]]]:
    letters = re.sub(r"[\W_]", "", name.lower())
    return [(label, match) for label, pattern in _HEADINGS.items() if (match := re.fullmatch(pattern, letters))]


def _meaning(name: str) -> str | None:
    return next((label for label, _ in _matches(name)), None)


def _by_heading(path: str, heading: _Line | None, width: int, is_scaled: bool) -> dict[str, int]:
    """The place of each column whose name is known; nothing unless X and Y are among them."""
    if heading is None:
        return {}
    meanings = list(map(_meaning, heading.fields))
    for kind, meaning in ((FILAMENTS, "filament"), (TOMOGRAPHY, "z")):
        if meaning in meanings:
            raise refusal(path, kind, f"the column {heading.fields[meanings.index(meaning)]}")
    if X not in meanings and Y not in meanings and width <= max(3, len(heading.fields)):
        return {}
    if meanings.count(X) != 1 or meanings.count(Y) != 1 or len(meanings) != width:
        raise RacerError(
            f"the heading of {path} does not say which columns are x and y", "Name each column, and one so"
        )
    unit = _matches(heading.fields[meanings.index(X)])[0][1]["unit"]
    if unit and not unit.startswith("p") and not is_scaled:
        raise RacerError(
            f"{path} has coordinates in '{unit}', not in pixels", "Give the pixels to one as --coord_scale"
        )
    places = {label: meanings.index(label) for label in (X, Y, MICROGRAPH, SCORE) if label in meanings}
    return places | ({WIDTH: 2, HEIGHT: 3} if _is_box(path) and width > 3 and {places[X], places[Y]} == {0, 1} else {})


def _is_box(path: str) -> bool:
    return path.lower().endswith((".box", ".cbox"))


def _by_position(path: str, lines: list[_Line]) -> dict[str, int]:
    first = lines[0].fields if lines else []
    if _is_box(path):
        if any(line.fields[4:5] in (["-1"], ["-2"]) for line in lines) and not path.lower().endswith(".cbox"):
            raise refusal(path, FILAMENTS, "the marks -1 and -2 of their ends")
        has_score = path.lower().endswith(".cbox") and len(first) > 4
        return {X: 0, Y: 1, WIDTH: 2, HEIGHT: 3} | ({SCORE: 4} if has_score else {})
    if len(first) > 2 and not _is_value(first[0]):  # Topaz's order
        return {X: 1, Y: 2, MICROGRAPH: 0} | ({SCORE: 3} if len(first) == 4 else {})
    return {X: 0, Y: 1}
