"""All that a finished computation knows. The log, the outputs and the report are views of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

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


@dataclass(frozen=True)
class Outcome:
    """The inputs, and one record for each pick in input order."""

    picks: Picks
    plan: Plan
    fit: Fit
    filters: Filters
    records: HostArray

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

    @cached_property
    def rejections(self) -> dict[str, HostArray]:
        """The rows that each filter set aside."""
        return rejections(self.picks, self.records, self.filters, self.fit)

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

    def count(self, flag: Flag) -> int:
        """The picks with this flag."""
        return int(flagged(self.records, flag).sum())
