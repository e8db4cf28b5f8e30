"""From a random volume to one of low resolution, with no reference.

The evidence may creep along for many rounds before the views fall into place. Small steps with a short memory get
there sooner, and so does the right temperature: bright particles cling to a wrong volume, and faint ones keep it round.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.centring.learning.class_centres import as_one_point, mean_picks
from relion_racer.centring.learning.projection import projector
from relion_racer.centring.learning.rounds import Round, Rounds
from relion_racer.centring.learning.sample import FOLDS, Sample
from relion_racer.centring.learning.shifts import fit_shares
from relion_racer.centring.learning.sizing.extent import rough_centres
from relion_racer.centring.learning.specimens import MUCH_ICE
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.geometry import USUAL_REACH_PX
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.poses import ROTATIONS

BRIGHT_NATS = 25.0
"""Particles with this much evidence need few rounds, few windows and no more than a narrow search."""
WINDOWS = (512, 4096)
"""In a round, for the brightest particles and for the faintest."""
_VIEWS, _BAND_LIMIT = 24, 0.28
_CHOICE_NATS = np.log(2 * _VIEWS * ROTATIONS)
_COLDEST = 0.6
"""The noise is never taken for less than this share of what it is."""
_FIRST_NATS = 5.0
"""The temperature holds the evidence to this at first, and to one more each round."""
_SEED_ENERGY = 6.0
_LEASH_PX = 0.7
_USUAL_ICE, _NO_ICE = 0.1, 1e-5
_PLAIN_NATS = 5.0


def starting_point(profile: Rounds) -> Mixture:
    """The profile; or, if that has settled on one view and takes another for ice, the mean of all with no ice."""
    start, sample = profile.mixture, profile.sample
    if sample.geometry.reach_px <= USUAL_REACH_PX:  # a profile sees too little of a shift to narrow its prior
        start = replace(start, prior=replace(start.prior, weights=PickPrior.broad().weights))
    if start.empty_share > MUCH_ICE and profile.evidence.mean() > _PLAIN_NATS:
        mean = Mixture.even(sample.mean_profile(), start.prior, _NO_ICE)
        kinds = profile.mixture, replace(profile.mixture, templates=mean.templates / 2)
        if fit_shares([sample.log_ratios(kind, WINDOWS[0]) for kind in kinds])[1] > MUCH_ICE:
            return mean
    return start.with_empty_share(max(_USUAL_ICE, start.empty_share))


class Explorer:
    """One attempt, which starts from a profile."""

    def __init__(self, sample: Sample, profile: Mixture, rng: np.random.Generator) -> None:
        volume = Volume.random(projector(_VIEWS, _BAND_LIMIT), _SEED_ENERGY, rng, largest_degree=3)
        mixture = Mixture.even(profile.templates + volume.templates(), profile.prior, profile.empty_share)
        self.rounds = Rounds(sample, replace(mixture, misfit=_COLDEST), rng, volume)
        self.nats = BRIGHT_NATS / 2
        """The mean evidence for a particle, as it would be at the coldest."""
        self._number = 0

    @property
    def need(self) -> float:
        """How much fainter than bright the particles are."""
        return BRIGHT_NATS / self.nats

    @property
    def windows(self) -> int:
        """Those of the next round."""
        return int(np.clip(1.25 * WINDOWS[0] * self.need, *WINDOWS))

    def run_until(self, number: int) -> Explorer:
        """Run the rounds up to this one."""
        rounds = self.rounds
        while self._number < number:
            is_scarce, self._number = rounds.sample.size < min(self.windows, 2 * WINDOWS[0]), self._number + 1
            rounds.match(Round(self.windows, exploring=True, memory=FOLDS - 1 if is_scarce else 1))
            if self._number % 2 == 0:
                keep_centred(rounds)
            nats, temperature = max(1.0, float(rounds.evidence.mean())), rounds.mixture.misfit
            self.nats = (nats + _CHOICE_NATS) * temperature / _COLDEST - _CHOICE_NATS
            temperature *= (nats / (_FIRST_NATS + self._number)) ** 0.4
            rounds.mixture = replace(rounds.mixture, misfit=max(_COLDEST, temperature))
        return self

    def settle(self) -> Rounds:
        """The result, with the evidence of one more round at the noise's own temperature."""
        rounds = self.rounds
        rounds.mixture = replace(
            rounds.mixture.with_empty_share(max(_USUAL_ICE, rounds.mixture.empty_share)), misfit=1.0
        )
        rounds.match(Round(max(self.windows, 2 * WINDOWS[0]), exploring=True))
        rounds.renew(exploring=True)
        return rounds


def keep_centred(rounds: Rounds) -> None:
    """Keep the volume from drifting out of its ball: on the mean pick, unless junk has lured that from the mass."""
    assert rounds.volume is not None
    axes = rounds.volume.views.axes
    picked_px, mass_px = (as_one_point(*x, axes) for x in (mean_picks(rounds.sums), rough_centres(rounds.mixture)))
    gap_px = np.sqrt(rounds.mixture.frequencies @ np.abs(picked_px - mass_px) ** 2)
    rounds.recentre(mass_px + (picked_px - mass_px) * _LEASH_PX / max(gap_px, _LEASH_PX))
