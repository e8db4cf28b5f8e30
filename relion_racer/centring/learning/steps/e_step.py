"""The E-step: what a batch of windows says under a mixture (model.md, sections 2 and 3)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.steps.alignment import Aligned, Marginals
from relion_racer.centring.learning.steps.averages import Sums


class Statistics(NamedTuple):
    """All that the M-step needs."""

    marginals: Marginals
    sums: Sums
    residuals: HostArray
    """(functions,): the summed power that the matches leave."""
    facing: Sums
    """Of the windows as one class, each rotated to face its pick. It is empty unless they have a density."""

    @staticmethod
    def of(aligned: Aligned, marginals: Marginals, references: HostArray) -> Statistics:
        """Sum what was drawn."""
        sums = Sums.of(aligned, len(references))
        residuals = aligned.weights @ np.abs(aligned.white - aligned.ctf2_weights * references[aligned.classes]) ** 2
        facing = Sums.of(aligned.facing_their_picks(), 1) if aligned.density.size else Sums(*(x[:0] for x in sums))
        return Statistics(marginals, sums, residuals, facing)

    @staticmethod
    def total(parts: Sequence[Statistics]) -> Statistics:
        """Of these batches, one after another."""
        marginals, sums, residuals, facing = zip(*parts, strict=True)
        columns = map(np.concatenate, zip(*marginals, strict=True))
        return Statistics(Marginals(*columns), Sums.total(sums), np.sum(residuals, axis=0), Sums.total(facing))
