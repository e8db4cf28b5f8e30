"""Particles that have no stack, written as picks too, from which RELION extracts their first boxes."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.micrographs import Micrographs
from relion_racer.relion.next_input import HALF, lacks_two_halves
from relion_racer.relion.pickers import writing
from relion_racer.relion.pickers.plain import MICROGRAPH
from relion_racer.relion.picks import Picks
from relion_racer.relion.publishing import Staging
from relion_racer.relion.table import Table


def picked_names(picks: Picks) -> list[str]:
    """The micrographs that get a pick file."""
    return picks.micrographs.values if picks.micrographs else []


def write_as_picks(
    staging: Staging, table: Table, picks: Picks, shifts_angst: HostArray, keep: HostArray, listed: Micrographs | None
) -> None:
    """Pick files with the particles' own columns, and the indices to them."""
    assert picks.micrographs is not None
    (names, places), priors = picks.micrographs, table.read(writing.PRIORS)[0]
    priors_angst = np.stack([priors.get(label, np.zeros(len(table))) for label in writing.PRIORS], axis=1)
    moved = {x: column for x, column in writing.moved_columns(picks, shifts_angst, priors_angst).items() if x in table}
    stale = [HALF] * lacks_two_halves(table, keep)
    table = table.without([MICROGRAPH, *stale]).named("")
    kept = np.flatnonzero(keep)[np.argsort(places[keep], kind="stable")]
    parts = np.split(kept, np.cumsum(np.bincount(places[keep], minlength=len(names)))[:-1])
    for name, rows in zip(names, parts, strict=True):
        own = {label: column[rows] for label, column in moved.items()}
        writing.write_pick_file(staging.new / writing.pick_file(name), table.take(rows), keep[rows], own)
    writing.write_indices(staging, names, listed)
