"""Annealed ab initio reconstruction: from a profile and a few random lumps to a volume, and then its refinement.

The likelihood may creep along for many iterations before the views fall into place. Small steps with a short memory
get there sooner, and so does the right temperature: a high SNR clings to a wrong volume, and a low one keeps it round.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relion_racer.centring.grid.geometry import BAND_LIMIT
from relion_racer.centring.grid.poses import ROTATIONS, VIEWS, view_axes
from relion_racer.centring.learning.centres import as_one_point
from relion_racer.centring.learning.em import EM, LEAST_GAIN, Iteration
from relion_racer.centring.learning.sample import FEW_WINDOWS, FOLDS, Sample
from relion_racer.centring.learning.sizing.extent import rough_centres
from relion_racer.centring.learning.steps.averages import common_profile
from relion_racer.centring.learning.steps.projection import projector
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.search.posterior import HIGH_SNR_LLR, NARROW, WIDE, Breadth

USUAL_WINDOWS = 5 * FEW_WINDOWS
"""About 50 to a view, which is enough at a high SNR."""
RUNG_WINDOWS = USUAL_WINDOWS // 2
"""Enough to judge a size."""
_ITERATIONS = 12  # by then the views of a strong signal have fallen into place, and a weak one gets twice as many
_BAND_LIMIT = 0.28  # cycles per pixel, a little beyond what the coarse search reads
_COLDEST = 0.6
"""The spectrum counts the particles as noise, so the true noise may be as little as this share of it."""
_FIRST_LLR = 5.0
"""The temperature holds the mean LLR to this at first, and to one more in each iteration. The lumps are as strong."""
_HOPELESS = 1.5
"""Times a rival's shortfall. By its fourth iteration a volume has over two thirds of the signal that it ends with."""
FIRST_ICE_PRIOR = 0.1  # a usual picker's share of junk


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
    first = Mixture.even(sample.mean_profile(), PickPrior.broad(), FIRST_ICE_PRIOR)
    em = EM(sample, first, np.random.default_rng(0)).iterated(Iteration(FEW_WINDOWS, annealing=True))
    return em.iterated(Iteration(2 * FEW_WINDOWS, WIDE)).maximised()


def fit_volume(sample: Sample, rival_shortfall: float = np.inf) -> Initial:
    """With no reference, as far as it takes to judge a size. It ends with the held-out likelihood of every window."""
    profile, views = fit_profile(sample), projector(VIEWS // 2, _BAND_LIMIT)
    volume = Volume.random(views, _FIRST_LLR, profile.rng, largest_degree=3)
    # A round reference sees too little of a shift to narrow the prior.
    prior = replace(PickPrior.broad(), mean_px=profile.mixture.prior.mean_px)
    ice_prior = max(FIRST_ICE_PRIOR, profile.mixture.ice_prior)
    mixture = Mixture.even(profile.mixture.references + volume.references, prior, ice_prior)
    em = EM(sample, replace(mixture, noise_inflation=_COLDEST), profile.rng, volume)
    em, shortfall = _annealed(Initial(em, 2.0), 1, RUNG_WINDOWS, _HOPELESS * rival_shortfall)
    return Initial(em.iterated(Iteration(FEW_WINDOWS)).iterated(Iteration(sample.size)).maximised(), shortfall)


def annealed_further(initial: Initial) -> Initial:
    """The views of a weak signal take as long again to fall into place, and more windows."""
    if initial.shortfall <= 1:
        return initial
    mixture = initial.em.mixture
    cold = replace(mixture, prior=replace(mixture.prior, weights=PickPrior.broad().weights), noise_inflation=_COLDEST)
    em, shortfall = _annealed(initial._replace(em=replace(initial.em, mixture=cold)), 1 + _ITERATIONS, USUAL_WINDOWS)
    return Initial(replace(em, mixture=replace(em.mixture, prior=mixture.prior)), shortfall)


def _annealed(initial: Initial, first_number: int, most_windows: int, hopeless_shortfall: float = np.inf) -> Initial:
    (em, shortfall), cold_llrs = initial, list[float]()
    choice_llr = np.log(VIEWS * ROTATIONS)  # what a match pays for its pose, at any temperature
    for number in range(first_number, first_number + _ITERATIONS):
        windows = int(np.clip(USUAL_WINDOWS / FOLDS * shortfall, FEW_WINDOWS, most_windows))
        is_scarce = em.sample.size < min(windows, 2 * FEW_WINDOWS)
        em = em.iterated(Iteration(windows, annealing=True, memory=FOLDS - 1 if is_scarce else 1))
        if number % 2 == 0:
            em = kept_centred(em)
        llr, temperature = max(1.0, float(em.llr.mean())), em.mixture.noise_inflation
        shortfall = HIGH_SNR_LLR / max(1.0, (llr + choice_llr) * temperature / _COLDEST - choice_llr)
        cold_llrs = [*cold_llrs, float(em.llr.mean())] if temperature == _COLDEST else []
        if _is_flat(cold_llrs) or (number >= FOLDS and shortfall > hopeless_shortfall):
            break
        em = em.at_temperature(max(_COLDEST, temperature * (llr / (_FIRST_LLR + number)) ** 0.4))  # a damped step
    return Initial(em.at_temperature(1.0), shortfall)


def _is_flat(llrs: list[float]) -> bool:
    """Whether the last four iterations gained nothing on the four before. Fewer would end a slow climb."""
    return len(llrs) >= 2 * FOLDS and sum(llrs[-FOLDS:]) < (1 + LEAST_GAIN) * sum(llrs[-2 * FOLDS : -FOLDS])


def refine(initial: Initial) -> EM:
    """With all the views and all the detail, on ever more windows. The last iteration is left to the caller."""
    old = initial.em
    assert isinstance(old.volume, Volume)
    round_part = common_profile(old.sums, old.volume.references)
    volume = old.volume.seen_by(projector(VIEWS, BAND_LIMIT))
    mixture = Mixture.even(volume.references + round_part, old.mixture.prior, old.mixture.ice_prior)
    em = EM(old.sample, replace(mixture, contrast_spread=old.mixture.contrast_spread), old.rng, volume)
    for share in [1] if initial.shortfall <= 1 else 2.0 ** np.arange(-5, 1):  # faint detail grows slowly
        windows = max(USUAL_WINDOWS, int(share * em.sample.size))
        before, em = em, kept_centred(em.iterated(Iteration(windows, initial.breadth)))
        if windows >= em.sample.size and before.folds and em.llr.mean() < (1 + LEAST_GAIN / 3) * before.llr.mean():
            break
    return em


def freed(known: EM) -> EM:
    """A volume that starts from the alignments to a given map, and is free to leave it.

    On the right map it settles at once. From a wrong one it may creep away for a dozen iterations.
    """
    views = projector(VIEWS, _BAND_LIMIT)
    em = replace(known, volume=Volume(views, np.zeros(views.valid.shape, np.float32)))
    em, llrs = em.maximised(annealing=True, steps=2), [-np.inf] * 2
    for _ in range(_ITERATIONS):
        em = em.iterated(Iteration(2 * FEW_WINDOWS, annealing=True))
        llrs.append(float(em.llr.mean()))
        if llrs[-1] < (1 + LEAST_GAIN / 3) * llrs[-3]:
            break
    return em


def kept_centred(em: EM) -> EM:
    """With the volume on its rough centre of mass, so that the whole of it stays within the mask."""
    return em.recentred(as_one_point(*rough_centres(em.mixture), view_axes(len(em.mixture.references))))
