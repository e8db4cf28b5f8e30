"""Stochastic expectation-maximisation (EM), in which no window ever meets a reference that it helped to build.

The sample is dealt into folds. Each fold is aligned to references made from the others, and its own sums are then
replaced. So references cannot grow out of noise, and every likelihood is a held-out one (model.md, section 3).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning import priors
from relion_racer.centring.learning.alignment import CHANCES, DRAWS, Marginals, align
from relion_racer.centring.learning.averages import Sums, common_profile, noise_inflation, own_power, wiener_references
from relion_racer.centring.learning.centres import recentred
from relion_racer.centring.learning.sample import FOLDS, Batch, Sample
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.search import NARROW, Breadth, Search
from relion_racer.centring.matching.steerable import basis

_PSEUDO_COUNTS = {True: 10.0, False: 0.5}
"""Added to each view's count, in mean counts, while annealing and afterwards: an empty view could never come back."""
_ICE_PRIORS = (0.02, 0.8)
"""At either end, windows of the rarer kind must still be able to show themselves."""
_LEAST_GAIN = 0.03  # of the LLR: a richer model centres with more noise, and must make up for that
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
    """Also sum the unwhitened windows, measure the noise inflation, and settle on a cautious prior."""


@dataclass
class EM:
    """The state of the training: a profile, or with a volume, its views."""

    sample: Sample
    mixture: Mixture
    rng: np.random.Generator
    volume: Volume | None = None
    folds: list[Sums] = field(default_factory=list)
    llr: HostArray = field(default_factory=lambda: np.zeros(1))
    """The held-out log-likelihood ratio of each window of the last iteration, against ice (model.md, eq. 5)."""
    unfitted_share: float = 0.0
    """Of the particles: they show some mass, and fit no reference."""
    facing: list[Sums] = field(default_factory=list)
    """Of the last iteration's windows, rotated to face their picks."""
    lobe_error_px2: float = 0.0
    """Of a profile: the variance that its shifts have beyond those of a volume."""

    @property
    def sums(self) -> Sums:
        """Of all the folds."""
        return Sums.total(self.folds)

    def iterate(self, plan: Iteration) -> EM:
        """For each fold an M-step from the others and an E-step; then refit the priors."""
        is_first, parts = not self.folds, []
        for fold in range(FOLDS):
            if not is_first:
                self.m_step([self.folds[fold - 1 - back] for back in range(plan.memory)], annealing=plan.annealing)
            search = Search(self.mixture, self.sample.geometry, self.sample.context.like)
            batches = self.sample.batches(fold, plan.windows, plan.breadth, density=plan.is_last)
            chances = self.rng.random((batches[-1].rows.stop, DRAWS, CHANCES), np.float32)
            found = list(self.sample.context.map(partial(self._e_step, search, plan.breadth, chances), batches))
            self.folds[fold : fold + 1] = [Sums.total([part[1] for part in found])]
            parts += found
        marginals = Marginals(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
        self.llr = np.log(self.mixture.ice_prior) + np.logaddexp(0, marginals.log_odds)
        self._refit_priors(marginals, plan)
        if plan.is_last:
            variances = sum(part[2] for part in parts) / (self.sums.ctf2_weights.sum(axis=0) * basis().parts + 1e-9)
            self.mixture = replace(self.mixture, noise_inflation=noise_inflation(self.mixture, variances))
            self.facing = [sums for part in parts for sums in part[3]]
        return self

    def _e_step(
        self, search: Search, breadth: Breadth, chances: HostArray, batch: Batch
    ) -> tuple[Marginals, Sums, HostArray, list[Sums]]:
        posterior, references = search.posterior(batch.whitened, breadth), self.mixture.references
        aligned, marginals = align(
            batch.whitened, batch.density(), posterior, chances[batch.rows], self.sample.geometry, self.mixture
        )
        sums = Sums.of(aligned, len(references))
        if not aligned.density.size:
            return marginals, sums, np.zeros(0), []
        residuals = aligned.weights @ np.abs(aligned.white - aligned.ctf2_weights * references[aligned.classes]) ** 2
        return marginals, sums, residuals, [Sums.of(aligned.facing_their_picks(), 1)]

    def m_step(self, folds: list[Sums] | None = None, *, annealing: bool = False) -> None:
        """Make the references from these folds, or from all (model.md, eqs. 7 and 8).

        Each view is the common profile, plus its projection of the volume, plus what it alone shows above its noise.
        """
        sums = Sums.total(folds or self.folds)
        shared, weights = 0 if self.volume is None else self.volume.references(), sums.ctf2_weights
        references = common_profile(sums, shared)[None]
        if self.volume is not None:
            # What the views have of their own, as for a flexible specimen, is noise to the volume.
            share = 1.0 if annealing else 1 / (1 + weights * own_power(sums, references + shared) / basis().parts)
            self.volume = self.volume.fitted(share * (sums.white - weights * references), share * weights)
            references = references + self.volume.references()
            if not annealing:
                references = wiener_references(sums, references)
        counts = sums.counts + _PSEUDO_COUNTS[annealing] * sums.counts.mean() + 1e-3
        shares = counts / counts.sum() * self.mixture.priors.sum()
        self.mixture = replace(self.mixture, references=references, priors=shares)

    def _refit_priors(self, marginals: Marginals, plan: Iteration) -> None:
        old, sample, geometry = self.mixture, self.sample, self.sample.geometry
        prior = (priors.narrowest_prior if plan.is_last else priors.fit_offset_prior)(marginals, old.prior, geometry)
        if plan.annealing:
            self.mixture = replace(old, prior=replace(prior, weights=old.prior.weights))
            return
        # Some mass that fits no reference is a particle all the same. Called ice, it would never be learned (eq. 9).
        faint = sample.llr(Mixture.even(old.round_part[None] / 2, old.prior, old.ice_prior), plan.windows, _EVERY_SHIFT)
        fitted, unfitted, ice = priors.fit_kinds(old.llr(marginals.log_odds), faint)
        self.unfitted_share = float(unfitted / (fitted + unfitted))
        self.mixture = replace(
            old.with_ice_prior(float(np.clip(ice, *_ICE_PRIORS))),
            prior=prior.toward(PickPrior.flat(), sample.on_peaks**2),  # eq. 11
            contrast_spread=priors.fit_contrast_spread(marginals),
        )

    def recentre(self, offsets_px: HostArray) -> None:
        """Move each view's sums so that the point at its (views,) offset becomes their centre."""
        self.folds = list(self.sample.context.map(partial(recentred, offsets_px=offsets_px), self.folds))


def is_better(model: EM | list[EM], rival: EM | list[EM]) -> bool:
    """Whether a model gains enough in the paired held-out LLRs (eq. 10). In a list, each has a part of the sample."""
    (numbers, llrs), (rival_numbers, rival_llrs) = (_llrs(x if isinstance(x, list) else [x]) for x in (model, rival))
    _, own, others = np.intersect1d(numbers, rival_numbers, return_indices=True)
    return priors.stands_out(llrs[own] - rival_llrs[others] - _LEAST_GAIN * max(0, rival_llrs.mean()))


def _llrs(parts: list[EM]) -> tuple[HostArray, HostArray]:
    numbers = np.concatenate([em.sample.numbers for em in parts])
    return numbers, np.concatenate([em.llr + np.log(em.sample.size / len(numbers)) for em in parts])
