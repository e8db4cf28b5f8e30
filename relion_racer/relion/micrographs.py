"""The micrographs STAR file, which holds their pixel size, CTF and paths."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.optics import Columns
from relion_racer.relion.star import holds_no_rows, read_star
from relion_racer.relion.table import Table
from relion_racer.relion.unsupported import refuse_unsupported
from relion_racer.wording import counted

_EXTENSION = re.compile(
    r"(\.(mrcs?|tiff?|png|jpe?g|star|txt|csv|tsv|c?box|coords?|pos|xmd|spi)|_info\.json)$", re.IGNORECASE
)
_CRYOSPARC = re.compile(r"^(\d{15,}_)+|_(patch|rigid)_aligned(_doseweighted)?$")
_SAME_DEFOCUS = 0.25  # two fits of one micrograph, even a tilted one, differ by less


def stem(micrograph: str) -> str:
    """The path after the job directory and without its extension, by which RELION pairs files."""
    return os.path.splitext(_after_job(micrograph))[0]


def _after_job(path: str) -> str:
    return re.sub(r"^.*?/job\d{3,}/", "", path)


def _bare_name(path: str) -> str:
    return _EXTENSION.sub("", re.split(r"[/\\]", path)[-1])


class Match(NamedTuple):
    """Where some names are in a micrographs file."""

    rows: HostArray
    """-1 for those that are not."""
    notes: list[str]


@dataclass(frozen=True)
class Micrographs:
    """The rows of a micrographs file."""

    path: str
    names: list[str]
    angpix: HostArray | None
    ctf: HostArray | None
    tables: list[Table]
    original_angpix: float | None = None

    def match(self, names: Sequence[str], defocus_angst: HostArray | None = None, *, by_stem: bool = False) -> Match:
        """By path; with `by_stem` also as RELION pairs picks; and by name alone where nothing speaks against it.

        Against it speak a file of that very path, or other images in its folder; a second micrograph of that name;
        and another defocus.
        """
        paths: list[Callable[[str], str]] = [os.path.normpath, os.path.realpath, *([stem] if by_stem else [])]
        rows = np.full(len(names), -1)
        for spell in paths:
            rows = self._with(spell, names, rows) if (rows < 0).any() else rows
        by_path = rows
        for spell in (stem, _bare_name, lambda name: _CRYOSPARC.sub("", _bare_name(name))):
            rows = self._with(spell, names, rows) if (rows < 0).any() else rows

        guessed = np.flatnonzero(rows != by_path)
        folders = {os.path.dirname(name) for name in names if guessed.size and _is_image(name)} - {""}
        wrong = [n for n in guessed.tolist() if _is_image(names[n]) or os.path.dirname(names[n]) in folders]
        if guessed.size and defocus_angst is not None and self.ctf is not None:
            gaps = np.abs(self.ctf["defocus_u_angst"][rows[guessed]] - defocus_angst[guessed])
            wrong += list(guessed[gaps > _SAME_DEFOCUS * np.abs(defocus_angst[guessed])])
        rows[wrong] = -1
        if not (guessed := np.flatnonzero(rows != by_path)).size:
            return Match(rows, [])
        example = f"{names[guessed[0]]} to {self.names[rows[guessed[0]]]}"
        return Match(rows, [f"Matched {counted(len(guessed), 'micrograph')} by name alone, such as {example}."])

    def _with(self, spell: Callable[[str], str], names: Sequence[str], rows: HostArray) -> HostArray:
        """`rows`, with those names added that one row and no other name spells the same."""
        ours, theirs = list(map(spell, self.names)), list(map(spell, names))
        repeats, taken = Counter(map(spell, set(self.names))) | Counter(theirs), set(rows.tolist())
        places = {key: row for row, key in enumerate(ours) if repeats[key] == 1 and row not in taken}
        return np.where(rows < 0, np.array([places.get(key, -1) for key in theirs], int), rows)


def _is_image(name: str) -> bool:
    return name.lower().endswith((".mrc", ".mrcs")) and os.path.exists(name)


def read_micrographs(path: str) -> Micrographs:
    """Read a file that Import, Motion correction or CTF estimation wrote."""
    tables = read_star(path)
    refuse_unsupported(tables)
    table = next((table for table in tables if "rlnMicrographName" in table), None)
    if table is None and holds_no_rows(tables):
        return Micrographs(path, [], None, None, tables)
    if table is None or "rlnCoordinateX" in table or "rlnImageName" in table:
        raise RacerError(
            f"{path} is not a list of micrographs", "Give a file such as micrographs_ctf.star as --in_mics"
        )
    columns = Columns(table, tables, (), ["rlnMicrographName"])
    values, index = columns.names["rlnMicrographName"]
    angpix = columns.numbers.get("rlnMicrographPixelSize", columns.legacy_angpix())
    return Micrographs(path, [values[place] for place in index], angpix, columns.ctf(), tables, columns.original_angpix)
