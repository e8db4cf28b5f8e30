"""The search for the size: one score for a rough model at each of several sizes (model.md, section 4).

Each size is learned afresh. A volume that was grown from one lobe would stay centred on that lobe.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.extent import FULL_MASK
from relion_racer.centring.survey.picker import peak_llr
from relion_racer.checks import Checks

_STEP = 1.25  # a model serves sizes within about an eighth of its own
_ABOVE_THE_BEST = 3  # rungs: between a lobe and its molecule lie up to two that show neither
_MOST_STEPS = 8  # from the first rung: from one subunit to its whole assembly
AS_GOOD = 0.8  # of the best score: two sizes that both serve differ by no more


class Rung(NamedTuple):
    """A rough model on the grid for one size."""

    size_angst: float
    em: EM
    checks: Checks
    extent: float
    """The diameter that it shows, over its size."""

    @property
    def score(self) -> float:
        """The likelihood alone is fooled by neighbours and frost, and the returns alone by lobes."""
        return max(0.0, float(self.em.llr.mean())) * self.checks.returns**2 * self.checks.is_possible


def search_sizes(
    learn: Callable[[list[float]], list[Rung]], first_angst: float, limits_angst: tuple[float, float]
) -> list[Rung]:
    """The rungs from one below the best to three above it, and on until one shows an edge; and all that led there."""
    sizes_angst = {step: first_angst * _STEP**step for step in range(-_MOST_STEPS, _MOST_STEPS + 1)}
    steps, rungs = set(range(-1, _ABOVE_THE_BEST)), dict[int, Rung]()
    untried = {step for step, size_angst in sizes_angst.items() if limits_angst[0] <= size_angst <= limits_angst[1]}
    while steps := steps & untried - rungs.keys():
        rungs |= zip(sorted(steps), learn([sizes_angst[step] for step in sorted(steps)]), strict=True)
        best, top = max(sorted(rungs), key=lambda step: rungs[step].score), max(rungs)
        last = best + _ABOVE_THE_BEST
        steps = set(range(best - 1, last + (not _is_whole(rungs[best], rungs.get(last - 1)))))
        if rungs[top].score and rungs[top].extent > FULL_MASK:
            steps.add(top + 1)
    return [rungs[step] for step in sorted(rungs)]


def _is_whole(best: Rung, wider: Rung | None) -> bool:
    """Whether it is sure, and a far wider grid shows neither more of it nor a picker that may have chosen a lobe."""
    if wider is None or not best.checks.is_sure or peak_llr(wider.em.sample.on_peaks):
        return False
    return wider.extent * wider.size_angst < FULL_MASK * best.size_angst


def likeliest_size_angst(rungs: Sequence[Rung]) -> float:
    """The mean of the sizes by their squared scores, which are flat and noisy around the best; 0 if none scores.

    Rungs that show an edge measure a strong particle better. A faint one they measure short, by its thin ends. And a
    blob picker's peaks add to the scores of the sizes near that of its blob, which is smaller than the particle.
    """
    weights, sizes_angst, extents = np.transpose([(x.score**2, x.size_angst, x.extent) for x in rungs])
    if not weights.any():
        return 0.0
    mean_angst, edged = np.average(sizes_angst, weights=weights), weights * (extents < FULL_MASK)
    shown_angst = np.average(sizes_angst * extents, weights=edged) if edged.any() else mean_angst
    best = rungs[weights.argmax()].em
    least_share = np.clip(best.mixture.faintness, 1 / _STEP, 1 + best.sample.on_peaks / 6)
    return float(max(min(shown_angst, FULL_MASK * mean_angst), least_share * mean_angst))


def settled(refine: Callable[[Rung, float], Rung], rungs: Sequence[Rung]) -> Rung:
    """The refined model at the likeliest size, unless that at one other size scores clearly better.

    Where fewer picks return to it, the other is the best rung's. Where it shows no edge, it is the largest that scored
    as well. No smaller size that scored worse is tried: it may be a lobe.
    """
    size_angst, best = likeliest_size_angst(rungs), max(rungs, key=lambda rung: rung.score)
    near = [x for x in rungs if x.size_angst * min(x.extent, 1) / _STEP <= size_angst <= x.size_angst * _STEP]
    # A zoomed start may fall apart, so a rung that lies a step away must score a tenth more.
    start = max(near or [best], key=lambda x: x.score * np.exp(-abs(np.log(x.size_angst / size_angst)) / 2))
    found = refine(start, size_angst)
    rival = max((x for x in rungs if x.score >= AS_GOOD * best.score), key=lambda rung: rung.size_angst)
    if not found.checks.is_possible or found.checks.returns**2 < AS_GOOD * best.checks.returns**2:
        rival = best
    elif found.extent <= FULL_MASK or rival.size_angst <= FULL_MASK * found.size_angst:
        return found
    other = refine(rival, rival.size_angst)
    return other if AS_GOOD * other.score > found.score else found
