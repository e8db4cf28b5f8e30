"""What the checks of a model found: the centring hands it to the verdict."""

from __future__ import annotations

from typing import NamedTuple


class Checks(NamedTuple):
    """Junk is left out of all three. Where the picks' places are unknown, the last two are 0 and 1."""

    returns: float
    """The share of displaced picks that found their centre again."""
    overlaps: float
    """The share of the centres that lie too near another for two particles, and too far for one."""
    picks_each: float
    """The picks that end on a pick's centre, itself included."""
