"""All that a finished computation knows. The log, the outputs and the report are views of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.recipe import Recipe
from relion_racer.engine.records import Flag, flagged, moves_angst
from relion_racer.engine.settings import Settings
from relion_racer.job.inputs.plan import Plan
from relion_racer.job.options import Options
from relion_racer.job.outputs.filters import rejections
from relion_racer.relion.picks import Picks


@dataclass(frozen=True)
class Outcome:
    """The inputs, and one record for each pick in input order."""

    options: Options
    settings: Settings
    picks: Picks
    plan: Plan
    recipe: Recipe
    records: HostArray

    @property
    def method(self) -> str:
        """The method that was used, or "none"."""
        return self.recipe.method(self.settings)

    @property
    def has_uncertainties(self) -> bool:
        """The paper's estimator states none."""
        return self.settings.method != "scm"

    @cached_property
    def rejections(self) -> dict[str, HostArray]:
        """The rows that each filter set aside."""
        return rejections(self.records, self.options)

    @cached_property
    def rejected(self) -> HostArray:
        """The rows that any filter set aside."""
        return reduce(np.logical_or, self.rejections.values(), np.zeros(len(self.records), bool))

    @cached_property
    def searched(self) -> HostArray:
        """The records of the picks whose images could be searched."""
        return self.records[~flagged(self.records, Flag.UNREADABLE | Flag.OUTSIDE | Flag.BLANK)]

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
