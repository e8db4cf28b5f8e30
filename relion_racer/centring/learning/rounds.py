"""Rounds of expectation-maximisation in which no window ever meets a template that it helped to build.

The sample is dealt into folds. Each fold is matched against the averages of others, and its own sums are
then replaced. So templates cannot grow out of noise, and every round's likelihood is a held-out one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.alignment import CHANCES, DRAWS, Seen, align
from relion_racer.centring.learning.averages import Sums, common_profile, misfit, own_power, wiener_templates
from relion_racer.centring.learning.class_centres import recentred
from relion_racer.centring.learning.sample import FOLDS, Batch, Sample
from relion_racer.centring.learning.shifts import EMPTY_SHARES, fit_shares, narrowest_prior, refit_prior
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.search import NARROW, Breadth, Search
from relion_racer.centring.matching.steerable import basis

_EVEN_SHARES = {True: 10.0, False: 0.5}
"""Added to each view's count, in mean counts, while exploring and afterwards."""


class Round(NamedTuple):
    """How one round is run."""

    windows: int
    breadth: Breadth = NARROW
    exploring: bool = False
    """The templates are still vague. They pull little, and a prior fitted to that would shrink and trap them.
    So the prior keeps its width, and the views stay even and have nothing of their own."""
    memory: int = FOLDS - 1
    """How many of the latest folds the templates are made from."""
    is_last: bool = False
    """Also sum the unwhitened windows, and settle on a cautious prior."""


@dataclass
class Rounds:
    """The state of the learning: a profile, or with a volume, its views."""

    sample: Sample
    mixture: Mixture
    rng: np.random.Generator
    volume: Volume | None = None
    folds: list[Sums] = field(default_factory=list)
    evidence: HostArray = field(default_factory=lambda: np.zeros(1))
    """The log likelihood of each window of the last round, over that of empty ice."""
    faint_share: float = 0.0
    """The share of the particles that fit a faint profile better than any template."""
    cautious_prior: PickPrior | None = None
    facing: list[Sums] = field(default_factory=list)
    """Of the last round's windows, turned to face their picks."""

    @property
    def sums(self) -> Sums:
        """Of all the folds."""
        return Sums.total(self.folds)

    def match(self, plan: Round, faint: Mixture | None = None) -> None:
        """Match the windows, and refit all but the templates. What fits `faint` is not counted as ice."""
        geometry, is_first, seen = self.sample.geometry, not self.folds, []
        residuals = np.zeros(len(basis().orders))
        for fold in range(FOLDS):
            if not is_first:
                self.renew([self.folds[fold - 1 - back] for back in range(plan.memory)], exploring=plan.exploring)
            search = Search(self.mixture, geometry, self.sample.bench.reference)
            batches = self.sample.batches(fold, plan.windows, plan.breadth, density=plan.is_last)
            chances = self.rng.random((batches[-1].rows.stop, DRAWS, CHANCES), np.float32)
            parts = list(self.sample.bench.map(partial(self._match_batch, search, plan.breadth, chances), batches))
            seen += [part[0] for part in parts]
            self.folds[fold : fold + 1] = [Sums.total([part[1] for part in parts])]
            residuals += sum(part[2] for part in parts)
            self.facing = self.facing + [sums for part in parts for sums in part[3]]

        old, all_seen = self.mixture, Seen(*map(np.concatenate, zip(*seen, strict=True)))
        self.evidence = np.log(old.empty_share) + np.logaddexp(0, all_seen.log_odds)
        self.mixture = replace(old, prior=refit_prior(all_seen, old, geometry, widths=not plan.exploring))
        if plan.is_last:
            self.cautious_prior = narrowest_prior(all_seen, old.prior, self.mixture.prior, geometry)
        if not plan.exploring:
            kinds = [
                old.log_ratios(all_seen.log_odds),
                *([self.sample.log_ratios(faint, plan.windows)] if faint else []),
            ]
            shares = fit_shares(kinds)
            self.faint_share = float(shares[1:-1].sum() / shares[:-1].sum())
            variances = residuals / (self.sums.gains.sum(axis=0) * basis().parts + 1e-9)
            refitted = self.mixture.with_empty_share(float(np.clip(shares[-1], *EMPTY_SHARES)))
            self.mixture = replace(refitted, misfit=misfit(old, variances))

    def _match_batch(
        self, search: Search, breadth: Breadth, chances: HostArray, batch: Batch
    ) -> tuple[Seen, Sums, HostArray, list[Sums]]:
        posterior, templates = search.posterior(batch.whitened, breadth), self.mixture.templates
        aligned, seen = align(
            batch.whitened, batch.density(), posterior, chances[batch.rows], self.sample.geometry, self.mixture
        )
        residuals = aligned.weights @ np.abs(aligned.white - aligned.gains * templates[aligned.classes]) ** 2
        facing = [Sums.of(aligned.facing_their_picks(), 1)] if aligned.density.size else []
        return seen, Sums.of(aligned, len(templates)), residuals, facing

    def recentre(self, offsets_px: HostArray) -> None:
        """Move each class's sums so that the point at its offset becomes their centre."""
        self.folds = list(self.sample.bench.map(partial(recentred, offsets_px=offsets_px), self.folds))

    def renew(self, folds: list[Sums] | None = None, *, exploring: bool = False) -> None:
        """Make the templates from these folds, or from all.

        Each view is the common profile, plus its share of the volume, plus what it alone shows beyond doubt.
        """
        sums = Sums.total(folds or self.folds)
        shared = 0 if self.volume is None else self.volume.templates()
        templates = common_profile(sums.white - sums.gains * shared, sums.gains)[None]
        if self.volume is not None:
            # What the views have of their own, as in a mixture of specimens, is noise to the volume.
            say = 1.0 if exploring else 1 / (1 + sums.gains * own_power(sums, templates + shared) / basis().parts)
            self.volume = self.volume.fitted(say * (sums.white - sums.gains * templates), say * sums.gains)
            templates = templates + self.volume.templates()
            if not exploring:
                templates = wiener_templates(sums, templates)
        counts = sums.counts + _EVEN_SHARES[exploring] * sums.counts.mean() + 1e-3
        shares = counts / counts.sum() * self.mixture.shares.sum()
        self.mixture = replace(self.mixture, templates=templates, shares=shares)
