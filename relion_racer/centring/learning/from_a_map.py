"""Train with the user's map, and hold it against what the windows show by themselves (model.md, section 9)."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.ab_initio import FIRST_ICE_PRIOR, USUAL_WINDOWS, Initial, fit_profile, freed
from relion_racer.centring.learning.checks import check
from relion_racer.centring.learning.em import EM, Iteration, is_better
from relion_racer.centring.learning.known_volume import KnownVolume
from relion_racer.centring.learning.picker import NOISE_PEAK_LLR
from relion_racer.centring.learning.priors import stands_out
from relion_racer.centring.learning.sample import FEW_WINDOWS, Sample
from relion_racer.centring.learning.schedule import Trained, Trainer, finished
from relion_racer.centring.matching.geometry import WHOLE_PARTICLE
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.posterior import HIGH_SNR_LLR

_ITERATIONS = 4  # the gains settle in two, and the prior of the offsets in as many more
_MOST_GAIN = 0.3
"""Of the LLR, by a volume that is free to leave the map. It gains up to a quarter on the right one, from the neighbours
and from flexible parts."""


def train_with_map(trainer: Trainer, density: HostArray, size_angst: float) -> Trained | str:
    """The model; or why the map, a centred cube on the grid for this size, does not show these particles."""
    first = _fitted(trainer.sample(2 * FEW_WINDOWS, size_angst, WHOLE_PARTICLE), density, PickPrior.broad())
    checks, profile = check(first), fit_profile(first.sample)
    # A template finds itself in noise, and best in the peaks that a blob picker chose.
    if not stands_out(first.llr - NOISE_PEAK_LLR * first.sample.on_peaks * (not is_better(first, profile))):
        return "it does not stand out from the ice at the picks"
    if not checks.is_possible:
        return "its matches overlap, so it is too large"
    if is_better(profile, first, _MOST_GAIN) or is_better(freed(first), first, _MOST_GAIN):
        return "a model that is learned from the images fits them far better"
    geometry = trainer.geometry(first, 1, size_angst)
    sample = trainer.sample(USUAL_WINDOWS, size_angst, geometry, may_hold_frost=first.sample.left_out > 0)
    initial = Initial(_fitted(sample, density, first.mixture.prior), HIGH_SNR_LLR / max(1, 2 * float(first.llr.mean())))
    trained = finished([trainer.last_iteration(initial)], checks, size_angst, FEW_WINDOWS)
    return trained if isinstance(trained, Trained) else "it does not stand out from the ice at the picks"


def _fitted(sample: Sample, density: HostArray, prior: PickPrior) -> EM:
    volume = KnownVolume.of(density, sample.whitening, sample.geometry)
    em = EM(sample, Mixture.even(volume.references, prior, FIRST_ICE_PRIOR), np.random.default_rng(0), volume)
    for number in range(_ITERATIONS):
        em = em.iterated(Iteration(FEW_WINDOWS if number < _ITERATIONS - 1 else sample.size, annealing=number < 2))
    return em.maximised()
