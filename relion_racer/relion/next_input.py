"""Make the tables that a next job reads fit for RELION, from the sizes and the names that this job has resolved.

The user's own table stays as it is. RELION often cannot use that, or uses it wrongly without a word.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.micrographs import inside_name
from relion_racer.relion.next_optics import GROUP, MICROGRAPH_ANGPIX, OF_A_GROUP, OF_A_STACK, PREMULTIPLIED, fit_groups
from relion_racer.relion.optics import CTF_LABELS, MICROSCOPE
from relion_racer.relion.picks import Input, Picks
from relion_racer.relion.table import Table, places_among
from relion_racer.relion.text import as_fields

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


class NextInput:
    """The centred picks, in (n,) boxes of these sides: those that they have or, without a stack, will get.

    RELION pairs micrographs with particles by the names of their optics groups, so both files get the same groups.
    """

    def __init__(self, source: Input, shifts_angst: HostArray, boxes_px: HostArray) -> None:
        self._picks, self._listed = source.picks, source.listed
        self._optics, self._table = source.as_particles()
        self._origins_angst = -(source.picks.starts_angst + shifts_angst)
        self._groups = fit_groups(self._optics, self._table, source.picks, boxes_px)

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
    rows = zip(np.abs(picks.image_numbers).tolist(), picks.stacks.places.tolist(), strict=True)
    return {"rlnImageName": as_fields(f"{number:06d}@{files[place]}" for number, place in rows)}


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
