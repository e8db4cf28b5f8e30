"""The E-step: what a batch of windows says under a mixture (model.md, sections 2 and 3)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.sample import Batch
from relion_racer.centring.learning.steps.alignment import Marginals, align
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.search.posterior import Breadth
from relion_racer.centring.search.search import Search


class Statistics(NamedTuple):
    """All that the M-step needs. The last two are measured only on batches that have a density."""

    marginals: Marginals
    sums: Sums
    residuals: HostArray
    """(functions,): the summed power that the matches leave."""
    facing: Sums
    """Of the windows as one class, each rotated to face its pick."""

    @staticmethod
    def total(parts: Sequence[Statistics]) -> Statistics:
        """Of these batches, one after another."""
        marginals, sums, residuals, facing = zip(*parts, strict=True)
        columns = map(np.concatenate, zip(*marginals, strict=True))
        return Statistics(Marginals(*columns), Sums.total(sums), np.sum(residuals, axis=0), Sums.total(facing))


def e_step(search: Search, breadth: Breadth, chances: HostArray, batch: Batch) -> Statistics:
    """Weigh each window's hypotheses, draw from them with these uniform numbers, and sum what was drawn."""
    posterior, references = search.posterior(batch.whitened, breadth, chances[batch.rows]), search.mixture.references
    aligned, marginals = align(batch.whitened, batch.density(), posterior, search.geometry, search.mixture)
    sums = Sums.of(aligned, len(references))
    if not aligned.density.size:
        return Statistics(marginals, sums, np.zeros(0), Sums(*(field[:0] for field in sums)))
    residuals = aligned.weights @ np.abs(aligned.white - aligned.ctf2_weights * references[aligned.classes]) ** 2
    return Statistics(marginals, sums, residuals, Sums.of(aligned.facing_their_picks(), 1))
