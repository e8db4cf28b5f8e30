"""Make the tables that a next job reads fit for RELION, from the sizes and the names that this job has resolved.

The user's own table stays as it is. RELION often cannot use that, or uses it wrongly without a word.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.micrographs import inside_name
from relion_racer.relion.next_optics import GROUP, MICROGRAPH_ANGPIX, OF_A_GROUP, OF_A_STACK, PREMULTIPLIED, fit_groups
from relion_racer.relion.optics import CTF_LABELS, MICROSCOPE
from relion_racer.relion.picks import Input, Picks, PixelSize
from relion_racer.relion.table import Names, Table, places_among
from relion_racer.relion.text import as_field, as_fields

SCORE = "rlnParticleFigureOfMerit"
"""A label that RELION's Subset selection can cut on, and that no picker fills."""
_MICROGRAPH, HALF = "rlnMicrographName", "rlnRandomSubset"
_ORIGIN_PRIOR = re.compile("rlnOrigin[XY]Prior")  # no job moves it with the box, so it would pull that off centre again
_ANY_PRIOR = re.compile("rln.*Prior")  # a local search would be centred on those, and never leave them


class Particles(NamedTuple):
    """A particles file."""

    optics: Table
    table: Table
    is_repaired: bool
    """Whether it differs from the user's own table in more than the origins."""


class Extracted(NamedTuple):
    """New boxes, one for each pick."""

    stacks: Names
    numbers: HostArray
    """(n,) in its stack, counted from 1; 0 if it has none."""
    coordinates_px: HostArray
    box_px: int
    side_px: int
    """After rescaling."""
    float16: bool


class NextInput:
    """Picks whose `starts_angst` lead to their centres, in (n,) boxes of these sides, and their rows.

    RELION pairs micrographs with particles by the names of their optics groups, so both files get the same groups.
    """

    def __init__(self, source: Input, picks: Picks, boxes_px: HostArray, changes: Mapping[str, HostArray]) -> None:
        self._picks, self._listed, self._origins_angst = picks, source.listed, -picks.starts_angst
        self._optics, self._table = source.as_particles()
        self._groups, self._table = fit_groups(self._optics, self._table, picks, boxes_px), self._table.changed(changes)

    @staticmethod
    def of(source: Input, shifts_angst: HostArray, boxes_px: HostArray) -> NextInput:
        """In the boxes that they have or, without a stack, will get."""
        return NextInput(
            source, replace(source.picks, starts_angst=source.picks.starts_angst + shifts_angst), boxes_px, {}
        )

    @staticmethod
    def of_new_boxes(source: Input, shifts_angst: HostArray, boxes: Extracted) -> NextInput:
        """Their origins keep the part of each shift that is under a pixel."""
        picks, coordinates_px = source.picks, boxes.coordinates_px
        angpix = picks.micrograph_size.angpix if picks.micrograph_size else np.ones(len(picks))
        left_angst = picks.places_angst + picks.starts_angst + shifts_angst - coordinates_px * angpix[:, None]
        size = PixelSize(angpix * boxes.box_px / boxes.side_px, "")
        changes = {"rlnCoordinateX": coordinates_px[:, 1], "rlnCoordinateY": coordinates_px[:, 0]}
        changes["rlnImageName"] = _image_names(boxes.numbers, boxes.stacks)
        picks = replace(picks, starts_angst=left_angst, stacks=None, stack_size=size)
        return NextInput(source, picks, np.full(len(picks), boxes.side_px), changes)

    def particles(self, rows: HostArray, columns: Mapping[str, HostArray], *, for_extraction: bool) -> Particles:
        """Those where `rows` is true, with their new origins and these further (n,) columns."""
        picks, table, groups = self._picks, self._table, self._groups
        changes = {**_micrograph_names(picks), **_stack_names(picks), **columns}
        changes |= _ctf_columns(picks) if "rlnDefocusU" not in table else {}
        dropped = list(filter((_ANY_PRIOR if "rlnAngleRot" in columns else _ORIGIN_PRIOR).match, table.labels))
        dropped += [HALF] * lacks_two_halves(table, rows)
        if groups.is_new:
            changes[GROUP] = groups.numbers[groups.places]
            dropped += [*OF_A_GROUP, "rlnOriginX", "rlnOriginY"]
        optics = groups.of(rows)
        if for_extraction and picks.is_premultiplied:
            optics = optics.changed({PREMULTIPLIED: np.zeros(len(optics), int)})  # 3.1 would pass the mark on
        is_repaired = bool(changes or dropped or optics.changes or len(optics) != len(self._optics or ()))
        changes |= {"rlnOriginXAngst": self._origins_angst[:, 1], "rlnOriginYAngst": self._origins_angst[:, 0]}
        return Particles(optics, table.subset(rows, changes).without(dropped).named("particles"), is_repaired)

    def micrographs(self, rows: HostArray, is_readable: HostArray, shares: HostArray | None) -> list[Table]:
        """The micrographs file for extracting these rows. Extract stops at a micrograph that it cannot read.

        `is_readable` and `shares`, which become the score, have a value for each of the picks' micrograph names.
        """
        picks, groups, listed = self._picks, self._groups, self._listed
        if listed is not None and not rows.any():
            return listed.tables
        rows = rows | (not rows.any())
        assert picks.micrographs is not None
        (names, places), is_used = picks.micrographs, np.bincount(groups.places[rows], minlength=len(groups.first)) > 0
        first = np.full(len(names) + 1, -1)  # each name's first pick, by choice a kept one; the last stands for none
        first[places[::-1]] = np.arange(len(places))[::-1]
        first[places[rows][::-1]] = np.flatnonzero(rows)[::-1]
        if listed is None:
            own, without_picks = np.arange(len(names)), np.full(len(names), -1)
            table = Table.of_arrays("", {_MICROGRAPH: own} | {x: y[first[own]] for x, y in _ctf_columns(picks).items()})
        else:
            assert picks.optics_rows is not None
            own, table = places_among(names, listed.names), listed.table.without(OF_A_GROUP)
            without_picks = places_among(picks.optics_rows[groups.first].tolist(), listed.optics_rows.tolist())
        in_group = np.where(first[own] < 0, without_picks, groups.places[first[own]])
        changes = {_MICROGRAPH: as_fields(map(inside_name, listed.names if listed else names))}
        changes |= {GROUP: groups.numbers[in_group]} | ({} if shares is None else {SCORE: np.append(shares, 0)[own]})
        # A group without particles would stay in Extract's output, and might then set the box of the 3D reference.
        is_listed = (in_group >= 0) & is_used[in_group] & np.append(is_readable, True)[own]
        optics = groups.optics.subset(is_used, {MICROGRAPH_ANGPIX: groups.micrograph_angpix}).without(OF_A_STACK)
        return [optics, table.subset(is_listed, changes).named("micrographs")]


def _micrograph_names(picks: Picks) -> dict[str, HostArray]:
    """RELION finds no particle on a micrograph of another name, and reports no error."""
    if picks.micrographs is None:
        return {}
    names = list(map(inside_name, picks.micrographs.values))
    is_same = names == picks.micrographs.values and not picks.is_renamed
    return {} if is_same else {_MICROGRAPH: as_fields(names)[picks.micrographs.places]}


def _stack_names(picks: Picks) -> dict[str, HostArray]:
    """RELION reads no stack named .mrc unless it is told that it is one."""
    if picks.stacks is None or picks.image_numbers is None or all(x.endswith(".mrcs") for x in picks.stacks.values):
        return {}
    files = [name if name.endswith(".mrcs") else f"{name}:mrcs" for name in picks.stacks.values]
    return {"rlnImageName": _image_names(np.abs(picks.image_numbers), Names(files, picks.stacks.places))}


def _image_names(numbers: HostArray, stacks: Names) -> HostArray:
    """The place -1 stands for none."""
    forms = [as_field(f"%06d@{name.replace('%', '%%')}") for name in (*stacks.values, "")]
    names = [forms[place] % number for number, place in zip(numbers.tolist(), stacks.places.tolist(), strict=True)]
    return np.array(names, object)


def _ctf_columns(picks: Picks) -> dict[str, HostArray]:
    if picks.ctf is None:
        return {}
    return {label: picks.ctf[name] for name, (label, _) in CTF_LABELS.items() if name not in MICROSCOPE}


def lacks_two_halves(table: Table, rows: HostArray) -> bool:
    """Auto-refine stops at an empty half-set and at rows in neither. Without the column, it draws its own."""
    if HALF not in table:
        return False
    values, places = table.read(names=[HALF])[1][HALF]
    return {values[place].partition(".")[0] for place in np.unique(places[rows])} != {"1", "2"}
