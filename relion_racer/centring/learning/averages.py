"""Class averages: windows aligned by their posteriors, summed, and turned into templates."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, namespace, to_host
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.search import Posterior, patches_at
from relion_racer.centring.matching.steerable import as_complex, as_real, basis, ring_interpolation
from relion_racer.centring.matching.whitening import Whitened

DRAWS = 2


class Aligned(NamedTuple):
    """Windows in the frames of their templates. Each window appears `DRAWS` times, drawn from its posterior."""

    classes: HostArray
    poses: HostArray
    mirrored: HostArray
    weights: HostArray
    white: HostArray
    """(n, functions)"""
    density: HostArray
    """(n, functions): the same, unwhitened."""
    gains: HostArray
    """(n, functions)"""
    picks_px: HostArray
    """Where the pick lies from the template's centre."""
    shifts_px: HostArray


def align(
    windows: Whitened,
    density: Array,
    posterior: Posterior,
    quantiles: HostArray,
    geometry: Geometry,
    mixture: Mixture,
) -> Aligned:
    """Draw hypotheses from each posterior, at evenly spaced quantiles that start from `quantiles` (n,) / DRAWS.

    Draws keep the average unbiased. Always taking the best hypothesis would build templates out of noise.
    """
    count, _, width = posterior.weights.shape
    cumulative = np.cumsum(posterior.weights.reshape(count, -1), axis=1)
    levels = (quantiles[:, None] + np.arange(DRAWS)) / DRAWS * cumulative[:, -1:]
    hypothesis, shift = np.divmod((cumulative[:, None, :-1] < levels[:, :, None]).sum(axis=2), width)
    row = np.arange(count)[:, None]
    cells, layout = posterior.cells[row, shift], mixture.poses
    classes, pose = np.divmod(posterior.hypotheses[row, hypothesis].ravel(), len(layout.turns))

    def coefficients(images: Array) -> HostArray:
        patches = patches_at(images, beside(images, cells), geometry)
        parts = namespace(images).reshape(patches, (cells.size, -1)) @ beside(images, basis().images).mT
        return layout.undo(as_complex(to_host(parts)), pose)

    return Aligned(
        classes,
        pose,
        layout.mirrored[pose],
        posterior.presence.repeat(DRAWS) / DRAWS,
        coefficients(windows.fine),
        coefficients(density),
        (to_host(windows.gains) @ ring_interpolation(geometry)).repeat(DRAWS, axis=0),
        layout.undo_vectors(mixture.prior.mean_px - geometry.shifts[cells.ravel()], pose),
        geometry.shifts[cells.ravel()],
    )


class Sums(NamedTuple):
    """Weighted sums for each class. Any leading axes count separate parts of the sample."""

    counts: HostArray
    """(..., k, 2): plain and mirrored."""
    white: HostArray
    density: HostArray
    gains: HostArray
    picks_px: HostArray

    @staticmethod
    def zeros(parts: int, class_count: int) -> Sums:
        """Sums of nothing."""
        shape = (parts, class_count)
        white = np.zeros((*shape, len(basis().orders)), np.complex64)
        return Sums(np.zeros((*shape, 2)), white, white.copy(), white.real.copy(), np.zeros(shape, complex))

    @staticmethod
    def of(aligned: Aligned, class_count: int) -> Sums:
        """Sum aligned windows."""
        member = ((aligned.classes == np.arange(class_count)[:, None]) * aligned.weights).astype(np.float32)
        return Sums(
            member @ np.stack([~aligned.mirrored, aligned.mirrored], axis=1),
            as_complex(member @ as_real(aligned.white)),
            as_complex(member @ as_real(aligned.density)),
            member @ aligned.gains,
            member @ aligned.picks_px,
        )

    def total(self, parts: HostArray | slice = slice(None)) -> Sums:
        """Add up these parts."""
        return Sums(*(field[parts].sum(axis=0) for field in self))


@cache
def _neighbourhood() -> HostArray:
    """(functions, functions) weights that pool power over functions of similar order and frequency."""
    orders, frequencies = basis().orders, basis().frequencies
    weights = np.exp(-(((frequencies[:, None] - frequencies) / 0.02) ** 2 + ((orders[:, None] - orders) / 2) ** 2) / 2)
    weights *= (orders[:, None] == 0) == (orders == 0)
    pooled: HostArray = weights / weights.sum(axis=0)
    return pooled


def wiener_templates(sums: Sums, symmetric: bool) -> HostArray:
    """Each class's average, shrunk toward the common radial profile as far as its noise demands."""
    radial = basis().orders == 0
    noise = np.where(radial, 1, 2)  # the other coefficients have two parts
    all_gains = sums.gains.sum(axis=0) + 1e-6
    profile = np.where(radial, sums.white.sum(axis=0).real / all_gains, 0)
    profile *= np.maximum(1 - 1 / (profile**2 * all_gains + 1e-12), 0)
    if symmetric:
        return profile[None].astype(np.complex64)
    residuals = sums.white - sums.gains * profile
    excess = (np.abs(residuals) ** 2 - noise * sums.gains).sum(axis=0) / ((sums.gains**2).sum(axis=0) + 1e-6)
    power = np.maximum(excess @ _neighbourhood(), 1e-6)
    templates: HostArray = profile + residuals / (sums.gains + noise / power)
    return templates.astype(np.complex64)
