"""What a search is asked for, and what it gives."""

from __future__ import annotations

from typing import NamedTuple

from relion_racer.arrays import Array, namespace

SURE_LLR = 10.0
"""A match this strong would not be overturned by one that the narrow search missed."""
LOG_FLOOR = -40.0
"""Of a weight under the highest. Denormal numbers are slow."""
CHANCES = 4
"""The random numbers that one draw from a posterior takes."""
_MOST_LOOKALIKES = 24  # the memory of a batch grows with them


class Breadth(NamedTuple):
    """How many candidates each stage hands on."""

    coarse_cells: int
    cells: int
    groups: int
    refined_hypotheses: int

    def holding(self, lookalikes: int) -> Breadth:
        """With room for the poses that fit a symmetric particle alike. Together they average out their errors."""
        groups = max(self.groups, min(lookalikes, _MOST_LOOKALIKES))
        return self._replace(groups=groups, refined_hypotheses=self.refined_hypotheses * groups // self.groups)


NARROWEST = Breadth(5, 6, 8, 5)
"""For centring particles whose best match stands far above the rest."""
NARROW, WIDE = Breadth(10, 8, 8, 8), Breadth(48, 12, 16, 8)
"""At a high and a low SNR."""
WIDEST = Breadth(96, 32, 40, 16)
"""For doubtful particles of middling SNR. Frost, or the blob that a picker chose, may fill fewer cells."""


class Posterior(NamedTuple):
    """For n windows, on their device. `weights` and `rest` sum to one: they assume that it shows a particle."""

    hypotheses: Array
    """(n, h): reference * poses + pose."""
    cells: Array
    """(n, s): places among the candidate shifts."""
    weights: Array
    """(n, h, s): of what was weighed in full."""
    rest: Array
    """(n, candidate shifts): of all else."""
    log_odds: Array
    """(n,): for a particle against empty ice."""
    draws: Array = None
    """(n, draws, 2): a hypothesis and a cell for each set of random numbers that was given."""
    steps_px: Array = None
    """(n, h, s) complex: from each cell to the best shift within it."""
    widths_px2: Array = None
    """(n, h): the variance of that shift, over both axes."""

    def over_shifts(self) -> Array:
        """(n, candidate shifts): the whole posterior of the shift."""
        marginals = self.rest.copy()
        marginals[namespace(marginals).arange(len(marginals))[:, None], self.cells] += self.weights.sum(axis=1)
        return marginals
