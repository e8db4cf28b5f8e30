"""The search for the size: models on a ladder of grids, judged by their checks (model.md, section 4).

Each size is learned afresh. A volume that was grown from one lobe would stay centred on that lobe.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.centring.learning.ab_initio import Initial
from relion_racer.centring.learning.em import is_better
from relion_racer.centring.search.posterior import SURE_LLR
from relion_racer.checks import CHANCE_RETURNS, Checks

STEP = 1.35
"""A model serves sizes within about a sixth of its own."""
_MOST_RUNGS = 9  # from one subunit to its whole assembly
_FULL_MASK = 1.1  # an extent that shows no edge: the particle is larger, or neighbours touch it
_MORE_SIGNAL = 0.2  # of the LLR: once the mask holds the whole particle, a step gains up to a tenth


class Rung(NamedTuple):
    """A model on the grid for one size."""

    size_angst: float
    initial: Initial
    checks: Checks
    extent: float
    """The diameter that it shows, over its size."""
    overlooks_particles: bool = False
    is_lost: bool = False
    """It has lost the particle that a smaller rung shows. Picks return to mere blots of noise too."""

    @property
    def is_possible(self) -> bool:
        """Whether it may be chosen."""
        return self.checks.is_possible and not self.is_lost

    @property
    def shown_angst(self) -> float:
        """That diameter. What the references overlook may fill the grid."""
        return max(self.extent, self.overlooks_particles) * self.size_angst

    @property
    def room_angst(self) -> float:
        """What it may hold: thin ends show late in a weak signal, and a grid that has cut them never shows them."""
        return float(min(self.size_angst, STEP**0.5 * self.shown_angst))

    @property
    def is_faint(self) -> bool:
        """Then it shows only the particle's core, and its likelihood favours a grid that holds no more."""
        return bool(self.initial.em.llr.mean() / (1 - self.initial.em.mixture.ice_prior) < SURE_LLR / 2)

    def sees_more_than(self, other: Rung, least_gain: float = _MORE_SIGNAL) -> bool:
        """As when other lobes lie beyond a gap, or a soft edge beyond the extent. Neighbours do that too."""
        return is_better(self.initial.em, other.initial.em, least_gain)


Learn = Callable[[float, Rung | None], Rung]
"""At this size. It may give up early on a model that stays far behind the rival."""


def climb(learn: Learn, first_angst: float, limits_angst: tuple[float, float]) -> list[Rung]:
    """The rungs that were worth trying, the smallest first."""
    rungs = [learn(float(np.clip(first_angst, *limits_angst)), None)]
    while len(rungs) < _MOST_RUNGS and STEP * rungs[-1].size_angst < limits_angst[1] and _may_be_larger(rungs):
        best, rung = best_of(rungs), learn(STEP * rungs[-1].size_angst, _rival(rungs))
        rungs.append(rung._replace(is_lost=bool(best and rung.extent < _FULL_MASK and best.sees_more_than(rung, 1))))
    while len(rungs) < _MOST_RUNGS and rungs[0].size_angst / STEP > limits_angst[0] and _may_be_smaller(rungs):
        rungs.insert(0, learn(rungs[0].size_angst / STEP, None))
    best = best_of(rungs)
    if best is not None and best is not rungs[0] and not best.checks.is_fair and not best.is_faint:
        # Among touching particles, one size may cut the particle while the next takes in a neighbour.
        return sorted([*rungs, learn(best.size_angst / STEP**0.5, None)], key=lambda rung: rung.size_angst)
    return rungs


def _rival(rungs: Sequence[Rung]) -> Rung | None:
    """The best rung, if its checks are good enough for its likelihood to end the climb."""
    best = best_of(rungs)
    return best if best and best.checks.is_fair else None


def _may_be_larger(rungs: Sequence[Rung]) -> bool:
    """A lobe passes every check, and so does the next rung with that lobe alone in it. So two more are tried."""
    top, best, rival = rungs[-1], best_of(rungs), _rival(rungs)
    is_near_the_best = any(best is rung for rung in rungs[-2:]) and not (rival and rival.sees_more_than(top))
    return top.checks.is_possible and (top.extent > 1 or is_near_the_best)


def _may_be_smaller(rungs: Sequence[Rung]) -> bool:
    """Among clusters of neighbours the best may be any size, but the returns rise towards the single particle."""
    bottom, best = rungs[0], best_of(rungs)
    if best is None:
        return True
    is_loose = STEP * bottom.shown_angst < bottom.size_angst and not bottom.is_faint
    is_rising = best is bottom or bottom.checks.returns > best.checks.returns
    return (best is bottom and is_loose) or (is_rising and not best.checks.is_sure)


def best_of(rungs: Sequence[Rung]) -> Rung | None:
    """Of those that no other clearly beats, the largest that shows more of the particle and predicts no worse.

    Where that is faint, the returns alone decide: the largest that loses few of them, and shows an edge in its mask.
    """
    possible = [rung for rung in rungs if rung.is_possible]
    contenders = [rung for rung in possible if not any(x.checks.clearly_beat(rung.checks) for x in possible)]
    if not contenders:
        return None
    best = contenders[0]
    for rung in contenders[1:]:
        held_angst = best.room_angst if best.initial.shortfall > 1 else best.size_angst  # a soft edge grows with a grid
        is_longer = rung.shown_angst > held_angst and not is_better(best.initial.em, rung.initial.em)
        if is_longer or rung.sees_more_than(best):
            best = rung
    if not best.is_faint:
        return best
    best = max(contenders, key=lambda rung: rung.checks.returns)
    wide = (x for x in contenders[::-1] if x.size_angst > best.size_angst and STEP**-1.5 < x.extent < _FULL_MASK)
    return next((x for x in wide if x.checks.returns > best.checks.returns - CHANCE_RETURNS), best)


def fitted_size_angst(best: Rung, rungs: Sequence[Rung]) -> float:
    """The grid that fits the particle. The next rung may show the ends that the best one's mask has cut."""
    if best.initial.em.volume is None:  # a profile shows only the round core
        return best.size_angst
    larger = [x for x in rungs if x.is_possible and np.isclose(x.size_angst, STEP * best.size_angst)]
    if best.is_faint or (best.extent >= _FULL_MASK and not larger):  # its extent is then the core's, or the layer's
        return best.size_angst
    if best.extent < _FULL_MASK:  # what a far worse rung shows beyond this edge is a neighbour
        larger = [x for x in larger if not best.checks.clearly_beat(x.checks)]
    seen_angst = [x.shown_angst for x in larger if x.extent < _FULL_MASK]
    least_angst = best.room_angst * (best.initial.shortfall > 1)
    return max(
        min(best.shown_angst, _FULL_MASK * best.size_angst), *seen_angst, least_angst, best.size_angst / STEP**0.5
    )


def overrules(best: Rung, given: Rung) -> bool:
    """Whether the data leave no doubt that a given size is wrong. The likelihood alone favours a faint core."""
    shows_more = best.size_angst > given.size_angst and is_better(best.initial.em, given.initial.em)
    return best.checks.clearly_beat(given.checks) or (
        not given.checks.clearly_beat(best.checks) and (best.checks.is_sure > given.checks.is_sure or shows_more)
    )
