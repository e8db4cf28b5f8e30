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


def lanczos_block(positions_px: HostArray, step: float, length: int) -> Block:
    """Weights that sample an axis of `length` pixels at these positions. Beyond its ends the edge repeats."""
    width = max(step, 1.0)
    reach = int(np.ceil(_LOBES * width))
    taps = np.floor(positions_px).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
    distance = (taps - positions_px[:, None]) / width
    kernel = np.where(np.abs(distance) < _LOBES, np.sinc(distance) * np.sinc(distance / _LOBES), 0).round(12)
    taps = np.clip(taps, 0, length - 1)
    start, stop = int(taps.min()), int(taps.max()) + 1
    weights = np.zeros((len(taps), stop - start))
    np.add.at(weights, (np.arange(len(taps))[:, None], taps - start), kernel / kernel.sum(axis=1, keepdims=True))
    return Block(start, stop, weights.astype(np.float32))


def _blocks(length: int, step: float, samples: int) -> tuple[Block, ...]:
    positions_px = np.arange(round((length - 1) / step) + 1) * step
    starts = range(0, len(positions_px), samples)
    return tuple(lanczos_block(positions_px[start : start + samples], step, length) for start in starts)


@lru_cache(maxsize=16)
def axis_blocks(length: int, step: float) -> tuple[Block, ...]:
    """The blocks that resample a whole axis, with output sample 0 on input pixel 0."""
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
            if (touched := np.flatnonzero(part.any(axis=1))).size:
                outputs = slice(touched[0], touched[-1] + 1)
                band.terms.append((outputs, Block(first, first + part.shape[1], part[outputs].copy())))
    return bands


def resample_rows(rows: HostArray, blocks: tuple[Block, ...]) -> HostArray:
    """Apply `blocks` down the second last axis."""
    return np.concatenate([b.weights @ rows[..., b.start : b.stop, :] for b in blocks], axis=-2)


def resample_columns(rows: HostArray, blocks: tuple[Block, ...]) -> HostArray:
    """Apply `blocks` along the last axis."""
    return np.concatenate([rows[..., b.start : b.stop] @ b.weights.T for b in blocks], axis=-1)
