"""Stochastic expectation-maximisation (EM) in which no window ever meets a reference that it helped to build.

The sample is dealt into folds. Each fold is matched against the averages of others, and its own sums are
then replaced. So references cannot grow out of noise, and every iteration's likelihood is a held-out one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.alignment import CHANCES, DRAWS, Marginals, align
from relion_racer.centring.learning.averages import Sums, common_profile, noise_inflation, own_power, wiener_references
from relion_racer.centring.learning.class_centres import recentred
from relion_racer.centring.learning.sample import FOLDS, Batch, Sample
from relion_racer.centring.learning.shifts import ICE_PRIORS, fit_priors, narrowest_prior, refit_prior
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.search import NARROW, Breadth, Search
from relion_racer.centring.matching.steerable import basis

_EVEN_PRIORS = {True: 10.0, False: 0.5}
"""Added to each view's count, in mean counts, while annealing and afterwards."""


class Iteration(NamedTuple):
    """How one iteration is run."""

    windows: int
    breadth: Breadth = NARROW
    annealing: bool = False
    """The references are still vague. They pull little, and a prior fitted to that would shrink and trap them.
    So the prior keeps its width, and the views stay even and have nothing of their own."""
    memory: int = FOLDS - 1
    """How many of the latest folds the references are made from."""
    is_last: bool = False
    """Also sum the unwhitened windows, and settle on a cautious prior."""


@dataclass
class EM:
    """The state of the learning: a profile, or with a volume, its views."""

    sample: Sample
    mixture: Mixture
    rng: np.random.Generator
    volume: Volume | None = None
    folds: list[Sums] = field(default_factory=list)
    llr: HostArray = field(default_factory=lambda: np.zeros(1))
    """The log likelihood of each window of the last iteration, over that of empty ice."""
    faint_prior: float = 0.0
    """The share of the particles that fit a faint profile better than any reference."""
    cautious_prior: PickPrior | None = None
    facing: list[Sums] = field(default_factory=list)
    """Of the last iteration's windows, rotated to face their picks."""

    @property
    def sums(self) -> Sums:
        """Of all the folds."""
        return Sums.total(self.folds)

    def e_step(self, plan: Iteration, faint: Mixture | None = None) -> None:
        """Find the posteriors, and refit all but the references. What fits `faint` is not counted as ice."""
        geometry, is_first, seen = self.sample.geometry, not self.folds, []
        residuals = np.zeros(len(basis().orders))
        for fold in range(FOLDS):
            if not is_first:
                self.m_step([self.folds[fold - 1 - back] for back in range(plan.memory)], annealing=plan.annealing)
            search = Search(self.mixture, geometry, self.sample.context.like)
            batches = self.sample.batches(fold, plan.windows, plan.breadth, density=plan.is_last)
            chances = self.rng.random((batches[-1].rows.stop, DRAWS, CHANCES), np.float32)
            parts = list(
                self.sample.context.map(partial(self._e_step_of_batch, search, plan.breadth, chances), batches)
            )
            seen += [part[0] for part in parts]
            self.folds[fold : fold + 1] = [Sums.total([part[1] for part in parts])]
            residuals += sum(part[2] for part in parts)
            self.facing = self.facing + [sums for part in parts for sums in part[3]]

        old, all_seen = self.mixture, Marginals(*map(np.concatenate, zip(*seen, strict=True)))
        self.llr = np.log(old.ice_prior) + np.logaddexp(0, all_seen.log_odds)
        self.mixture = replace(old, prior=refit_prior(all_seen, old, geometry, widths=not plan.annealing))
        if plan.is_last:
            self.cautious_prior = narrowest_prior(all_seen, old.prior, self.mixture.prior, geometry)
        if not plan.annealing:
            kinds = [
                old.log_ratios(all_seen.log_odds),
                *([self.sample.log_ratios(faint, plan.windows)] if faint else []),
            ]
            priors = fit_priors(kinds)
            self.faint_prior = float(priors[1:-1].sum() / priors[:-1].sum())
            variances = residuals / (self.sums.ctf2_weights.sum(axis=0) * basis().parts + 1e-9)
            refitted = self.mixture.with_ice_prior(float(np.clip(priors[-1], *ICE_PRIORS)))
            self.mixture = replace(refitted, noise_inflation=noise_inflation(old, variances))

    def _e_step_of_batch(
        self, search: Search, breadth: Breadth, chances: HostArray, batch: Batch
    ) -> tuple[Marginals, Sums, HostArray, list[Sums]]:
        posterior, references = search.posterior(batch.whitened, breadth), self.mixture.references
        aligned, seen = align(
            batch.whitened, batch.density(), posterior, chances[batch.rows], self.sample.geometry, self.mixture
        )
        residuals = aligned.weights @ np.abs(aligned.white - aligned.ctf2_weights * references[aligned.classes]) ** 2
        facing = [Sums.of(aligned.facing_their_picks(), 1)] if aligned.density.size else []
        return seen, Sums.of(aligned, len(references)), residuals, facing

    def recentre(self, offsets_px: HostArray) -> None:
        """Move each class's sums so that the point at its offset becomes their centre."""
        self.folds = list(self.sample.context.map(partial(recentred, offsets_px=offsets_px), self.folds))

    def m_step(self, folds: list[Sums] | None = None, *, annealing: bool = False) -> None:
        """Make the references from these folds, or from all.

        Each view is the common profile, plus its share of the volume, plus what it alone shows beyond doubt.
        """
        sums = Sums.total(folds or self.folds)
        shared = 0 if self.volume is None else self.volume.references()
        references = common_profile(sums.white - sums.ctf2_weights * shared, sums.ctf2_weights)[None]
        if self.volume is not None:
            # What the views have of their own, as in a mixture of specimens, is noise to the volume.
            weight = (
                1.0 if annealing else 1 / (1 + sums.ctf2_weights * own_power(sums, references + shared) / basis().parts)
            )
            self.volume = self.volume.fitted(
                weight * (sums.white - sums.ctf2_weights * references), weight * sums.ctf2_weights
            )
            references = references + self.volume.references()
            if not annealing:
                references = wiener_references(sums, references)
        counts = sums.counts + _EVEN_PRIORS[annealing] * sums.counts.mean() + 1e-3
        priors = counts / counts.sum() * self.mixture.priors.sum()
        self.mixture = replace(self.mixture, references=references, priors=priors)
