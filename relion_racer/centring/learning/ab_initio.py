"""Annealed ab initio reconstruction by stochastic EM: from a random volume to one of low resolution.

The LLR may creep along for many iterations before the views fall into place. Small steps with a short memory get
there sooner, and so does the right temperature: a high SNR clings to a wrong volume, and a low one keeps it round.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.centring.learning.class_centres import as_one_point, mean_picks
from relion_racer.centring.learning.em import EM, Iteration
from relion_racer.centring.learning.projection import projector
from relion_racer.centring.learning.sample import FOLDS, Sample
from relion_racer.centring.learning.shifts import fit_priors
from relion_racer.centring.learning.sizing.extent import rough_centres
from relion_racer.centring.learning.specimens import MUCH_ICE
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.geometry import USUAL_OFFSET_RANGE_PX
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.poses import ROTATIONS

HIGH_SNR_LLR = 25.0
"""Particles with this much LLR need few iterations, few windows and no more than a narrow search."""
WINDOWS = (512, 4096)
"""In a iteration, for the highest SNR and for the lowest."""
_VIEWS, _BAND_LIMIT = 24, 0.28
_CHOICE_LLR = np.log(2 * _VIEWS * ROTATIONS)
_COLDEST = 0.6
"""The noise is never taken for less than this share of what it is."""
_FIRST_LLR = 5.0
"""The temperature holds the LLR to this at first, and to one more each iteration."""
_SEED_ENERGY = 6.0
_LEASH_PX = 0.7
_USUAL_ICE, _NO_ICE = 0.1, 1e-5
_PLAIN_LLR = 5.0


def starting_point(profile: EM) -> Mixture:
    """The profile; or, if that has settled on one view and takes another for ice, the mean of all with no ice."""
    start, sample = profile.mixture, profile.sample
    if (
        sample.geometry.offset_range_px <= USUAL_OFFSET_RANGE_PX
    ):  # a profile sees too little of a shift to narrow its prior
        start = replace(start, prior=replace(start.prior, weights=PickPrior.broad().weights))
    if start.ice_prior > MUCH_ICE and profile.llr.mean() > _PLAIN_LLR:
        mean = Mixture.even(sample.mean_profile(), start.prior, _NO_ICE)
        kinds = profile.mixture, replace(profile.mixture, references=mean.references / 2)
        if fit_priors([sample.log_ratios(kind, WINDOWS[0]) for kind in kinds])[1] > MUCH_ICE:
            return mean
    return start.with_ice_prior(max(_USUAL_ICE, start.ice_prior))


class AbInitio:
    """One attempt, which starts from a profile."""

    def __init__(self, sample: Sample, profile: Mixture, rng: np.random.Generator) -> None:
        volume = Volume.random(projector(_VIEWS, _BAND_LIMIT), _SEED_ENERGY, rng, largest_degree=3)
        mixture = Mixture.even(profile.references + volume.references(), profile.prior, profile.ice_prior)
        self.em = EM(sample, replace(mixture, noise_inflation=_COLDEST), rng, volume)
        self.llr = HIGH_SNR_LLR / 2
        """The mean LLR for a particle, as it would be at the coldest."""
        self._number = 0

    @property
    def need(self) -> float:
        """How much lower than high the SNR is."""
        return HIGH_SNR_LLR / self.llr

    @property
    def windows(self) -> int:
        """Those of the next iteration."""
        return int(np.clip(1.25 * WINDOWS[0] * self.need, *WINDOWS))

    def run_until(self, number: int) -> AbInitio:
        """Run the iterations up to this one."""
        em = self.em
        while self._number < number:
            is_scarce, self._number = em.sample.size < min(self.windows, 2 * WINDOWS[0]), self._number + 1
            em.e_step(Iteration(self.windows, annealing=True, memory=FOLDS - 1 if is_scarce else 1))
            if self._number % 2 == 0:
                keep_centred(em)
            llr, temperature = max(1.0, float(em.llr.mean())), em.mixture.noise_inflation
            self.llr = (llr + _CHOICE_LLR) * temperature / _COLDEST - _CHOICE_LLR
            temperature *= (llr / (_FIRST_LLR + self._number)) ** 0.4
            em.mixture = replace(em.mixture, noise_inflation=max(_COLDEST, temperature))
        return self

    def settle(self) -> EM:
        """The result, with the LLR of one more iteration at the noise's own temperature."""
        em = self.em
        em.mixture = replace(em.mixture.with_ice_prior(max(_USUAL_ICE, em.mixture.ice_prior)), noise_inflation=1.0)
        em.e_step(Iteration(max(self.windows, 2 * WINDOWS[0]), annealing=True))
        em.m_step(annealing=True)
        return em


def keep_centred(em: EM) -> None:
    """Keep the volume from drifting out of its ball: on the mean pick, unless junk has lured that from the mass."""
    assert em.volume is not None
    axes = em.volume.views.axes
    picked_px, mass_px = (as_one_point(*x, axes) for x in (mean_picks(em.sums), rough_centres(em.mixture)))
    gap_px = np.sqrt(em.mixture.class_priors @ np.abs(picked_px - mass_px) ** 2)
    em.recentre(mass_px + (picked_px - mass_px) * _LEASH_PX / max(gap_px, _LEASH_PX))
