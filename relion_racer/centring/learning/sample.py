"""The windows that are learned from: shuffled, dealt into folds, and whitened once for all the iterations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, namespace, to_host
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.search import NARROW, Breadth, Search
from relion_racer.centring.matching.steerable import basis
from relion_racer.centring.matching.whitening import Whitened, Whitener, Whitening
from relion_racer.windows import Windows

FOLDS = 4
_BLOB_PX = DIAMETER_PX / 4
_FAINT = Breadth(64, 4, 1, 1)  # a faint profile fits a little at most shifts, and has no detail

MapFunction = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`: the results come in order, however they are computed."""


class DeviceContext(NamedTuple):
    """Where windows are matched."""

    like: Array
    batch_windows: int
    map: MapFunction = map


class Batch(NamedTuple):
    """Consecutive windows of one fold."""

    rows: slice
    whitened: Whitened
    density: Callable[[], Array]
    """Makes the unwhitened windows, which are seldom needed; or gives None."""


class Sample:
    """Host windows, brought to the device of a context. Any first few of each fold are a fair sample."""

    def __init__(self, windows: Windows, whitening: Whitening, geometry: Geometry, context: DeviceContext) -> None:
        self.size, self.whitening, self.geometry, self.context = windows.size, whitening, geometry, context
        self._whitener, order = Whitener(whitening, geometry), np.random.default_rng(0).permutation(windows.size)

        def prepare(rows: HostArray) -> tuple[Windows, Whitened]:
            piece = windows.take(rows).beside(context.like)
            return piece, self._whitener(piece)

        self._folds = [
            list(context.map(prepare, np.split(rows, range(context.batch_windows, len(rows), context.batch_windows))))
            for rows in (order[fold::FOLDS] for fold in range(FOLDS))
        ]

    def batches(self, fold: int, count: int, breadth: Breadth = NARROW, *, density: bool = False) -> list[Batch]:
        """A fold's part of the first `count` windows. A broader search gets smaller batches."""
        most = max(1, self.context.batch_windows * NARROW.coarse_cells // breadth.coarse_cells)
        batches, done, wanted = [], 0, -(-count // FOLDS)
        for windows, whitened in self._folds[fold]:
            length = min(windows.size, wanted - done)
            for first, last in pairwise(np.linspace(0, length, 1 + -(-length // most)).astype(int).tolist()):
                rows = slice(first, last)
                unwhitened = partial(self._density, windows, rows) if density else lambda: None
                part = Whitened(*(field[rows] for field in whitened))
                batches.append(Batch(slice(done + first, done + last), part, unwhitened))
            done += length
        return batches

    def mean_profile(self) -> HostArray:
        """(1, functions): the rotational average of the whitened windows, as they were picked."""
        total = to_host(sum(whitened.pixels.sum(axis=0) for fold in self._folds for _, whitened in fold))
        return np.where(basis().orders == 0, basis().analyse(total[None] / self.size).real, 0j)

    def masses(self, count: int) -> HostArray:
        """How strongly each of the first `count` windows shows some mass around its pick, whatever its shape."""
        distances_px = np.hypot(*np.indices((self.geometry.side_px,) * 2) - self.geometry.side_px // 2)
        blob = beside(self.context.like, np.exp(-((distances_px / _BLOB_PX) ** 2) / 2).ravel())
        windows = [batch.whitened.pixels for fold in range(FOLDS) for batch in self.batches(fold, count)]
        return to_host(namespace(blob).concatenate([pixels.reshape(len(pixels), -1) @ blob for pixels in windows]))

    def log_ratios(self, mixture: Mixture, count: int, breadth: Breadth = _FAINT) -> HostArray:
        """The log likelihood of each of the first `count` windows under a mixture, over that under empty ice."""
        search = Search(mixture, self.geometry, self.context.like)
        batches = [batch for fold in range(FOLDS) for batch in self.batches(fold, count)]
        odds = list(self.context.map(lambda batch: search.posterior(batch.whitened, breadth).log_odds, batches))
        return mixture.log_ratios(to_host(namespace(odds[0]).concatenate(odds)))

    def part(self, chosen: HostArray) -> Sample:
        """Of a sample on the host: the windows that are chosen, in the order in which the iterations meet them."""
        windows = Windows.joined([piece for fold in self._folds for piece, _ in fold])
        return Sample(windows.take(np.flatnonzero(chosen)), self.whitening, self.geometry, self.context)

    def _density(self, windows: Windows, rows: slice) -> Array:
        pixels, offsets_px, ctfs, ctf_numbers = windows
        return self._whitener.density(Windows(pixels[rows], offsets_px[rows], ctfs, ctf_numbers[rows]))
