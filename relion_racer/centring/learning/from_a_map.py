"""Train with the user's map, if the windows show its own detail (model.md, section 9).

Any compact map of about the right size finds particles, so a good likelihood alone proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import OUTLINE_FREQUENCY, WHOLE_PARTICLE
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.ab_initio import FIRST_ICE_PRIOR, USUAL_WINDOWS, fit_profile, freed, wanted_windows
from relion_racer.centring.learning.checks import check
from relion_racer.centring.learning.em import EM, Iteration, is_better
from relion_racer.centring.learning.sample import FOLDS, Sample
from relion_racer.centring.learning.schedule import Trained, Trainer, finished
from relion_racer.centring.learning.steps.known_volume import KnownVolume
from relion_racer.centring.learning.steps.priors import stands_out
from relion_racer.centring.model import FEW_WINDOWS, RICHER_GAIN, Mixture, PickPrior
from relion_racer.centring.survey.picker import NOISE_PEAK_LLR

_DETAIL_SHARE, _DETAIL_LLR = 1 / 8, 1.5
"""What a map must gain on its decoys: this share of a particle's LLR, or this much. The right map gains over a sixth.
Wrong ones gain less, or a rival beats them by far."""
_SCARCE_LLR = 50.0  # that it must gain on top, over all the windows: a few can teach no rival
_SCALE_STEP, _DECOY_STEPS = 1.04, 4
"""A calibration errs by less than a step. After four, a map's rim lies half a period of its detail off."""

Density = Callable[[float], HostArray]
"""The map as a centred cube on the working grid, at so many times its stated size."""


class Rejection(NamedTuple):
    """Why the map is not used."""

    reason: str = "it does not stand out from the ice at the picks"
    scale: float = 1.0
    """Of its stated size, at which the windows do show it."""


def train_with_map(trainer: Trainer, density: Density, size_angst: float) -> Trained | Rejection:
    """The model; or why the map, whose molecule has this size, is not to be believed."""
    first = _fitted(trainer.sample(2 * FEW_WINDOWS, size_angst, WHOLE_PARTICLE), density(1), PickPrior.broad())
    count, geometry = max(USUAL_WINDOWS, wanted_windows(first.mixture) // FOLDS), trainer.geometry(first, 1, size_angst)
    sample = trainer.sample(count, size_angst, geometry, may_hold_frost=first.sample.held_frost)
    trial = _Trial(sample, density, first.mixture.shift_prior)
    if (scale := trial.best_scale()) != 1:
        other = _Trial(sample, lambda factor: density(scale * factor), first.mixture.shift_prior)
        if other.shows_its_detail and not other.fault():
            return Rejection(f"it fits the images only at {scale:.2f} times its size", scale)
    if not trial.shows_its_detail:
        return Rejection(
            "it is unconfirmed: the images show too little of its detail, as with another molecule, a low-passed map "
            "or too few faint particles"
        )
    if fault := trial.fault():
        return fault
    last = trial.em.iterated(Iteration(sample.size, is_last=True))
    if not (checks := check(last)).is_possible:
        return Rejection("its matches overlap, so it is too large")
    trained = finished([last], checks, size_angst, FEW_WINDOWS, on_peaks=0.0)  # its detail is more than any peak's
    return trained if isinstance(trained, Trained) else Rejection()


def _fitted(sample: Sample, density: HostArray, prior: PickPrior) -> EM:
    volume = KnownVolume.of(density, sample.whitening, sample.geometry)
    em = EM(sample, Mixture.even(volume.references, prior, FIRST_ICE_PRIOR), np.random.default_rng(0), volume)
    em = em.iterated(Iteration(FEW_WINDOWS, annealing=True))
    for _ in range(3):  # the gains and the priors settle together
        em = em.iterated(Iteration(wanted_windows(em.mixture) // (2 * FOLDS)))
    return em.maximised()


class _Trial:
    """The map, fitted to a sample, and what that says for and against it."""

    def __init__(self, sample: Sample, density: Density, prior: PickPrior) -> None:
        self.em, self._density = _fitted(sample, density(1), prior), density
        assert isinstance(self.em.volume, KnownVolume)
        self._rows = sample.rows(wanted_windows(self.em.mixture) // FOLDS)
        self._volume, self._llrs = self.em.volume, {0: self._llr(self.em.mixture.references)}

    def fault(self) -> Rejection | None:
        """What the windows have against it."""
        em, profile = self.em, fit_profile(self.em.sample)
        # A template finds itself in noise, and best in the peaks that a blob picker chose.
        if not stands_out(em.llr - NOISE_PEAK_LLR * em.sample.on_peaks * (not is_better(em, profile))):
            return Rejection()
        # A free volume gains up to a quarter even on the right map, from the neighbours and from flexible parts.
        if is_better(profile, em, 2 * RICHER_GAIN) or is_better(freed(em), em, 2 * RICHER_GAIN):
            return Rejection("a model that is learned from the images fits them far better")
        return None

    @cached_property
    def shows_its_detail(self) -> bool:
        """Whether it beats two decoys that have its outline: itself without detail, and itself at a wrong size."""
        mixture = self.em.mixture
        needed = _DETAIL_SHARE * abs(self._llrs[0].mean()) + _SCARCE_LLR / len(self._rows)
        own = self._llrs[0] - min(needed, _DETAIL_LLR * (1 - mixture.ice_prior))
        outline = self._llr(mixture.references * (basis().frequencies < OUTLINE_FREQUENCY))
        resized = (self._resized_llr(-_DECOY_STEPS) + self._resized_llr(_DECOY_STEPS)) / 2
        return stands_out(own - outline) and stands_out(own - resized)

    def best_scale(self) -> float:
        """Of its stated size: 1, unless it fits clearly better two steps away or more."""
        for direction in (-1, 1):
            if stands_out(self._resized_llr(2 * direction) - self._llrs[0]):
                steps = direction * np.arange(1, 2 * _DECOY_STEPS)
                return float(_SCALE_STEP ** max(steps.tolist(), key=lambda x: self._resized_llr(x).mean()))
        return 1.0

    def _resized_llr(self, steps: int) -> HostArray:
        if steps not in self._llrs:
            volume = KnownVolume.of(
                self._density(_SCALE_STEP**steps), self.em.sample.whitening, self.em.sample.geometry
            )
            self._llrs[steps] = self._llr(replace(volume, gains=self._volume.gains).references)
        return self._llrs[steps]

    def _llr(self, references: HostArray) -> HostArray:
        """Of some of the windows, with these references in place of the map's (eq. 5)."""
        mixture = replace(self.em.mixture, references=references.astype(np.complex64))
        scores = self.em.sample.scores(mixture, self._rows)
        llr: HostArray = np.logaddexp(np.log(mixture.ice_prior), np.log1p(-mixture.ice_prior) + scores)
        return llr
