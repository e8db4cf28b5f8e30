"""Stochastic expectation-maximisation (EM), in which no window ever meets a reference that it helped to build.

The sample is dealt into folds. Each fold is aligned to references made from the others, and its own sums are then
replaced. So references cannot grow out of noise, and every likelihood is a held-out one (model.md, section 3).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.centres import recentred
from relion_racer.centring.learning.sample import FEW_WINDOWS, FOLDS, Sample
from relion_racer.centring.learning.steps import priors
from relion_racer.centring.learning.steps.alignment import DRAWS, Marginals
from relion_racer.centring.learning.steps.averages import Sums, noise_inflation
from relion_racer.centring.learning.steps.e_step import Statistics, e_step
from relion_racer.centring.learning.steps.known_volume import KnownVolume
from relion_racer.centring.learning.steps.m_step import m_step
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.search.posterior import CHANCES, NARROW, Breadth
from relion_racer.centring.search.search import Search

_ICE_PRIORS = (0.02, 0.8)
"""At either end, windows of the rarer kind must still be able to show themselves."""
LEAST_GAIN = 0.03  # of the LLR: a richer model centres with more noise, and must make up for that
_EVERY_SHIFT = Breadth(64, 4, 1, 1)  # a faint profile fits a little at most shifts, and has no detail


class Iteration(NamedTuple):
    """How one iteration is run."""

    windows: int
    breadth: Breadth = NARROW
    annealing: bool = False
    """The references are still vague, and priors fitted to them would trap them. So the priors keep their widths."""
    memory: int = FOLDS - 1
    """How many of the latest folds the references are made from."""
    is_last: bool = False
    """Also sum the unwhitened windows, and measure the noise inflation."""


@dataclass(frozen=True)
class EM:
    """A state of the training: a profile, or with a volume, its views. Each step returns a new one."""

    sample: Sample
    mixture: Mixture
    rng: np.random.Generator
    volume: Volume | KnownVolume | None = None
    folds: tuple[Sums, ...] = ()
    llr: HostArray = field(default_factory=lambda: np.zeros(1))
    """The held-out log-likelihood ratio of each window of the latest iteration, against ice (model.md, eq. 5)."""
    numbers: HostArray = field(default_factory=lambda: np.zeros(1, int))
    """Of those windows, in the sample's cut. An iteration may leave some of the sample out."""
    marginals: Marginals | None = None
    """Of the same windows."""
    unfitted_share: float = 0.0
    """Of the particles: they show some mass, and fit no reference."""
    facing: tuple[Sums, ...] = ()
    """For each fold, the last iteration's windows, rotated to face their picks."""

    @property
    def sums(self) -> Sums:
        """Of all the folds."""
        return Sums.total(self.folds)

    @property
    def learns_its_shape(self) -> bool:
        """Unless the user gave a map."""
        return not isinstance(self.volume, KnownVolume)

    def iterated(self, plan: Iteration) -> EM:
        """For each fold an M-step from the others and an E-step; then the priors are fitted again."""
        em, found = self, list[Statistics]()
        for fold in range(FOLDS):
            if self.folds:
                em = em.maximised([em.folds[fold - 1 - back] for back in range(plan.memory)], annealing=plan.annealing)
            found.append(em._expected(fold, plan))
            em = replace(em, folds=(*em.folds[:fold], found[-1].sums, *em.folds[fold + 1 :]))
        marginals, sums, residuals, _ = Statistics.total(found)
        em = replace(em, marginals=marginals, llr=np.log(em.mixture.ice_prior) + np.logaddexp(0, marginals.log_odds))
        em = replace(em, numbers=self.sample.numbers[self.sample.among(plan.windows, self.sample.size)])
        em = em._with_fitted_priors(marginals, plan)
        if not plan.is_last:
            return em
        variances = residuals / (sums.ctf2_weights.sum(axis=0) * basis().parts + 1e-9)
        return replace(em.at_temperature(noise_inflation(em.mixture, variances)), facing=tuple(x.facing for x in found))

    def maximised(self, folds: Sequence[Sums] = (), *, annealing: bool = False, steps: int = 1) -> EM:
        """With references from these folds, or from all. A volume needs a few `steps` to follow a large change."""
        sums, mixture, volume = Sums.total(folds or self.folds), self.mixture, self.volume
        for _ in range(steps):
            mixture, volume = m_step(sums, mixture, volume, annealing=annealing)
        return replace(self, mixture=mixture, volume=volume)

    def at_temperature(self, temperature: float) -> EM:
        """With the noise's variance taken for so many times the measured one."""
        return replace(self, mixture=replace(self.mixture, noise_inflation=temperature))

    def recentred(self, offsets_px: HostArray) -> EM:
        """With each view's sums moved so that the point at its (views,) offset becomes their centre."""
        moved = self.sample.context.map(partial(recentred, offsets_px=offsets_px), self.folds)
        return replace(self, folds=tuple(moved))

    def _expected(self, fold: int, plan: Iteration) -> Statistics:
        search = Search(self.mixture, self.sample.geometry, self.sample.context.like, is_vague=plan.annealing)
        batches = self.sample.batches(fold, plan.windows, plan.breadth, density=plan.is_last)
        chances = self.rng.random((batches[-1].rows.stop, DRAWS, CHANCES), np.float32)
        return Statistics.total(list(self.sample.context.map(partial(e_step, search, plan.breadth, chances), batches)))

    def _with_fitted_priors(self, marginals: Marginals, plan: Iteration) -> EM:
        old, sample, geometry = self.mixture, self.sample, self.sample.geometry
        prior = priors.fit_offset_prior(marginals, old.prior, geometry)
        if plan.annealing:
            return replace(self, mixture=replace(old, prior=replace(prior, weights=old.prior.weights)))
        # Some mass that fits no reference is a particle all the same. Called ice, it would never be learned (eq. 9).
        count = min(plan.windows, 2 * FEW_WINDOWS)  # enough for three shares
        faint = sample.llr(Mixture.even(old.round_part[None] / 2, old.prior, old.ice_prior), count, _EVERY_SHIFT)
        fitted, unfitted, ice = priors.fit_kinds(old.llr(marginals.log_odds[sample.among(count, plan.windows)]), faint)
        mixture = replace(
            old.with_ice_prior(float(np.clip(ice, *_ICE_PRIORS))),
            prior=prior.toward(PickPrior.flat(), sample.on_peaks**2),  # eq. 11
            contrast_spread=priors.fit_contrast_spread(marginals),
        )
        return replace(self, mixture=mixture, unfitted_share=float(unfitted / (fitted + unfitted)))


def is_better(model: EM | list[EM], rival: EM | list[EM], least_gain: float = LEAST_GAIN) -> bool:
    """Whether a model gains enough in the paired held-out LLRs (eq. 10). In a list, each has a part of the sample."""
    (numbers, llrs), (rival_numbers, rival_llrs) = (_llrs(x if isinstance(x, list) else [x]) for x in (model, rival))
    _, own, others = np.intersect1d(numbers, rival_numbers, return_indices=True)
    return priors.stands_out(llrs[own] - rival_llrs[others] - least_gain * max(0, rival_llrs.mean()))


def _llrs(parts: list[EM]) -> tuple[HostArray, HostArray]:
    numbers = np.concatenate([em.numbers for em in parts])
    return numbers, np.concatenate([em.llr + np.log(len(em.numbers) / len(numbers)) for em in parts])
