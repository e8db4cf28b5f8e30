"""The micrographs STAR file, which holds their pixel size, CTF and paths."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.optics import Columns, refuse_unsupported
from relion_racer.relion.star import holds_no_rows, read_star
from relion_racer.relion.table import Table


def stem(micrograph: str) -> str:
    """The path after the job directory and without its extension, by which RELION pairs files."""
    return os.path.splitext(re.sub(r"^.*?/job\d{3,}/", "", micrograph))[0]


@dataclass(frozen=True)
class Micrographs:
    """The rows of a micrographs file."""

    path: str
    names: list[str]
    angpix: HostArray | None
    ctf: HostArray | None
    tables: list[Table]

    def rows_of(self, names: list[str]) -> HostArray:
        """The row of each name, or -1. A name is matched in full, else by its stem, else by its file name."""
        rows = np.full(len(names), -1)
        spellings: tuple[Callable[[str], str], ...] = (str, stem, lambda name: os.path.basename(stem(name)))
        for spell in spellings:
            ours, theirs = list(map(spell, self.names)), list(map(spell, names))
            repeats = Counter(map(spell, set(self.names))) | Counter(theirs)
            places = {key: row for row, key in enumerate(ours) if repeats[key] == 1}
            rows = np.where(rows < 0, np.array([places.get(key, -1) for key in theirs], int), rows)
        return rows


def read_micrographs(path: str) -> Micrographs:
    """Read a file that Import, Motion correction or CTF estimation wrote."""
    tables = read_star(path)
    refuse_unsupported(tables)
    table = next((table for table in tables if "rlnMicrographName" in table), None)
    if table is None and holds_no_rows(tables):
        return Micrographs(path, [], None, None, tables)
    if table is None or "rlnCoordinateX" in table or "rlnImageName" in table:
        raise RacerError(f"{path} is not a list of micrographs. Give a file such as micrographs_ctf.star as --in_mics")
    columns = Columns(table, tables, (), ["rlnMicrographName"])
    values, index = columns.names["rlnMicrographName"]
    angpix = columns.numbers.get("rlnMicrographPixelSize", columns.legacy_angpix())
    return Micrographs(path, [values[place] for place in index], angpix, columns.ctf(), tables)
