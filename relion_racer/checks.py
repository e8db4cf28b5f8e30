"""What the checks of a model found, and what follows from that (model.md, section 4)."""

from __future__ import annotations

from typing import NamedTuple

_MOST_OVERLAPS = 1 / 3  # a true size seldom has a quarter, and a cluster of neighbours mostly over half
_MOST_PICKS_EACH = 2.5  # a picker picks a particle once or twice, and a ball of frost draws all the picks around it
_FAIR_RETURNS, _SURE_RETURNS = 0.75, 0.9


class Checks(NamedTuple):
    """Junk is left out of all three. Where the picks' places are unknown, the last two are 0 and 1."""

    returns: float
    """The share of displaced picks that found their centre again."""
    overlaps: float
    """The share of the centres that lie too near another for two particles, and too far for one."""
    picks_each: float
    """The picks that end on a pick's centre, itself included."""

    @property
    def is_possible(self) -> bool:
        """Whether what the model shows can be single particles."""
        return self.overlaps < _MOST_OVERLAPS and self.picks_each < _MOST_PICKS_EACH

    @property
    def passes(self) -> bool:
        """Whether most picks return. No verdict is green otherwise."""
        return self.is_possible and self.returns > 1 / 2

    @property
    def is_fair(self) -> bool:
        """Below this, a measured size is unsure."""
        return self.is_possible and self.returns >= _FAIR_RETURNS

    @property
    def is_sure(self) -> bool:
        """Such a model's size is right to within a fifth."""
        return self.is_possible and self.returns >= _SURE_RETURNS
