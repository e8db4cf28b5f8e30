"""A first look at the picks: are there particles under them at all, and are they white or dark?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from relion_racer.arrays import HostArray, beside, irfft2, namespace, to_host
from relion_racer.centring.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.rounds import MapFunction
from relion_racer.centring.whitening import centred_spectra
from relion_racer.windows import Windows

_RING_EDGES_PX = DIAMETER_PX * np.array([0, 0.15, 0.3, 0.45, 0.6, 0.8])
_INNER_RINGS = 3
_CHANCE_LIMIT = 1e-3
FEWEST_PARTICLES = 20
"""Fewer than this can neither show that there is no signal, nor teach a template."""


class Survey(NamedTuple):
    """What the rings around the picks show."""

    count: int
    contrast: int
    """1 if protein is white, -1 if it is dark."""
    chance: float
    """The probability that picks on noise would show as much."""

    @property
    def shows_particles(self) -> bool:
        """Whether the signal is beyond doubt."""
        return self.chance < _CHANCE_LIMIT


def _ring_means(windows: Windows, geometry: Geometry) -> HostArray:
    """(n, rings) means of the phase-flipped windows, each scaled by its own deviation."""
    xp, side_px = namespace(windows.pixels), geometry.side_px
    span = np.arange(side_px) - side_px // 2
    member = np.digitize(np.hypot(span[:, None], span).ravel(), _RING_EDGES_PX)[:, None] == np.arange(1, 6)
    spectra, visible = centred_spectra(windows)
    images = xp.reshape(irfft2(spectra * xp.sign(windows.ctf), (side_px, side_px)) * visible, (-1, side_px**2))
    sums = to_host(images @ beside(images, member / member.sum(axis=0))).astype(np.float64)
    means: HostArray = sums / (to_host(xp.std(images, axis=1))[:, None] + 1e-30)
    return means


def survey(batches: Sequence[Windows], geometry: Geometry, map_batches: MapFunction = map) -> Survey:
    """Test whether the mean radial profile differs from a flat one, by Hotelling's T²."""
    found = map_batches(lambda windows: _ring_means(windows, geometry), batches)
    means = np.concatenate([np.zeros((0, len(_RING_EDGES_PX) - 1)), *found])
    areas = np.diff(_RING_EDGES_PX**2)
    inner, outer = (np.average(means[:, s], axis=1, weights=areas[s]) for s in np.split(np.arange(5), [_INNER_RINGS]))
    contrast = 1 if (inner - outer).sum() > 0 else -1
    steps = np.diff(means, axis=1)
    count, size = steps.shape
    if count <= size + 1:
        return Survey(count, contrast, 1.0)
    mean = steps.mean(axis=0)
    t2 = count * mean @ np.linalg.solve(np.cov(steps.T) + 1e-12 * np.eye(size), mean)
    return Survey(count, contrast, float(special.fdtrc(size, count - size, t2 * (count - size) / (size * (count - 1)))))
