"""Rounds of expectation-maximisation in which no window ever meets a template that it helped to build.

The sample is dealt into folds. Each fold is matched against the averages of the others, and its own sums are
then replaced. So templates cannot grow out of noise, and every round's likelihood is a held-out one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.centring.averages import DRAWS, Aligned, Sums, align, wiener_templates
from relion_racer.centring.class_centres import Centres, find_centres, recentred
from relion_racer.centring.geometry import Geometry
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.search import Search
from relion_racer.centring.splitting import split_classes
from relion_racer.centring.whitening import Whitened

FOLDS = 4
EMPTY_SHARES = (0.03, 0.25)

MapFunction = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`: the results come in order, however they are computed."""


class Batch(NamedTuple):
    """Windows of the sample, filtered once for all the rounds."""

    whitened: Whitened
    density: Array


class Matched(NamedTuple):
    """What a round found for some windows."""

    aligned: Aligned
    evidence: HostArray
    """The log likelihood of each window over that of empty ice."""


@dataclass
class Rounds:
    """The state of the learning."""

    geometry: Geometry
    mixture: Mixture
    map_batches: MapFunction
    rng: np.random.Generator
    folds: Sums | None = None

    def match(self, batches: Sequence[Batch], class_count: int, fit_prior: bool = True) -> Matched:
        """Run one round over `batches`, and end it with `class_count` classes, each centred."""
        parts = []
        count = len(self.mixture.templates)
        folds = self.folds or Sums.zeros(FOLDS, count)
        for fold in range(FOLDS):
            others = folds.total(np.arange(FOLDS) != fold)
            if self.folds is not None:
                self.mixture = self._with_templates(others)
            search = Search(self.mixture, self.geometry, batches[0].density)
            tasks = [(batch, self.rng.random(batch.density.shape[0])) for batch in batches[fold::FOLDS]]
            found = list(self.map_batches(partial(self._match_batch, search), tasks))
            parts.append(_joined([matched for matched, _ in found]))
            for field, *terms in zip(folds, *(sums for _, sums in found), strict=True):
                field[fold] = sum(terms)
        matched = _joined(parts)
        prior = self.mixture.prior
        self._renew(matched, folds, [len(part.aligned.classes) for part in parts], class_count)
        if not fit_prior:
            self.mixture = replace(self.mixture, prior=PickPrior(self.mixture.prior.mean_px, prior.weights))
        return matched

    def _match_batch(self, search: Search, task: tuple[Batch, HostArray]) -> tuple[Matched, Sums]:
        (whitened, density), quantiles = task
        posterior = search.posterior(whitened)
        aligned = align(whitened, density, posterior, quantiles, self.geometry, self.mixture)
        evidence = np.log(self.mixture.empty_share) + np.logaddexp(0, posterior.log_odds)
        return Matched(aligned, evidence), Sums.of(aligned, len(self.mixture.templates))

    def _renew(self, matched: Matched, folds: Sums, fold_sizes: list[int], class_count: int) -> None:
        aligned, mixture = matched.aligned, self.mixture
        if class_count and not mixture.symmetric:
            aligned = aligned._replace(classes=split_classes(aligned, mixture.templates, class_count, self.rng))
            ends = np.cumsum(fold_sizes)
            parts = (Aligned(*(field[end - size : end] for field in aligned)) for end, size in zip(ends, fold_sizes))
            folds = Sums(*map(np.stack, zip(*(Sums.of(part, class_count) for part in parts), strict=True)))
        weights = aligned.weights * (aligned.classes >= 0)
        shifts_px = aligned.shifts_px
        if mixture.symmetric:
            self.centres = Centres(np.zeros(1, complex), np.zeros(1))
        else:
            spread_px2 = np.average(np.abs(aligned.picks_px) ** 2, weights=weights + 1e-12)
            self.centres = find_centres(folds, spread_px2)
            folds = recentred(folds, self.centres.offsets_px)
            shifts_px = shifts_px + mixture.poses.apply_vectors(self.centres.offsets_px[aligned.classes], aligned.poses)
        self.folds = folds
        empty_share = float(np.clip(1 - DRAWS * aligned.weights.mean(), *EMPTY_SHARES))
        self.mixture = self._with_templates(folds.total(), mixture.prior.refitted(shifts_px, weights), empty_share)

    def _with_templates(self, sums: Sums, prior: PickPrior | None = None, empty_share: float | None = None) -> Mixture:
        old = self.mixture
        counts = sums.counts + 0.05 * sums.counts.mean() + 1e-3
        shares = counts / counts.sum() * (1 - (empty_share or old.empty_share))
        return Mixture(wiener_templates(sums, old.symmetric), shares, prior or old.prior, old.symmetric)


def _joined(parts: Sequence[Matched]) -> Matched:
    aligned = Aligned(*map(np.concatenate, zip(*(part.aligned for part in parts), strict=True)))
    return Matched(aligned, np.concatenate([part.evidence for part in parts]))
