"""The windows that are trained on: dealt into folds, shuffled, and whitened once for all the iterations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, constant, namespace, to_host
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.picker import share_on_peaks
from relion_racer.centring.model import Mixture
from relion_racer.centring.noise.whitening import Whitened, Whitener, Whitening, measure_whitening
from relion_racer.centring.search.posterior import NARROW, Breadth
from relion_racer.centring.search.search import Search
from relion_racer.windows import Cut, Windows

FOLDS = 4
"""Each is dealt runs of neighbouring windows. Overlapping ones in different folds would not be held out."""
FEW_WINDOWS = 512
"""Enough for a spectrum, and for one step of the search from a random volume."""


class DeviceContext(NamedTuple):
    """Where the E-step runs."""

    like: Array
    batch_windows: int
    map: Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]] = map
    """The results come in order, however they are computed."""


class Batch(NamedTuple):
    """Consecutive windows of one fold."""

    rows: slice
    whitened: Whitened
    density: Callable[[], Array]
    """Makes the unwhitened windows, which are seldom needed; or gives None."""


class Sample:
    """The host windows with these `numbers`, brought to a device. Any first few of each fold are a fair sample."""

    def __init__(
        self, cut: Cut, numbers: HostArray, noise: Whitening | int, geometry: Geometry, context: DeviceContext
    ) -> None:
        """`noise` is measured here if it is only the sign of the contrast."""
        self.size, self.geometry, self.context, self.cut, windows = len(numbers), geometry, context, cut, cut.windows
        self.left_out = windows.size - self.size
        few = windows.take(numbers[:: -(-self.size // FEW_WINDOWS)])
        self.whitening = noise if isinstance(noise, Whitening) else measure_whitening(few, noise, geometry)
        self.on_peaks, self._whitener = share_on_peaks(few, geometry), Whitener(self.whitening, geometry)
        order = np.random.default_rng(0).permutation(self.size)
        folds = [numbers[order[order * FOLDS**2 // self.size % FOLDS == fold]] for fold in range(FOLDS)]
        self.numbers = np.concatenate(folds)
        """In the order in which an iteration meets them."""
        self.fold_numbers = np.repeat(np.arange(FOLDS), list(map(len, folds)))

        def prepare(rows: HostArray) -> tuple[Windows, Whitened]:
            piece = windows.take(rows).beside(context.like)
            return piece, self._whitener(piece)

        size = context.batch_windows
        self._folds = [list(context.map(prepare, np.split(x, range(size, len(x), size)))) for x in folds]

    def batches(self, fold: int, count: int, breadth: Breadth = NARROW, *, density: bool = False) -> list[Batch]:
        """A fold's part of the first `count` windows. A broader search gets smaller batches."""
        most = max(1, self.context.batch_windows * NARROW.groups // breadth.groups)
        batches, done, wanted = [], 0, self.size if count >= self.size else -(-count // FOLDS)
        for windows, whitened in self._folds[fold]:
            length = min(windows.size, wanted - done)
            for first, last in pairwise(np.linspace(0, length, 1 + -(-length // most)).astype(int).tolist()):
                rows = slice(first, last)
                unwhitened = partial(self._density, windows, rows) if density else lambda: None
                batches.append(Batch(slice(done + first, done + last), whitened.take(rows), unwhitened))
            done += length
        return batches

    def among(self, count: int, more: int) -> HostArray:
        """The places of the first `count` windows among the first `more`."""
        few, many = ([self.batches(fold, x)[-1].rows.stop for fold in range(FOLDS)] for x in (count, more))
        return np.concatenate(
            [start + np.arange(length) for start, length in zip(np.cumsum([0, *many]), few, strict=False)]
        )

    def mean_profile(self) -> HostArray:
        """(1, functions): the rotational average of the whitened windows, as they were picked."""
        total = to_host(sum(whitened.pixels.sum(axis=0) for fold in self._folds for _, whitened in fold))
        return np.where(basis().orders == 0, basis().analyse(total[None] / self.size).real, 0j)

    def masses(self) -> HostArray:
        """How strongly each window shows some mass around its pick, whatever its shape; in the order of `llr`."""
        distances_px = np.hypot(*np.indices((self.geometry.side_px,) * 2) - self.geometry.side_px // 2)
        blob = beside(self.context.like, np.exp(-8 * (distances_px / DIAMETER_PX) ** 2).ravel())
        windows = [whitened.pixels for fold in self._folds for _, whitened in fold]
        return to_host(namespace(blob).concatenate([pixels.reshape(len(pixels), -1) @ blob for pixels in windows]))

    def llr(self, mixture: Mixture, count: int, breadth: Breadth = NARROW) -> HostArray:
        """The log likelihood of each of the first `count` windows as a particle of this mixture, over that as ice."""
        search = Search(mixture, self.geometry, self.context.like)
        batches = [batch for fold in range(FOLDS) for batch in self.batches(fold, count)]
        odds = list(self.context.map(lambda batch: search.posterior(batch.whitened, breadth).log_odds, batches))
        return mixture.llr(to_host(namespace(odds[0]).concatenate(odds)))

    def mean_shifts_px(self, mixture: Mixture, fold: int) -> HostArray:
        """The posterior mean of the complex shift, for a few windows of one fold."""
        search = Search(mixture, self.geometry, self.context.like)
        shifts_px = constant(self.context.like, self.geometry.shifts)
        posteriors = (search.posterior(batch.whitened, NARROW) for batch in self.batches(fold, FEW_WINDOWS))
        means_px = [posterior.over_shifts() @ shifts_px for posterior in posteriors]
        return to_host(namespace(shifts_px).concatenate(means_px))

    def part(self, chosen: HostArray | slice, context: DeviceContext | None = None) -> Sample:
        """The windows that are chosen among `numbers`, here or on another device."""
        numbers = np.sort(self.numbers[chosen])
        return Sample(self.cut, numbers, self.whitening, self.geometry, context or self.context)

    def _density(self, windows: Windows, rows: slice) -> Array:
        pixels, offsets_px, ctfs, ctf_numbers = windows
        return self._whitener.density(Windows(pixels[rows], offsets_px[rows], ctfs, ctf_numbers[rows]))
