"""The windows that are trained on: dealt into folds, shuffled, and whitened once for all the iterations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.model import FEW_WINDOWS, Mixture
from relion_racer.centring.noise.whitening import Whitened, Whitener, Whitening, measure_whitening
from relion_racer.centring.search.posterior import NARROW, Breadth, Posterior
from relion_racer.centring.search.search import Search
from relion_racer.centring.survey.picker import share_on_peaks
from relion_racer.windows import Cut

FOLDS = 4
"""Each is dealt runs of neighbouring windows. Overlapping ones in different folds would not be held out."""
_BATCH_WINDOWS = 80  # even the smallest fold gives two threads work

Result = TypeVar("Result")
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in: the results come in order, however they are computed."""


class Sample:
    """The windows of a cut that have these `numbers`. A row is a place among them, fold after fold."""

    def __init__(
        self,
        cut: Cut,
        numbers: HostArray,
        noise: Whitening | int,
        geometry: Geometry,
        each: Map,
        *,
        held_frost: bool = False,
    ) -> None:
        """`noise` is measured here if it is only the sign of the contrast."""
        self.size, self.geometry, self.each, self.cut, self.held_frost = len(numbers), geometry, each, cut, held_frost
        few = cut.windows.take(numbers[:: -(-self.size // FEW_WINDOWS)])
        self.whitening = noise if isinstance(noise, Whitening) else measure_whitening(few, noise, geometry)
        self.on_peaks, self._whitener = share_on_peaks(few, geometry), Whitener(self.whitening, geometry)
        order = np.random.default_rng(0).permutation(self.size)
        order = order[np.argsort(order * FOLDS**2 // self.size % FOLDS, kind="stable")]
        self.numbers, self.fold_numbers = numbers[order], order * FOLDS**2 // self.size % FOLDS
        parts = self.in_batches(lambda some: self._whitener(cut.windows.take(some)), self.numbers)
        self.whitened = Whitened(*map(np.concatenate, zip(*parts, strict=True)))

    def rows(self, count: int, rng: np.random.Generator | None = None) -> HostArray:
        """About so many, evenly from the folds: the first of each, which are a fair sample, or any."""
        folds = [np.flatnonzero(self.fold_numbers == fold) for fold in range(FOLDS)]
        each = self.size if count >= self.size else -(-count // FOLDS)
        return np.concatenate([(fold if rng is None else rng.permutation(fold))[:each] for fold in folds])

    def in_batches(self, work: Callable[[HostArray], Result], rows: HostArray) -> list[Result]:
        """What `work` makes of each batch of these, on the threads."""
        return list(self.each(work, np.array_split(rows, -(-len(rows) // _BATCH_WINDOWS))))

    def density(self, rows: HostArray) -> HostArray:
        """These windows unwhitened, which is seldom needed."""
        density: HostArray = self._whitener.density(self.cut.windows.take(self.numbers[rows]))
        return density

    def mean_profile(self) -> HostArray:
        """(1, functions): the rotational average of the whitened windows, as they were picked."""
        return np.where(basis().orders == 0, basis().analyse(self.whitened.pixels.mean(axis=0)[None]).real, 0j)

    def masses(self) -> HostArray:
        """How strongly each row shows some mass around its pick, whatever its shape."""
        distances_px = np.hypot(*np.indices((self.geometry.side_px,) * 2) - self.geometry.side_px // 2)
        return np.tensordot(self.whitened.pixels, np.exp(-8 * (distances_px / DIAMETER_PX) ** 2, dtype=np.float32))

    def searched(
        self, mixture: Mixture, rows: HostArray, read: Callable[[Posterior], HostArray], breadth: Breadth = NARROW
    ) -> HostArray:
        """What is read from the posterior of each of these rows."""
        search = Search(mixture, self.geometry, self.whitened.pixels)
        return np.concatenate(self.in_batches(lambda x: read(search.posterior(self.whitened.take(x), breadth)), rows))

    def scores(self, mixture: Mixture, rows: HostArray, breadth: Breadth = NARROW) -> HostArray:
        """The log likelihood of each as a particle of this mixture, over that as ice."""
        return mixture.llr(self.searched(mixture, rows, lambda posterior: posterior.log_odds, breadth))

    def part(self, is_chosen: HostArray) -> Sample:
        """Some of the rows."""
        return Sample(self.cut, np.sort(self.numbers[is_chosen]), self.whitening, self.geometry, self.each)
