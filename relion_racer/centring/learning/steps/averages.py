"""Class averages: aligned windows summed, and turned into references (model.md, eqs. 6 to 8)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.steerable import as_complex, as_real, basis
from relion_racer.centring.learning.steps.alignment import Aligned

_NOISE_POOLING = 0.03  # cycles per pixel: the mask resolves no finer


class Sums(NamedTuple):
    """Weighted sums for each class."""

    counts: HostArray
    """(k, 2): plain and mirrored."""
    white: HostArray
    density: HostArray
    ctf2_weights: HostArray
    picks_px: HostArray

    @staticmethod
    def of(aligned: Aligned, class_count: int) -> Sums:
        """Sum aligned windows."""
        member = ((aligned.classes == np.arange(class_count)[:, None]) * aligned.weights).astype(np.float32)
        return Sums(
            member @ np.stack([~aligned.mirrored, aligned.mirrored], axis=1),
            as_complex(member @ as_real(aligned.white)),
            as_complex(member @ as_real(aligned.density)),
            member @ aligned.ctf2_weights,
            member @ aligned.picks_px,
        )

    @staticmethod
    def total(parts: Sequence[Sums]) -> Sums:
        """The sums of all these parts. They have a density only if all do."""
        width = min(part.density.shape[1] for part in parts)
        parts = [part._replace(density=part.density[:, :width]) for part in parts]
        return Sums(*(sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)))


@cache
def neighbourhood() -> HostArray:
    """(functions, functions) weights that pool power over functions of similar order and frequency."""
    orders, frequencies = basis().orders, basis().frequencies
    weights = np.exp(-(((frequencies[:, None] - frequencies) / 0.02) ** 2 + ((orders[:, None] - orders) / 2) ** 2) / 2)
    weights *= (orders[:, None] == 0) == (orders == 0)
    return np.asarray(weights / weights.sum(axis=0), np.float32)


def common_profile(sums: Sums, shared: HostArray | int) -> HostArray:
    """The rotational average of what all the classes have beyond the `shared` references, shrunk by its noise."""
    white, all_weights = (sums.white - sums.ctf2_weights * shared).sum(axis=0), sums.ctf2_weights.sum(axis=0) + 1e-6
    profile: HostArray = np.where(basis().orders == 0, white.real / all_weights, 0)
    profile *= np.maximum(1 - 1 / (profile**2 * all_weights + 1e-12), 0)
    return profile.astype(np.complex64)


def own_power(sums: Sums, shared: HostArray) -> HostArray:
    """(functions,): the power that the classes have beyond the `shared` references and beyond their noise."""
    excess = np.abs(sums.white - sums.ctf2_weights * shared) ** 2 - basis().parts * sums.ctf2_weights
    mean_excess = excess.sum(axis=0) / ((sums.ctf2_weights**2).sum(axis=0) + 1e-6)
    power: HostArray = np.maximum(mean_excess @ neighbourhood(), 1e-6)
    return power


def wiener_references(sums: Sums, shared: HostArray) -> HostArray:
    """Each class's average, shrunk toward what it shares with the others as far as its noise demands."""
    own = (sums.white - sums.ctf2_weights * shared) / (sums.ctf2_weights + basis().parts / own_power(sums, shared))
    return np.asarray(shared + own, np.complex64)


@cache
def _by_frequency() -> HostArray:
    gaps = basis().frequencies[:, None] - basis().frequencies
    return np.asarray(np.exp(-((gaps / _NOISE_POOLING) ** 2) / 2), np.float32)


def residual_variances(residuals: HostArray, sums: Sums) -> HostArray:
    """(functions,): the power that the matches leave at each frequency, over the noise that the sums assumed."""
    expected = sums.ctf2_weights.sum(axis=0) * basis().parts
    return np.asarray((residuals @ _by_frequency() + 1) / (expected @ _by_frequency() + 1), np.float32)
