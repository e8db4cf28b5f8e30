"""Rounds of expectation-maximisation in which no window ever meets a template that it helped to build.

The sample is dealt into folds. Each fold is matched against the averages of the others, and its own sums are
then replaced. So templates cannot grow out of noise, and every round's likelihood is a held-out one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.centring.learning.averages import Aligned, Sums, align, wiener_templates
from relion_racer.centring.learning.calibration import Opinions
from relion_racer.centring.learning.class_centres import Centres, find_centres, recentred
from relion_racer.centring.learning.splitting import split_classes
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.search import Search
from relion_racer.centring.matching.whitening import Whitened

FOLDS = 4
EMPTY_SHARES = (0.03, 0.25)

MapFunction = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`: the results come in order, however they are computed."""
Columns = TypeVar("Columns", Aligned, Opinions)


class Batch(NamedTuple):
    """Windows of the sample, filtered once for all the rounds."""

    whitened: Whitened
    density: Array


class Matched(NamedTuple):
    """What a round found, fold after fold."""

    aligned: Aligned
    opinions: Opinions
    evidence: HostArray
    """The log likelihood of each window over that of empty ice."""
    folds: HostArray
    """The fold of each row of `aligned`."""


@dataclass
class Rounds:
    """The state of the learning."""

    geometry: Geometry
    mixture: Mixture
    map_batches: MapFunction
    rng: np.random.Generator
    folds: Sums | None = None

    def match(self, batches: Sequence[Batch], *, subpixel: bool = False) -> Matched:
        """Match every batch, and renew the templates."""
        found, numbers = [], []
        folds = self.folds or Sums.zeros(FOLDS, len(self.mixture.templates))
        for fold in range(FOLDS):
            if self.folds is not None:
                self._take_templates(folds.total(np.arange(FOLDS) != fold))
            search = Search(self.mixture, self.geometry, batches[0].density, subpixel=subpixel)
            tasks = [(batch, self.rng.random(batch.density.shape[0])) for batch in batches[fold::FOLDS]]
            parts = list(self.map_batches(partial(self._match_batch, search), tasks))
            for field, *terms in zip(folds, *(part[-1] for part in parts), strict=True):
                field[fold] = sum(terms)
            found += parts
            numbers.append(np.full(sum(len(part[0].classes) for part in parts), fold))
        aligned, opinions, evidence, _ = zip(*found, strict=True)
        matched = Matched(_joined(aligned), _joined(opinions), np.concatenate(evidence), np.concatenate(numbers))
        self.folds = folds
        self._take_templates(folds.total(), float(np.clip(1 - matched.opinions.presence.mean(), *EMPTY_SHARES)))
        return matched

    def _match_batch(self, search: Search, task: tuple[Batch, HostArray]) -> tuple[Aligned, Opinions, HostArray, Sums]:
        (whitened, density), quantiles = task
        posterior, mixture = search.posterior(whitened), self.mixture
        aligned = align(whitened, density, posterior, quantiles, self.geometry, mixture)
        evidence = np.log(mixture.empty_share) + np.logaddexp(0, posterior.log_odds)
        opinions = Opinions.of(posterior, len(mixture.poses.turns))
        return aligned, opinions, evidence, Sums.of(aligned, len(mixture.templates))

    def split(self, matched: Matched, class_count: int) -> Matched:
        """Dissolve starved classes and split large ones, to leave `class_count`."""
        classes = split_classes(matched.aligned, self.mixture.templates, class_count, self.rng)
        aligned = matched.aligned._replace(classes=classes)
        edges = np.searchsorted(matched.folds, np.arange(FOLDS + 1))
        parts = [Aligned(*(field[edges[fold] : edges[fold + 1]] for field in aligned)) for fold in range(FOLDS)]
        self.folds = Sums(
            *map(np.stack, zip(*self.map_batches(partial(Sums.of, class_count=class_count), parts), strict=True))
        )
        return matched._replace(aligned=aligned)

    def centres(self, matched: Matched) -> Centres:
        """Where the classes' centres of mass lie."""
        assert self.folds is not None
        aligned = matched.aligned
        return find_centres(self.folds, np.average(np.abs(aligned.picks_px) ** 2, weights=aligned.weights + 1e-12))

    def recentre(self, matched: Matched, offsets_px: HostArray, *, fit_widths: bool) -> None:
        """Move each class onto its offset, and refit the distribution of the shifts."""
        assert self.folds is not None
        aligned, old = matched.aligned, self.mixture
        if offsets_px.any():
            self.folds = recentred(self.folds, offsets_px)
            self._take_templates(self.folds.total())
        shifts_px = aligned.shifts_px + old.poses.apply_vectors(offsets_px[aligned.classes], aligned.poses)
        prior = old.prior.refitted(shifts_px, aligned.weights * (aligned.classes >= 0))
        self.mixture = replace(self.mixture, prior=prior if fit_widths else replace(old.prior, mean_px=prior.mean_px))

    def _take_templates(self, sums: Sums, empty_share: float | None = None) -> None:
        counts = sums.counts + 0.05 * sums.counts.mean() + 1e-3
        shares = counts / counts.sum() * (1 - (empty_share or self.mixture.empty_share))
        self.mixture = replace(self.mixture, templates=wiener_templates(sums, self.mixture.symmetric), shares=shares)


def _joined(parts: Sequence[Columns]) -> Columns:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
