"""Optics groups as RELION's next job needs them: each with a name of its own, a microscope and one of each size."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray, group_numbers
from relion_racer.relion.optics import CTF_LABELS, MICROSCOPE
from relion_racer.relion.picks import Picks
from relion_racer.relion.table import Table
from relion_racer.relion.text import as_fields

GROUP, _NAME = "rlnOpticsGroup", "rlnOpticsGroupName"
MICROGRAPH_ANGPIX, PREMULTIPLIED = "rlnMicrographPixelSize", "rlnCtfDataAreCtfPremultiplied"
_SIZES = ("rlnImagePixelSize", "rlnImageSize", "rlnImageDimensionality")
OF_A_STACK = (*_SIZES, PREMULTIPLIED)
"""In a micrographs file, RELION takes the first for the micrographs' pixel, and so moves boxes by too little."""
_CARRIED = (*(CTF_LABELS[name][0] for name in MICROSCOPE), "rlnBeamTiltX", "rlnBeamTiltY", PREMULTIPLIED)
OF_A_GROUP = (*_CARRIED, *_SIZES, MICROGRAPH_ANGPIX, "rlnDetectorPixelSize", "rlnMagnification")
"""What a row holds for itself in a file without optics groups."""


class Groups(NamedTuple):
    """An optics table. But for `places`, each array has a value for each of its rows."""

    optics: Table
    places: HostArray
    """(n,): each pick's row."""
    first: HostArray
    """The group's first pick."""
    numbers: HostArray
    micrograph_angpix: HostArray
    is_new: bool
    """Whether the picks' rows need these numbers written into them."""

    def of(self, rows: HostArray) -> Table:
        """The groups of the picks where `rows` is true."""
        return self.optics.subset(np.bincount(self.places[rows], minlength=len(self.first)) > 0)


def fit_groups(optics: Table | None, table: Table, picks: Picks, boxes_px: HostArray) -> Groups:
    """From the stated groups, which are parted where their picks' sizes differ, or else from the picks' own rows."""
    known = [size.angpix for size in (picks.micrograph_size, picks.stack_size) if size] or [np.ones(len(picks))]
    # Either pixel size stands in for the other, and the largest for that of an unreadable file.
    micrograph_angpix, angpix = (np.nan_to_num(x, nan=np.nan_to_num(x).max(initial=0)) for x in (known[0], known[-1]))
    stated = np.zeros(len(picks), int) if picks.optics_rows is None else picks.optics_rows
    carried = {} if optics is not None else table.read(names=_CARRIED)[1]
    microscope = {CTF_LABELS[name][0]: _of_the_microscope(picks, name) for name in MICROSCOPE}
    keys = [*microscope.values(), *(column.places for column in carried.values())]
    places = group_numbers(stated, micrograph_angpix, angpix, boxes_px, *keys)
    first = np.unique(places, return_index=True)[1]

    if optics is None:
        optics = replace(Table.new("optics", {}), rows=[b""] * len(first))
    else:
        optics = replace(optics.take(stated[first]), is_loop=True).named("optics")
    sizes = dict(zip(_SIZES, (angpix[first], boxes_px[first], np.full(len(first), 2)), strict=True))
    sizes |= {MICROGRAPH_ANGPIX: micrograph_angpix[first]} if MICROGRAPH_ANGPIX in optics else {}
    (values, names), changes = optics.read([GROUP, *sizes], [_NAME]), dict[str, HostArray]()
    numbers = values.get(GROUP, np.zeros(len(first))).astype(int)
    if are_renumbered := GROUP not in optics or len(set(numbers)) < len(first):
        changes[GROUP] = numbers = np.arange(1, len(first) + 1)
    if _NAME not in names or len(names[_NAME].values) < len(first):
        changes[_NAME] = as_fields(f"opticsGroup{number}" for number in numbers)
    changes |= {label: column[first] for label, column in microscope.items() if label not in optics}
    changes |= {label: as_fields(column.values)[column.places[first]] for label, column in carried.items()}
    changes |= {label: x for label, x in sizes.items() if label not in values or not np.allclose(values[label], x)}
    is_new = are_renumbered or GROUP not in table or picks.stacks is None
    return Groups(optics.changed(changes), places, first, numbers, micrograph_angpix[first], is_new)


def _of_the_microscope(picks: Picks, name: str) -> HostArray:
    return np.broadcast_to(CTF_LABELS[name][1], len(picks)) if picks.ctf is None else picks.ctf[name]
