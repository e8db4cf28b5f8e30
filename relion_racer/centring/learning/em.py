"""Stochastic expectation-maximisation (EM), in which no window ever meets a reference that it helped to build.

The sample is dealt into folds. Each fold is aligned to references made from the others, and its own sums are then
replaced. So references cannot grow out of noise, and every likelihood is a held-out one (model.md, section 3).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.estimate.specks import Specks
from relion_racer.centring.learning.centres import recentred
from relion_racer.centring.learning.sample import FOLDS, Sample
from relion_racer.centring.learning.steps import priors
from relion_racer.centring.learning.steps.alignment import DRAWS, Marginals, align
from relion_racer.centring.learning.steps.averages import Sums, residual_variances
from relion_racer.centring.learning.steps.e_step import Statistics
from relion_racer.centring.learning.steps.known_volume import KnownVolume
from relion_racer.centring.learning.steps.m_step import m_step
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import FEW_WINDOWS, Mixture, PickPrior
from relion_racer.centring.search.posterior import CHANCES, NARROW, WIDE, WIDEST, Breadth
from relion_racer.centring.search.search import Search

_ICE_PRIORS = (0.02, 0.8)
"""At either end, windows of the rarer kind must still be able to show themselves."""
_LEAST_NOISE = 0.3  # of the spectrum: surer of its noise, a strong signal would cling to every fault of its references


class Iteration(NamedTuple):
    """How one iteration is run."""

    windows: int
    annealing: bool = False
    """The references are still vague, and priors fitted to them would trap them. So the priors keep their widths."""
    temperature: float = 1.0
    """The search takes the noise's variance for so many times the fitted one."""
    memory: int = FOLDS - 1
    """How many of the latest folds the references are made from."""
    is_last: bool = False
    """Search as the centring will, and also sum the unwhitened windows."""

    def searched(self, mixture: Mixture) -> Mixture:
        """With the noise that this iteration's search assumes."""
        return mixture.for_centring() if self.is_last else replace(mixture, noise=mixture.noise * self.temperature)


@dataclass(frozen=True)
class EM:
    """A state of the training: a profile, or with a volume, its views. Each step returns a new one."""

    sample: Sample
    mixture: Mixture
    rng: np.random.Generator
    volume: Volume | KnownVolume | None = None
    folds: tuple[Sums, ...] = ()
    rows: HostArray = field(default_factory=lambda: np.zeros(1, int))
    """Of the sample, that the latest iteration met."""
    llr: HostArray = field(default_factory=lambda: np.zeros(1))
    """The held-out log-likelihood ratio of each of those, against ice (model.md, eq. 5)."""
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
    def breadth(self) -> Breadth:
        """Of a search that leaves out none of the likely shifts. A prior that is fitted to fewer would narrow."""
        if self.mixture.is_faint:
            return WIDE._replace(coarse_cells=WIDEST.coarse_cells)
        return NARROW if self.mixture.faintness <= 1 and self.volume is not None else WIDE

    def iterated(self, plan: Iteration) -> EM:
        """For each fold an M-step from the others and an E-step; then the priors and the noise are fitted again."""
        em, found = self, list[Statistics]()
        rows = self.sample.rows(plan.windows, self.rng if plan.annealing else None)  # fresh ones, where there are
        specks = cache(
            partial(Specks, self.sample.whitening, plan.searched(self.mixture).noise, self.sample.geometry, rows)
        )
        for fold in range(FOLDS):
            if self.folds:
                em = em.maximised([em.folds[fold - 1 - back] for back in range(plan.memory)], annealing=plan.annealing)
            found.append(em._expected(rows[self.sample.fold_numbers[rows] == fold], plan, specks))
            em = replace(em, folds=(*em.folds[:fold], found[-1].sums, *em.folds[fold + 1 :]))
        marginals, sums, residuals, _ = Statistics.total(found)
        llr = np.log(em.mixture.ice_prior) + np.logaddexp(0, marginals.log_odds)
        em = replace(em, rows=rows, llr=llr, marginals=marginals, facing=tuple(x.facing for x in found))
        noise = em.mixture.noise * residual_variances(residuals, sums)
        # Until the end, what the references fail to show is still to be learned, and not taken for noise.
        noise = np.clip(noise, *((_LEAST_NOISE**2, None) if plan.is_last else (_LEAST_NOISE, 1)))
        em = em._with_fitted_priors(marginals, plan)
        return replace(em, mixture=replace(em.mixture, noise=noise))

    def maximised(self, folds: Sequence[Sums] = (), *, annealing: bool = False, steps: int = 1) -> EM:
        """With references from these folds, or from all. A volume needs a few `steps` to follow a large change."""
        sums, mixture, volume = Sums.total(folds or self.folds), self.mixture, self.volume
        for _ in range(steps):
            mixture, volume = m_step(sums, mixture, volume, annealing=annealing)
        return replace(self, mixture=mixture, volume=volume)

    def recentred(self, offsets_px: HostArray) -> EM:
        """With each view's sums moved so that the point at its (views,) offset becomes their centre."""
        return replace(self, folds=tuple(self.sample.each(partial(recentred, offsets_px=offsets_px), self.folds)))

    def _expected(self, rows: HostArray, plan: Iteration, make_specks: Callable[[], Specks]) -> Statistics:
        sample, mixture, breadth = self.sample, self.mixture, NARROW if plan.annealing else self.breadth
        search = Search(plan.searched(mixture), sample.geometry, sample.whitened.pixels, is_vague=plan.annealing)
        specks = make_specks() if mixture.differs_from_a_ball else None
        chances = self.rng.random((len(rows), DRAWS, CHANCES), np.float32)

        def e_step(places: HostArray) -> Statistics:
            windows = sample.whitened.take(rows[places])
            density = sample.density(rows[places]) if plan.is_last else None
            posterior = search.posterior(windows, breadth, chances[places])
            aligned, marginals = align(windows, density, posterior, sample.geometry, mixture, specks)
            return Statistics.of(aligned, marginals, mixture.references)

        return Statistics.total(sample.in_batches(e_step, np.arange(len(rows))))

    def _with_fitted_priors(self, marginals: Marginals, plan: Iteration) -> EM:
        old, sample, geometry = self.mixture, self.sample, self.sample.geometry
        prior = priors.fit_offset_prior(marginals, old.shift_prior, geometry)
        if plan.annealing:
            return replace(self, mixture=replace(old, shift_prior=replace(prior, weights=old.shift_prior.weights)))
        # Some mass that fits no reference is a particle all the same. Called ice, it would never be learned (eq. 9).
        some = slice(None, None, -(-len(self.rows) // (2 * FEW_WINDOWS)))  # enough for three shares
        half = Mixture.even(old.round_part[None] / 2, old.shift_prior, old.ice_prior, plan.searched(old).noise)
        llrs = np.array([old.llr(marginals.log_odds[some]), sample.scores(half, self.rows[some], WIDE)])
        is_speck = marginals.speck_llr[some] > llrs.max(axis=0, initial=0)
        fitted, unfitted, ice = priors.fit_kinds(*np.where(is_speck, -np.inf, llrs))
        mixture = replace(
            old.with_ice_prior(float(np.clip(ice, *_ICE_PRIORS))),
            shift_prior=prior.toward(PickPrior.disc(), sample.on_peaks**2),  # eq. 11
            contrast_spread=priors.fit_contrast_spread(marginals),
        )
        # Under the centring's larger noise, sound faint particles too seem weaker than their references.
        share = self.unfitted_share if plan.is_last else float(unfitted / (fitted + unfitted))
        return replace(self, mixture=mixture, unfitted_share=share)


def is_better(model: EM | list[EM], rival: EM | list[EM], least_gain: float = 0.0) -> bool:
    """Whether it gains this share of the paired held-out LLRs (eq. 10). In a list, each has a part of the sample."""
    (numbers, llrs), (rival_numbers, rival_llrs) = (_llrs(x if isinstance(x, list) else [x]) for x in (model, rival))
    _, own, others = np.intersect1d(numbers, rival_numbers, return_indices=True)
    return priors.stands_out(llrs[own] - rival_llrs[others] - least_gain * max(0, rival_llrs.mean()))


def _llrs(parts: list[EM]) -> tuple[HostArray, HostArray]:
    numbers = np.concatenate([em.sample.numbers[em.rows] for em in parts])
    return numbers, np.concatenate([em.llr + np.log(len(em.rows) / len(numbers)) for em in parts])
