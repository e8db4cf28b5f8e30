"""The share of each micrograph's kept particles that fit well."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.next_input import SCORE
from relion_racer.relion.table import Names, Table
from relion_racer.relion.text import as_fields


class Yields(NamedTuple):
    """Of each micrograph that has kept particles, in order of name."""

    names: list[str]
    kept: HostArray
    judged: HostArray
    good: HostArray
    first_rows: HostArray
    shares: HostArray
    """Of the particles that were judged. Refined ones were not, so a micrograph that has no others gets 1."""
    shares_by_name: HostArray
    """For each name in the input; 0 where nothing is kept."""

    @staticmethod
    def of(names: Names, numbers: HostArray, is_kept: HostArray, is_held: HostArray, fits_well: HostArray) -> Yields:
        """From each pick's name, the number of its micrograph, and what became of it."""
        kept, judged, good = (
            np.bincount(numbers, rows).astype(int) for rows in (is_kept, is_kept & ~is_held, fits_well)
        )
        shares = np.where(judged > 0, good / np.maximum(judged, 1), kept > 0)
        firsts = np.flatnonzero(is_kept)
        firsts = firsts[np.flatnonzero(np.diff(numbers[firsts] * len(names.values) + names.places[firsts], prepend=-1))]
        places, first_rows = np.full((2, len(kept)), len(numbers) + len(names.values))
        np.minimum.at(places, numbers[firsts], names.places[firsts])  # the first of each run of rows stands for it
        np.minimum.at(first_rows, numbers[firsts], firsts)
        by_name = np.zeros(len(names.values))
        by_name[names.places] = shares[numbers]
        rows = np.flatnonzero(kept)[np.argsort(places[kept > 0], kind="stable")]
        columns = (column[rows] for column in (kept, judged, good, first_rows, shares))
        return Yields._make([[names.values[place] for place in places[rows]], *columns, by_name])

    def in_input_order(self) -> Yields:
        """Those that were judged."""
        rows = np.flatnonzero(self.judged)[np.argsort(self.first_rows[self.judged > 0])]
        columns = (column[rows] for column in (self.kept, self.judged, self.good, self.first_rows, self.shares))
        return Yields._make([[self.names[row] for row in rows], *columns, self.shares_by_name])

    def table(self) -> Table:
        """For yields.star."""
        columns = {"rlnMicrographName": as_fields(self.names), "rlnGroupNrParticles": self.kept}
        return Table.of_arrays("yields", columns | {"racerFitWell": self.good, SCORE: self.shares})
