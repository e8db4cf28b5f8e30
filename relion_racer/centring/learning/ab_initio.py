"""Annealed ab initio reconstruction: from a profile and a few random lumps to a volume, and then its refinement.

The likelihood may creep along for many iterations before the views fall into place. Small steps with a short memory
get there sooner, and so does the right temperature: a high SNR clings to a wrong volume, and a low one keeps it round.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.centring.grid.geometry import BAND_LIMIT
from relion_racer.centring.grid.poses import VIEWS, view_axes
from relion_racer.centring.grid.projection import projector
from relion_racer.centring.learning.centres import as_one_point
from relion_racer.centring.learning.em import EM, Iteration
from relion_racer.centring.learning.extent import rough_centres
from relion_racer.centring.learning.sample import FOLDS, Sample
from relion_racer.centring.learning.steps.averages import common_profile
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import FEW_WINDOWS, Mixture, PickPrior

USUAL_WINDOWS = 5 * FEW_WINDOWS
"""About 50 to a view, which is enough at a high SNR."""
_LARGEST_BATCH = 8 * FEW_WINDOWS  # a sample of four such keeps the memory under a gigabyte
_ITERATIONS = 6  # by then a strong signal shows whether a size suits it
_BAND_LIMIT = 0.28  # cycles per pixel, a little beyond what the coarse search reads
_COLDEST = 0.9
"""At 1 the fitted noise takes in the power of a faint shape, and a round volume stays round."""
_FIRST_LLR = 5.0
"""The temperature holds the mean LLR to this at first, and to two more in each iteration. The lumps are as strong."""
FIRST_ICE_PRIOR = 0.1  # a usual picker's share of junk


def wanted_windows(mixture: Mixture) -> int:
    """That would teach the shape of particles this faint."""
    return int(np.clip(FOLDS * _batch_windows(mixture), USUAL_WINDOWS, FOLDS * _LARGEST_BATCH))


def _batch_windows(mixture: Mixture) -> int:
    """Of one iteration of annealing. What a window tells of a shape falls with the square of its SNR."""
    return int(np.clip(FEW_WINDOWS / 2 * mixture.faintness**2 / (1 - mixture.ice_prior), FEW_WINDOWS, _LARGEST_BATCH))


def fit_profile(sample: Sample, windows: int = 2 * FEW_WINDOWS) -> EM:
    """One round reference, from the rotational average at the picks."""
    first = Mixture.even(sample.mean_profile(), PickPrior.broad(), FIRST_ICE_PRIOR)
    em = EM(sample, first, np.random.default_rng(0)).iterated(Iteration(FEW_WINDOWS, annealing=True))
    return em.iterated(Iteration(windows)).maximised()


def fit_volume(sample: Sample) -> EM:
    """With no reference, as far as it takes to judge a size. It ends with the held-out likelihood of every window."""
    profile, views = fit_profile(sample, FEW_WINDOWS // 2), projector(VIEWS // 2, _BAND_LIMIT)
    volume = Volume.random(views, _FIRST_LLR, profile.rng, largest_degree=3)
    # A round reference sees too little of a shift to narrow the prior.
    prior = replace(PickPrior.broad(), mean_px=profile.mixture.shift_prior.mean_px)
    ice_prior = max(FIRST_ICE_PRIOR, profile.mixture.ice_prior)
    mixture = Mixture.even(profile.mixture.references + volume.references, prior, ice_prior, profile.mixture.noise)
    em = _annealed(EM(sample, mixture, profile.rng, volume), range(_ITERATIONS))
    em = _annealed(em, range(_ITERATIONS, round(_ITERATIONS * min(em.mixture.faintness, 2))))
    return em.iterated(Iteration(FEW_WINDOWS // 2)).iterated(Iteration(sample.size)).maximised()


def annealed_further(em: EM) -> EM:
    """The fainter the views are, the longer they take to fall into place.

    Only the picks tie a faint reference to the whole molecule. Under a prior as broad as their errors it settles on
    the densest part, and stays there. So the prior is narrowed meanwhile.
    """
    least = 8 if em.sample.size < USUAL_WINDOWS / 2 else 4  # a short refinement would not mend a poor start
    count, prior = round(np.clip(14 * em.mixture.faintness - 3, least, 42)), em.mixture.shift_prior
    em = replace(em, mixture=replace(em.mixture, shift_prior=prior.narrowed()))
    em = _annealed(em, range(_ITERATIONS, _ITERATIONS + count))
    return replace(em, mixture=replace(em.mixture, shift_prior=prior))


def _annealed(em: EM, numbers: range) -> EM:
    temperature = _COLDEST
    for number in numbers:
        windows = _batch_windows(em.mixture)
        memory = FOLDS - 1 if em.sample.size < min(windows, 2 * FEW_WINDOWS) else 1  # scarce windows are all needed
        em = em.iterated(Iteration(windows, annealing=True, temperature=temperature, memory=memory))
        if number % 2:
            em = kept_centred(em)
        excess = max(1.0, float(em.llr.mean())) / (_FIRST_LLR + 2 * (number + 1))
        temperature = max(_COLDEST, temperature * excess**0.4)  # a damped step
    return em


def refine(rough: EM) -> EM:
    """With all the views and all the detail, on ever more windows."""
    assert isinstance(rough.volume, Volume)
    old, volume = rough.mixture, rough.volume.seen_by(projector(VIEWS, BAND_LIMIT))
    references = volume.references + common_profile(rough.sums, rough.volume.references)
    mixture = Mixture.even(references, old.shift_prior, old.ice_prior, old.noise)
    em = EM(rough.sample, replace(mixture, contrast_spread=old.contrast_spread), rough.rng, volume)
    for share in [1] if old.faintness <= 1 else [1 / 8, 1 / 4, 1 / 4, 1 / 2]:  # faint detail grows slowly
        em = kept_centred(em.iterated(Iteration(max(USUAL_WINDOWS, int(share * em.sample.size)))))
    return em.iterated(Iteration(em.sample.size, is_last=True))


def freed(known: EM) -> EM:
    """A volume that starts from the alignments to a given map, and is free to leave it.

    On the right map it settles at once. From a wrong one it may creep away for a dozen iterations.
    """
    views = projector(VIEWS, _BAND_LIMIT)
    em = replace(known, volume=Volume(views, np.zeros(views.valid.shape, np.float32)))
    em, llrs = em.maximised(annealing=True, steps=2), [-np.inf] * 2
    for _ in range(2 * _ITERATIONS):
        em = em.iterated(Iteration(2 * FEW_WINDOWS, annealing=True))
        llrs.append(float(em.llr.mean()))
        if llrs[-1] < 1.01 * llrs[-3]:
            break
    return em


def kept_centred(em: EM) -> EM:
    """With the volume on its rough centre of mass, so that the whole of it stays within the mask."""
    return em.recentred(as_one_point(*rough_centres(em.mixture), view_axes(len(em.mixture.references))))
