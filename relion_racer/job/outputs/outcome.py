"""All that a finished computation knows. The log, the outputs and the report are views of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from scipy.fft import next_fast_len

from relion_racer.arrays import HostArray
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import UNSEARCHED, Flag, flagged, moves_angst
from relion_racer.engine.verdict import Verdict, judge
from relion_racer.job.inputs.plan import Plan
from relion_racer.job.options import Filters
from relion_racer.job.outputs.filters import rejections
from relion_racer.relion.picks import Picks

_BOX_DIAMETERS = 1.5
_LARGEST_BOX_PX, _RESCALED_BOX_PX = 192, 128
"""A larger box is rescaled: the first classifications need no finer pixels, and its map would be huge."""


@dataclass(frozen=True)
class Outcome:
    """The inputs, and one record for each pick in input order."""

    picks: Picks
    plan: Plan
    fit: Fit
    filters: Filters
    records: HostArray
    writes_picks: bool

    @cached_property
    def verdict(self) -> Verdict:
        """How well it went."""
        return judge(self.fit, self.records)

    @property
    def has_uncertainties(self) -> bool:
        """The paper's estimator states none."""
        return self.fit.settings.method != "scm"

    @property
    def box_px(self) -> int:
        """A box for Extract, in the micrographs' finest pixels: even, and quick for the FFT. 0 if it is unknown."""
        angpix = self.picks.micrograph_angpix
        if angpix is None or not self.fit.size_angst or not np.isfinite(angpix).any():
            return 0
        return 2 * int(next_fast_len(round(_BOX_DIAMETERS * self.fit.size_angst / np.nanmin(angpix) / 2), real=True))

    @property
    def rescaled_box_px(self) -> int:
        """The box after Extract has rescaled it, if it should."""
        return self.box_px if self.box_px <= _LARGEST_BOX_PX else _RESCALED_BOX_PX

    @property
    def is_reworked(self) -> bool:
        """Whether the stack holds something else than its micrographs do."""
        return self.plan.likeness in ("mirrored", "different") or (
            self.picks.is_reworked and self.plan.likeness is None
        )

    @property
    def next_step(self) -> Literal["extract", "re-extract", "move boxes", "run again"] | None:
        """How the user gets centred boxes."""
        if self.writes_picks:
            return "extract"
        if self.picks.stacks is None:
            return None
        if self.plan.likeness == "mirrored" and self.plan.kind == "micrographs":
            return "run again"
        return "move boxes" if self.is_reworked or not self.plan.has_micrographs else "re-extract"

    @cached_property
    def rejections(self) -> dict[str, HostArray]:
        """The rows that each filter set aside."""
        return rejections(self.picks, self.plan, self.records, self.filters, self.fit)

    @cached_property
    def rejected(self) -> HostArray:
        """The rows that any filter set aside."""
        return reduce(np.logical_or, self.rejections.values(), np.zeros(len(self.records), bool))

    @cached_property
    def searched(self) -> HostArray:
        """The records of the picks whose images could be searched."""
        return self.records[~flagged(self.records, UNSEARCHED)]

    @property
    def mean_move_angst(self) -> float:
        """Over the picks that were searched."""
        return float(moves_angst(self.searched).sum(dtype=float)) / max(1, len(self.searched))

    @property
    def mean_uncertainty_angst(self) -> float:
        """Over the picks that were searched."""
        return float(self.searched["uncertainty_angst"].sum(dtype=float)) / max(1, len(self.searched))

    @property
    def lies_outside(self) -> bool:
        """Whether most picks lie outside their images."""
        return 2 * self.count(Flag.OUTSIDE) > len(self.records)

    @property
    def unfiltered(self) -> int:
        """The readable picks that a filter by place had to pass over, and that no other warning names."""
        if not (self.filters.remove_duplicates or self.filters.remove_edge):
            return 0
        return int((~self.plan.is_placed & ~flagged(self.records, UNSEARCHED)).sum())

    def count(self, flag: Flag) -> int:
        """The picks with this flag."""
        return int(flagged(self.records, flag).sum())
