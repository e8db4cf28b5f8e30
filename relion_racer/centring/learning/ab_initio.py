"""Annealed ab initio reconstruction: from a profile and a few random lumps to a volume, and then its refinement.

The likelihood may creep along for many iterations before the views fall into place. Small steps with a short memory
get there sooner, and so does the right temperature: a high SNR clings to a wrong volume, and a low one keeps it round.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relion_racer.centring.learning.averages import common_profile
from relion_racer.centring.learning.centres import as_one_point
from relion_racer.centring.learning.em import EM, LEAST_GAIN, Iteration
from relion_racer.centring.learning.projection import projector
from relion_racer.centring.learning.sample import FEW_WINDOWS, FOLDS, Sample
from relion_racer.centring.learning.sizing.extent import rough_centres
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.geometry import BAND_LIMIT
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.poses import ROTATIONS, VIEWS
from relion_racer.centring.matching.posterior import HIGH_SNR_LLR, NARROW, WIDE, Breadth

USUAL_WINDOWS = 5 * FEW_WINDOWS
"""About 50 to a view, which is enough at a high SNR."""
_ITERATIONS = 12  # by then the views of a strong signal have fallen into place, and a weak one gets twice as many
_BAND_LIMIT = 0.28  # cycles per pixel, a little beyond what the coarse search reads
_COLDEST = 0.6
"""The spectrum counts the particles as noise, so the true noise may be as little as this share of it."""
_FIRST_LLR = 5.0
"""The temperature holds the mean LLR to this at first, and to one more in each iteration. The lumps are as strong."""
_FIRST_ICE_PRIOR = 0.1  # a usual picker's share of junk


class Initial(NamedTuple):
    """A volume of low resolution."""

    em: EM
    shortfall: float
    """The factor by which its SNR falls short of high."""

    @property
    def breadth(self) -> Breadth:
        """Of the search that these particles need."""
        return NARROW if self.shortfall <= 1 else WIDE


def fit_profile(sample: Sample) -> EM:
    """One round reference, from the rotational average at the picks."""
    first = Mixture.even(sample.mean_profile(), PickPrior.broad(), _FIRST_ICE_PRIOR)
    em = EM(sample, first, np.random.default_rng(0)).iterated(Iteration(FEW_WINDOWS, annealing=True))
    return em.iterated(Iteration(2 * FEW_WINDOWS, WIDE)).maximised()


def fit_volume(sample: Sample) -> Initial:
    """With no reference. Its last iteration gives the held-out likelihood of every window."""
    profile, views = fit_profile(sample), projector(VIEWS // 2, _BAND_LIMIT)
    volume = Volume.random(views, _FIRST_LLR, profile.rng, largest_degree=3)
    # A round reference sees too little of a shift to narrow the prior.
    prior = replace(PickPrior.broad(), mean_px=profile.mixture.prior.mean_px)
    ice_prior = max(_FIRST_ICE_PRIOR, profile.mixture.ice_prior)
    mixture = Mixture.even(profile.mixture.references + volume.references(), prior, ice_prior)
    em, shortfall = EM(sample, replace(mixture, noise_inflation=_COLDEST), profile.rng, volume), 2.0
    cold_llrs: list[float] = []
    choice_llr = np.log(VIEWS * ROTATIONS)  # what a match pays for its pose, at any temperature
    for number in range(1, 2 * _ITERATIONS + 1):
        if (number > _ITERATIONS and shortfall <= 1) or _is_flat(cold_llrs):
            break
        windows = int(np.clip(USUAL_WINDOWS / FOLDS * shortfall, FEW_WINDOWS, USUAL_WINDOWS))
        is_scarce = sample.size < min(windows, 2 * FEW_WINDOWS)
        em = em.iterated(Iteration(windows, annealing=True, memory=FOLDS - 1 if is_scarce else 1))
        if number % 2 == 0:
            em = kept_centred(em)
        llr, temperature = max(1.0, float(em.llr.mean())), em.mixture.noise_inflation
        shortfall = HIGH_SNR_LLR / max(1.0, (llr + choice_llr) * temperature / _COLDEST - choice_llr)
        cold_llrs = [*cold_llrs, float(em.llr.mean())] if temperature == _COLDEST else []
        temperature *= (llr / (_FIRST_LLR + number)) ** 0.4  # a damped step
        em = em.at_temperature(max(_COLDEST, temperature))
    em = em.at_temperature(1.0).iterated(Iteration(2 * FEW_WINDOWS)).iterated(Iteration(sample.size))
    return Initial(em.maximised(), shortfall)


def _is_flat(llrs: list[float]) -> bool:
    """Whether the last four iterations gained nothing on the four before. Fewer would end a slow climb."""
    return len(llrs) >= 2 * FOLDS and sum(llrs[-FOLDS:]) < (1 + LEAST_GAIN) * sum(llrs[-2 * FOLDS : -FOLDS])


def refine(initial: Initial) -> EM:
    """With all the views and all the detail, on ever more windows. The last iteration is left to the caller."""
    old = initial.em
    assert old.volume is not None
    round_part = common_profile(old.sums, old.volume.references())
    volume = old.volume.seen_by(projector(VIEWS, BAND_LIMIT))
    mixture = Mixture.even(volume.references() + round_part, old.mixture.prior, old.mixture.ice_prior)
    em = EM(old.sample, replace(mixture, contrast_spread=old.mixture.contrast_spread), old.rng, volume)
    for share in [1] if initial.shortfall <= 1 else 2.0 ** np.arange(-5, 1):  # faint detail grows slowly
        em = kept_centred(em.iterated(Iteration(max(USUAL_WINDOWS, int(share * em.sample.size)), initial.breadth)))
    return em


def kept_centred(em: EM) -> EM:
    """With the volume on its rough centre of mass, so that the whole of it stays within the mask."""
    assert em.volume is not None
    return em.recentred(as_one_point(*rough_centres(em.mixture), em.volume.views.axes))
