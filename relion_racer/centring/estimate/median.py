"""The point of least mean distance from a posterior (model.md, section 7)."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import Array, namespace

_MEDIAN_STEPS = 3  # the mean distance is then within 2% of its least


def geometric_median(points_px: Array, masses: Array, blurs_px2: Array) -> tuple[Array, Array]:
    """By Weiszfeld's steps, for (n, m) complex points that are round Gaussians; and their distances from it."""
    xp = namespace(masses)
    across, down = xp.ascontiguousarray(points_px.real), xp.ascontiguousarray(points_px.imag)
    pulls, floors_px2 = masses, np.float32(np.pi / 4) * blurs_px2
    for _ in range(1 + _MEDIAN_STEPS):
        x, y = ((pulls * along).sum(axis=1) / pulls.sum(axis=1) for along in (across, down))
        # The mean length of a Gaussian vector: exact at either extreme, and within 3% between.
        distances_px = xp.sqrt((across - x[:, None]) ** 2 + (down - y[:, None]) ** 2 + floors_px2)
        pulls = masses / distances_px
    return x + np.complex64(1j) * y, distances_px
