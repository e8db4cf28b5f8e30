"""The point of least mean distance from a posterior (model.md, section 7)."""

from __future__ import annotations

from typing import Any

import numpy as np

from relion_racer.arrays import Array, fused, namespace

_MEDIAN_STEPS = 3  # the mean distance is then within 2% of its least


def geometric_median(points_px: Array, masses: Array, blurs_px2: Array) -> tuple[Array, Array]:
    """By Weiszfeld's steps, for (n, m) complex points that are round Gaussians; and their distances from it."""
    xp = namespace(masses)
    terms = xp.ones((len(masses), 3, masses.shape[1]), masses.dtype)
    terms[:, 0], terms[:, 1] = points_px.real, points_px.imag
    pulls = masses
    for _ in range(1 + _MEDIAN_STEPS):
        sums = terms @ pulls[:, :, None]
        distances_px, pulls = _step(terms[:, 0], terms[:, 1], blurs_px2, masses, sums[:, 0], sums[:, 1], sums[:, 2])
    return _point(sums[:, 0, 0], sums[:, 1, 0], sums[:, 2, 0]), distances_px


@fused
def _step(xp: Any, across: Array, down: Array, blurs_px2: Array, masses: Array, *sums: Array) -> tuple[Array, Array]:
    """The mean length of a Gaussian vector is exact at either extreme, and within 3% between."""
    x, y = across - sums[0] / sums[2], down - sums[1] / sums[2]
    distances_px = xp.sqrt(x * x + y * y + blurs_px2 * (np.pi / 4))
    return distances_px, masses / distances_px


@fused
def _point(_: Any, across: Array, down: Array, total: Array) -> Array:
    return (across + down * 1j) / total
