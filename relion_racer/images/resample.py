"""Binning by any factor, as matrix products with a Lanczos kernel.

Output sample j lies exactly on input position `first + j * step`. Block averaging would put it half a
block further on, and that offset would become a bias in every origin.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray

_LOBES = 3
_BLOCK_SAMPLES = 32  # the weights are a narrow band, so short blocks skip most of the zeros
_BAND_SAMPLES = 128  # neighbouring bands share the input of six


class Block(NamedTuple):
    """Consecutive output samples, as weights on the input samples `start:stop`."""

    start: int
    stop: int
    weights: HostArray


class Taps(NamedTuple):
    """Output sample j is `weights[j]` times the input samples from `starts[j]` on."""

    starts: HostArray
    weights: HostArray

    def block(self, outputs: slice = slice(None)) -> Block:
        """Some of the outputs as one matrix."""
        starts, taps = self.starts[outputs], self.weights[outputs]
        start, stop = int(starts.min()), int(starts.max()) + taps.shape[1]
        weights = np.zeros((len(starts), stop - start), np.float32)
        np.put_along_axis(weights, (starts - start)[:, None] + np.arange(taps.shape[1]), taps, axis=1)
        return Block(start, stop, weights)


def _taps(positions_px: HostArray, step: float, length: int) -> Taps:
    width = max(step, 1.0)
    reach = int(np.ceil(_LOBES * width))
    taps = np.floor(positions_px).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
    distance = (taps - positions_px[:, None]) / width
    kernel = np.where(np.abs(distance) < _LOBES, np.sinc(distance) * np.sinc(distance / _LOBES), 0).round(12)
    count = min(2 * reach, length)
    starts = np.clip(taps[:, :1], 0, length - count)
    places = np.clip(taps, 0, length - 1) - starts + count * np.arange(len(taps))[:, None]
    weights = np.bincount(places.ravel(), (kernel / kernel.sum(axis=1, keepdims=True)).ravel(), count * len(taps))
    return Taps(starts[:, 0].astype(np.int32), weights.reshape(-1, count).astype(np.float32))


def lanczos_block(positions_px: HostArray, step: float, length: int) -> Block:
    """Weights that sample an axis of `length` pixels at these positions. Beyond its ends the edge repeats."""
    return _taps(positions_px, step, length).block()


@lru_cache(maxsize=16)
def axis_taps(length: int, step: float) -> Taps:
    """Those that resample a whole axis, with output sample 0 on input pixel 0."""
    return _taps(np.arange(round((length - 1) / step) + 1) * step, step, length)


def _blocks(length: int, step: float, samples: int) -> tuple[Block, ...]:
    taps = axis_taps(length, step)
    return tuple(taps.block(slice(start, start + samples)) for start in range(0, len(taps.starts), samples))


@lru_cache(maxsize=16)
def axis_blocks(length: int, step: float) -> tuple[Block, ...]:
    """The same as matrices."""
    return _blocks(length, step, _BLOCK_SAMPLES)


class Band(NamedTuple):
    """Consecutive output samples, as sums over runs of the input."""

    size: int
    terms: list[tuple[slice, Block]]
    """For each run, the few outputs that it bears on, and their weights."""


@lru_cache(maxsize=16)
def axis_bands(length: int, step: float, run: int) -> list[Band]:
    """Like `axis_blocks`, for an axis that arrives `run` samples at a time."""
    bands = []
    for start, stop, weights in _blocks(length, step, _BAND_SAMPLES):
        bands.append(band := Band(len(weights), []))
        for first in range(start, stop, run):
            part = weights[:, first - start : first - start + run]
            touched = np.flatnonzero(part.any(axis=1))
            outputs = slice(touched[0], touched[-1] + 1) if touched.size else slice(0)
            band.terms.append((outputs, Block(first, first + part.shape[1], part[outputs].copy())))
    return bands


def resample_rows(rows: HostArray, blocks: tuple[Block, ...]) -> HostArray:
    """Apply `blocks` down the second last axis."""
    return np.concatenate([b.weights @ rows[..., b.start : b.stop, :] for b in blocks], axis=-2)


def resample_columns(rows: HostArray, blocks: tuple[Block, ...]) -> HostArray:
    """Apply `blocks` along the last axis."""
    return np.concatenate([rows[..., b.start : b.stop] @ b.weights.T for b in blocks], axis=-1)
