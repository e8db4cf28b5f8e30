"""The micrographs STAR file, which holds their pixel size, CTF and paths."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.relion.optics import Columns
from relion_racer.relion.picks import Guess, Picks, PixelSize
from relion_racer.relion.star import find_table, holds_no_rows, read_star
from relion_racer.relion.table import Names, Table
from relion_racer.relion.unsupported import refuse_unsupported
from relion_racer.wording import counted, some_of

_EXTENSION = re.compile(
    r"(\.(mrcs?|tiff?|png|jpe?g|star|txt|csv|tsv|c?box|coords?|pos|xmd|spi)|_info\.json)$", re.IGNORECASE
)
_CRYOSPARC = re.compile(r"^(\d{15,}_)+|_(patch|rigid)_aligned(_doseweighted)?$")
_SAME_DEFOCUS = 0.25  # two fits of one micrograph, even a tilted one, differ by less


def stem(micrograph: str) -> str:
    """The path after the job directory and without its extension, by which RELION pairs files."""
    return os.path.splitext(_after_job(micrograph))[0]


def inside_name(micrograph: str) -> str:
    """A name by which Extract writes inside its own job. Through a `..`, it would overwrite an earlier job's stack."""
    if ".." not in _after_job(micrograph).split("/"):
        return micrograph
    return os.path.join(os.path.realpath(os.path.dirname(micrograph)), os.path.basename(micrograph))


def are_told_apart(names: Sequence[str]) -> bool:
    """Whether re-extraction does so. It gives a micrograph every particle whose name holds its path after the job."""
    names = list(map(inside_name, names))
    ends = Counter(map(_after_job, names))
    lengths = set(map(len, ends))
    return all(sum(ends[name[-length:]] for length in lengths if length <= len(name)) == 1 for name in names)


def _after_job(path: str) -> str:
    return re.sub(r"^.*?/job\d{3,}/", "", path)


def _bare_name(path: str) -> str:
    return _EXTENSION.sub("", re.split(r"[/\\]", path)[-1])


class Match(NamedTuple):
    """Where some names are in a micrographs file."""

    rows: HostArray
    """-1 for those that are not."""
    notes: tuple[str, ...] = ()
    guesses: tuple[Guess, ...] = ()


@dataclass(frozen=True)
class Micrographs:
    """The rows of a micrographs file."""

    path: str
    names: list[str]
    angpix: HostArray | None
    ctf: HostArray | None
    tables: list[Table]
    original_angpix: float | None = None
    optics_rows: HostArray = field(default_factory=lambda: np.zeros(0, int))

    @property
    def table(self) -> Table:
        """The one that lists them."""
        return next(table for table in self.tables if "rlnMicrographName" in table)

    @property
    def optics(self) -> Table | None:
        """Files from before RELION 3.1 have none."""
        return find_table(self.tables, "optics")

    def match(self, names: Sequence[str], defocus_angst: HostArray | None = None, *, by_stem: bool = False) -> Match:
        """By path; with `by_stem` also as RELION pairs picks; and by name alone where nothing speaks against it.

        Against it speak a second micrograph of that name; another defocus; and a file of that very path, or other
        images in its folder, unless these are picks that were all made on such copies.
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
        if by_stem and (by_path < 0).all():
            wrong = []
        if guessed.size and defocus_angst is not None and self.ctf is not None:
            gaps = np.abs(self.ctf["defocus_u_angst"][rows[guessed]] - defocus_angst[guessed])
            wrong += list(guessed[gaps > _SAME_DEFOCUS * np.abs(defocus_angst[guessed])])
        rows[wrong] = -1
        if not (guessed := np.flatnonzero(rows != by_path)).size:
            return Match(rows)
        example = f"{names[guessed[0]]} to {self.names[rows[guessed[0]]]}"
        what = f"{counted(len(guessed), 'micrograph')} by name alone, such as {example}"
        own = frozenset(self.names[row] for row in rows[guessed])
        guess = Guess(f"{self.path} matches {what}", "Give the micrographs that were picked as --in_mics", own)
        return Match(rows, (f"Matched {what}.",), (guess,))

    def match_particles(self, picks: Picks) -> Match:
        """The micrographs that these particles name."""
        if picks.micrographs is None:
            return Match(np.zeros(0, int))
        (names, index), defocus_angst = picks.micrographs, None
        if picks.ctf is not None:
            defocus_angst = np.bincount(index, picks.ctf["defocus_u_angst"]) / np.bincount(index)
        return self.match(names, defocus_angst)

    def pixel_size(self, rows: HostArray, picks: Picks) -> PixelSize | None:
        """Of particles whose micrographs are at these rows, if all are."""
        if self.angpix is None or picks.micrographs is None or (rows < 0).any():
            return None
        return PixelSize(self.angpix[rows][picks.micrographs.places], self.path)

    def added_to(self, picks: Picks) -> tuple[Picks, PixelSize | None]:
        """The particles with its paths and, as far as it covers them all, its CTF; and its pixel size."""
        if picks.micrographs is None or not self.names:
            return picks, None
        (names, index), (rows, notes, guesses) = picks.micrographs, self.match_particles(picks)
        unlisted, ctf = [name for name, row in zip(names, rows, strict=True) if row < 0], picks.ctf
        warning = (
            f"{self.path} does not list {some_of(unlisted)}, so its values are not used. "
            "Give the micrographs that these particles were picked from as --in_mics."
        )
        return replace(
            picks,
            micrographs=Names([self.names[x] if x >= 0 else name for name, x in zip(names, rows, strict=True)], index),
            ctf=self.ctf[rows][index] if ctf is None and self.ctf is not None and not unlisted else ctf,
            original_angpix=picks.original_angpix or self.original_angpix,
            is_renamed=any(x >= 0 and self.names[x] != name for name, x in zip(names, rows, strict=True)),
            notes=notes,
            guesses=guesses,
            warnings=(warning,) * bool(unlisted),
        ), self.pixel_size(rows, picks)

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
    if "rlnOpticsGroup" in table and find_table(tables, "optics") is None:
        raise RacerError(f"{path} names optics groups but has lost data_optics, so RELION rejects it", "Restore that")
    columns = Columns(table, tables, (), ["rlnMicrographName"])
    values, index = columns.names["rlnMicrographName"]
    angpix = columns.numbers.get("rlnMicrographPixelSize", columns.legacy_angpix())
    return Micrographs(
        path,
        [values[place] for place in index],
        angpix,
        columns.ctf(),
        tables,
        columns.original_angpix,
        columns.optics_rows,
    )
