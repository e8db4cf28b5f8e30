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
_BLOCK_SAMPLES = 16  # the weights are a narrow band, so short blocks skip most of the zeros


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


@lru_cache(maxsize=16)
def axis_blocks(length: int, step: float) -> tuple[Block, ...]:
    """The blocks that resample a whole axis, with output sample 0 on input pixel 0."""
    positions_px = np.arange(round((length - 1) / step) + 1) * step
    starts = range(0, len(positions_px), _BLOCK_SAMPLES)
    return tuple(lanczos_block(positions_px[start : start + _BLOCK_SAMPLES], step, length) for start in starts)


def resample_rows(rows: HostArray, blocks: tuple[Block, ...], first_row: int = 0) -> HostArray:
    """Apply `blocks` down the second last axis of `rows`, which begin at the image's row `first_row`."""
    return np.concatenate([b.weights @ rows[..., b.start - first_row : b.stop - first_row, :] for b in blocks], axis=-2)


def resample_columns(rows: HostArray, blocks: tuple[Block, ...]) -> HostArray:
    """Apply `blocks` along the last axis."""
    return np.concatenate([rows[..., b.start : b.stop] @ b.weights.T for b in blocks], axis=-1)
