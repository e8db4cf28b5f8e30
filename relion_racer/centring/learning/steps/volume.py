"""One low-resolution volume behind all the references, so that every view gets the signal of all the particles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import OUTLINE_FREQUENCY
from relion_racer.centring.grid.projection import Projector

_LEAST_POWER = 0.05  # of the noise: with none at all, a function could never come back


@cache
def _pooling(views: Projector) -> HostArray:
    """Weights that pool power over functions of similar degree and frequency."""
    frequencies, degrees = views.frequencies.ravel(), np.indices(views.frequencies.shape)[0].ravel()
    distances2 = ((frequencies[:, None] - frequencies) / 0.02) ** 2 + ((degrees[:, None] - degrees) / 1.5) ** 2
    weights = np.exp(-distances2 / 2) * views.valid.sum(axis=2).reshape(-1, 1) + 1e-30
    pooled: HostArray = weights / weights.sum(axis=0)
    return pooled


@dataclass(frozen=True)
class Volume:
    """A whitened volume without its round part, and the views in which it serves."""

    views: Projector
    coefficients: HostArray

    @staticmethod
    def random(views: Projector, energy: float, rng: np.random.Generator, largest_degree: int | None = None) -> Volume:
        """A volume of noise whose references have this mean energy. With a largest degree, it is a few broad lumps."""
        noise = rng.standard_normal(views.valid.shape, np.float32) * views.valid
        if largest_degree is not None:
            noise[largest_degree + 1 :] = noise[views.frequencies > OUTLINE_FREQUENCY] = 0
        found = (np.abs(views.project(noise)) ** 2).sum(axis=1).mean()
        return Volume(views, noise * np.float32(np.sqrt(energy / found)))

    @cached_property
    def references(self) -> HostArray:
        """Its projections, as (views, functions)."""
        return self.views.project(self.coefficients)

    def seen_by(self, views: Projector) -> Volume:
        """The same volume in other views, with as much detail or more."""
        widths = [(0, new - old) for new, old in zip(views.valid.shape, self.coefficients.shape, strict=True)]
        return Volume(views, np.pad(self.coefficients, widths))

    def fitted(self, sums: HostArray, weights: HostArray, steps: int = 3) -> Volume:
        """Wiener's estimate from each view's weighted sums, by conjugate gradients from this volume.

        `sums` are (views, functions) whitened coefficients, and `weights` their summed CTF² weights.
        The power that it expects of each function is what the sums show beyond their noise.
        """
        from scipy.sparse import linalg  # slow to import

        views, volume = self.views, self.coefficients
        precisions = views.precisions(weights)
        gradient = views.back_project(sums - weights * self.references)
        squares = ((gradient + precisions[:, :, None] * volume) ** 2 * views.valid).sum(axis=2)
        excess = (squares / np.maximum(views.valid.sum(axis=2), 1) / precisions - 1).ravel() @ _pooling(views)
        damping = (precisions / np.maximum(excess, _LEAST_POWER).reshape(precisions.shape))[:, :, None]
        scaling = (views.valid / (precisions[:, :, None] + damping)).astype(np.float32)
        damping = damping.astype(np.float32)

        def normal(flat: HostArray) -> HostArray:
            change = flat.reshape(volume.shape)
            return np.ravel(views.back_project(weights * views.project(change)) + damping * change)

        matrix, preconditioner = (
            linalg.LinearOperator((volume.size,) * 2, apply, dtype=np.float32)
            for apply in (normal, scaling.ravel().__mul__)
        )
        change = linalg.cg(matrix, np.ravel(gradient - damping * volume), maxiter=steps, M=preconditioner)[0]
        return replace(self, coefficients=volume + change.reshape(volume.shape))
