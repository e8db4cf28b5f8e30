"""More than one specimen among the picks. One volume then shows a blend of them, or fits only the stronger."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import OUTLINE_FREQUENCY
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.ab_initio import annealed_further, fit_volume, refine
from relion_racer.centring.learning.em import EM, is_better
from relion_racer.centring.learning.sample import Map, Sample
from relion_racer.centring.learning.steps.averages import common_profile, own_power
from relion_racer.centring.learning.steps.priors import stands_out
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import ALIKE, FEW_WINDOWS, MANY_PICKS, RICHER_GAIN

_UNEXPLAINED = 0.04  # of the outline's power: views that hold more of their own differ in shape, and not just in detail
_BLOB_MASS = 1 / 3  # of a particle's: the most that the blobs have which a picker finds in ice
_PASSES = 3  # the partition has then settled


def two_specimens(views: EM, side_by_side: Map) -> list[EM]:
    """A volume for each of two, if they predict left-out windows better than `views` does; or none.

    The windows are parted by how well they fit the common volume, and then by which of the two they fit better.
    Each pass starts afresh, since a volume keeps what it took from the other specimen.
    """
    if views.mixture.is_faint or not ((overlooks := overlooks_particles(views)) or _differ_in_outline(views)):
        return []  # two volumes take as long again
    sample, best, is_first = views.sample, list[EM](), views.llr > np.median(views.llr)
    for number in range(_PASSES):
        if min(is_first.sum(), (~is_first).sum()) < FEW_WINDOWS // 2:
            break
        parts = [sample.part(chosen) for chosen in (is_first, ~is_first)]
        pair = list(side_by_side(_refined_volume if number else fit_volume, parts))
        if number and not is_better(pair, best or views, 0.0 if best or overlooks else RICHER_GAIN):
            break
        best = pair if number else best
        first, second = (sample.scores(em.mixture, views.rows) for em in pair)
        # The first partition is only a guess, which also parts one specimen from its junk or its fainter particles.
        if not number and not _differ(pair, first, second):
            break
        is_first = first > np.maximum(second, 0)
    return best


def _refined_volume(sample: Sample) -> EM:
    return refine(annealed_further(fit_volume(sample)))


def _differ(pair: list[EM], first: HostArray, second: HostArray) -> bool:
    """A cheap sign of two specimens: of two volumes of one, the LLRs correlate by over 0.9, and of two by under 0.7."""
    return stands_out(pair[1].llr) and bool(np.corrcoef(first, second)[0, 1] < ALIKE)


def _differ_in_outline(views: EM) -> bool:
    """Whether the views hold more of their own than those of one molecule would."""
    assert isinstance(views.volume, Volume)
    sums, shared = views.sums, views.volume.references
    shared = shared + common_profile(sums, shared)
    powers = own_power(sums, shared), views.mixture.class_priors @ np.abs(views.mixture.references) ** 2
    own, whole = (power[basis().frequencies < OUTLINE_FREQUENCY].sum() for power in powers)
    return bool(own > _UNEXPLAINED * whole)


def overlooks_particles(em: EM) -> bool:
    """Whether many windows of a whole iteration were called ice, though they show mass at their picks."""
    is_ice = em.llr < 0
    if not MANY_PICKS < is_ice.mean() < 1 or em.mixture.is_faint:
        return False
    masses = em.sample.masses()  # picks on ice lie between particles, and have less than none
    return stands_out(masses[is_ice] - em.sample.on_peaks * _BLOB_MASS * masses[~is_ice].mean())
