"""Find the picks of each micrograph, and account for all those that belong to none."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from relion_racer.errors import RacerError
from relion_racer.relion.micrographs import Micrographs, stem
from relion_racer.relion.pickers.formats import PickReader
from relion_racer.relion.pickers.plain import MICROGRAPH, X
from relion_racer.relion.picks import Guess
from relion_racer.relion.table import Names, Table
from relion_racer.relion.text import read_lines
from relion_racer.relion.unsupported import refuse_start_end_picks
from relion_racer.wording import counted, some_of

_FILE = "rlnMicrographCoordinates"


@dataclass
class Found:
    """The table of picks for each row of the micrographs file that has one."""

    tables: dict[int, Table] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    """Pick files that a list names, and that are not there."""
    absent: dict[str, str] = field(default_factory=dict)
    """By their micrographs, the files that a suffix leads to and that are not there. They may not be picked yet."""
    guesses: tuple[Guess, ...] = ()
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find_picks(path: str, micrographs: Micrographs, reader: PickReader) -> Found:
    """`path` is a coords_suffix file, a list of pick files, or one table for all the micrographs or the only one."""
    refuse_start_end_picks(path)
    found = (_by_suffix if "coords_suffix" in os.path.basename(path) else _in_file)(path, micrographs, reader)
    if micrographs.names and not found.tables and not found.missing:
        found.warnings.append(
            f"{path} leads to no pick file for any micrograph of {micrographs.path}. "
            "Give the micrographs that were picked as --in_mics."
        )
    found.notes += reader.notes[:1]
    if reader.warnings:
        more = f" The same goes for {counted(len(reader.warnings) - 1, 'other file')}." if reader.warnings[1:] else ""
        found.warnings.append(reader.warnings[0] + more)
    return found


def _by_suffix(path: str, micrographs: Micrographs, reader: PickReader) -> Found:
    next(read_lines(path))  # it must exist, though only its name counts
    directory, suffix = os.path.dirname(path) or ".", os.path.basename(path).partition("coords_suffix")[2]
    files = [f"{directory}/{stem(name)}{suffix}" for name in micrographs.names]
    found = Found({row: reader.picks(file) for row, file in enumerate(files) if os.path.lexists(file)})
    found.absent = {micrographs.names[row]: file for row, file in enumerate(files) if row not in found.tables}
    if absent := list(found.absent.values()):
        found.notes.append(f"{counted(len(absent), 'micrograph')} had no pick file. Sought: {some_of(absent)}.")
    # In the project's own directory, files of that suffix may be anything.
    folders = {Path(file).parent for file in files} if directory == "." else {Path(x[0]) for x in os.walk(directory)}
    others = {file for folder in folders for file in folder.glob("*") if suffix and file.name.endswith(suffix)}
    unlisted = sorted(others - {Path(file) for file in (*files, path)})
    _count_unlisted(found, micrographs, [(str(file), _count(str(file))) for file in unlisted])
    return found


def _in_file(path: str, micrographs: Micrographs, reader: PickReader) -> Found:
    tables = reader.tables(path)
    for table in tables:
        names = table.read(names=[MICROGRAPH, _FILE])[1]
        if len(names) == 2:
            return _in_list(table, names, micrographs, reader)
        if X in table and MICROGRAPH in names and "rlnImageName" not in table:
            return _in_one_table(table, names[MICROGRAPH], micrographs)
        if X in table and not names and len(table):
            rows = micrographs.match([path]).rows if len(micrographs.names) > 1 else np.arange(len(micrographs.names))
            if len(rows) and rows[0] >= 0:
                return Found({int(rows[0]): table})
            raise RacerError(
                f"{path} holds picks, but does not say on which micrograph",
                "Import such files with RELION and give its coords_suffix file, or add a column image_name",
            )
    if not any(table.rows for table in tables):  # RELION leaves an empty table out
        return Found()
    raise RacerError(
        f"{path} is neither a coords_suffix file nor a list of pick files",
        "Give a picking job's output as --in_coords, or particles as --in_parts",
    )


def _in_list(table: Table, columns: dict[str, Names], micrographs: Micrographs, reader: PickReader) -> Found:
    names, files = columns[MICROGRAPH], columns[_FILE]
    if len(names.values) < len(table):
        repeated = int(np.flatnonzero(np.bincount(names.places)[names.places] > 1)[1])
        raise table.refusal(repeated, MICROGRAPH, "which is listed twice", "Keep one pick file for it")
    match = micrographs.match(names.values, by_stem=True)
    entries = [
        (names.values[name], int(match.rows[name]), files.values[file])
        for name, file in zip(names.places, files.places, strict=True)
    ]
    found = Found({row: reader.picks(file) for _, row, file in entries if row >= 0 and os.path.lexists(file)})
    found.notes, found.guesses = list(match.notes), match.guesses
    found.missing = [file for _, row, file in entries if row >= 0 and row not in found.tables]
    if found.missing:
        found.warnings.append(f"Skipped the pick files that cannot be found: {some_of(found.missing)}.")
    _count_unlisted(found, micrographs, [(name, _count(file)) for name, row, file in entries if row < 0])
    return found


def _in_one_table(table: Table, names: Names, micrographs: Micrographs) -> Found:
    match, counts = (
        micrographs.match(names.values, by_stem=True),
        np.bincount(names.places, minlength=len(names.values)),
    )
    table = table.relabelled({label: label for label in table.labels if label != MICROGRAPH})
    parts = np.split(np.argsort(names.places, kind="stable"), np.cumsum(counts)[:-1])
    found = Found({int(row): table.take(part) for row, part in zip(match.rows, parts, strict=False) if row >= 0})
    found.notes, found.guesses = list(match.notes), match.guesses
    _count_unlisted(found, micrographs, [(names.values[n], int(counts[n])) for n in np.flatnonzero(match.rows < 0)])
    return found


def _count(path: str) -> int:
    with suppress(RacerError):
        return len(PickReader(is_scaled=True).picks(path))
    return 0


def _count_unlisted(found: Found, micrographs: Micrographs, counts: Iterable[tuple[str, int]]) -> None:
    if left_out := {name: count for name, count in counts if count}:
        if micrographs.names and not found.tables and not found.missing:
            raise RacerError(
                f"no picks match a micrograph of {micrographs.path}: there are picks for {next(iter(left_out))}, "
                f"and it lists {micrographs.names[0]}",
                "Give the micrographs that were picked as --in_mics, or rename one side",
            )
        found.notes.append(
            f"Left out {counted(sum(left_out.values()), 'pick')} of {counted(len(left_out), 'micrograph')} that "
            f"{micrographs.path} does not list, as after a selection: {some_of(list(left_out))}."
        )
