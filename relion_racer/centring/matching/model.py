"""What is learned: templates, how often each occurs, and how far off the picks are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.steerable import basis

ROTATIONS = 48
GROUP_SIZE = 3
"""Neighbouring rotations that the coarse search tries as one."""
PRIOR_WIDTHS_PX = 0.35 * 1.6 ** np.arange(6)
"""Pick errors are a mixture of Gaussians of these widths, because real pickers have long tails."""


class Poses(NamedTuple):
    """The ways in which a template is laid on a window: first mirrored or not, then turned.

    A projection from the opposite side is the mirror image, so each template serves two views.
    """

    mirrored: HostArray
    turns: HostArray
    """exp(iα)"""
    phases: HostArray
    """(poses, functions): what the turn does to each coefficient."""
    group_size: int

    def apply(self, coefficients: HostArray) -> HostArray:
        """(k, functions) coefficients in every pose, as (k * poses, functions)."""
        flipped = np.where(self.mirrored[:, None], coefficients[:, None].conj(), coefficients[:, None])
        posed: HostArray = (flipped * self.phases).reshape(-1, coefficients.shape[1])
        return posed

    def grouped(self, functions: HostArray) -> Poses:
        """The mean of each group of rotations, for some of the functions."""
        size, phases = self.group_size, self.phases[:, functions]
        return Poses(
            self.mirrored[::size],
            self.turns[size // 2 :: size],
            phases.reshape(-1, size, phases.shape[1]).mean(axis=1),
            1,
        )

    def undo(self, coefficients: HostArray, pose: HostArray) -> HostArray:
        """Coefficients seen in these poses, in the template's own frame."""
        turned: HostArray = coefficients * self.phases[pose].conj()
        np.conjugate(turned, out=turned, where=self.mirrored[pose][:, None])
        return turned

    def apply_vectors(self, vectors: HostArray, pose: HostArray) -> HostArray:
        """Vectors in the template's own frame, as they are seen in these poses."""
        seen: HostArray = np.where(self.mirrored[pose], vectors.conj(), vectors) * self.turns[pose]
        return seen

    def undo_vectors(self, vectors: HostArray, pose: HostArray) -> HostArray:
        """Vectors seen in these poses, in the template's own frame."""
        turned = vectors * self.turns[pose].conj()
        return np.where(self.mirrored[pose], turned.conj(), turned)


@cache
def poses(symmetric: bool) -> Poses:
    """The poses of a class template, or the single one of a rotationally symmetric profile."""
    index = np.arange(1 if symmetric else 2 * ROTATIONS)
    turns = np.exp(2j * np.pi * index / ROTATIONS)
    phases = (turns[:, None] ** -basis().orders).astype(np.complex64)
    return Poses(index >= ROTATIONS, turns, phases, 1 if symmetric else GROUP_SIZE)


@dataclass(frozen=True)
class PickPrior:
    """The distribution of the shifts: a mixture of round Gaussians about one mean."""

    mean_px: complex
    weights: HostArray

    @staticmethod
    def broad() -> PickPrior:
        """What is assumed before anything is learned."""
        return PickPrior(0j, np.array([0.02, 0.03, 0.1, 0.3, 0.45, 0.1]))

    @property
    def variance_px2(self) -> float:
        """The mean squared distance of a shift from the mean."""
        return float(2 * self.weights @ PRIOR_WIDTHS_PX**2)

    @property
    def mean_distance_px(self) -> float:
        """The mean distance of a shift from the mean."""
        return float(np.sqrt(np.pi / 2) * self.weights @ PRIOR_WIDTHS_PX)

    def _components(self, shifts_px: HostArray, blur_px2: float) -> HostArray:
        variances = PRIOR_WIDTHS_PX**2 + blur_px2
        distance2 = np.abs(shifts_px - self.mean_px)[:, None] ** 2
        components: HostArray = self.weights * np.exp(-distance2 / (2 * variances)) / variances + 1e-300
        return components

    def log_probabilities(self, shifts_px: HostArray) -> HostArray:
        """The log probability of each cell of a whole-pixel grid."""
        density = self._components(shifts_px, 1 / 12).sum(axis=1)
        logs: HostArray = np.log(density / density.sum())
        return logs

    def refitted(self, shifts_px: HostArray, weights: HostArray) -> PickPrior:
        """The prior after a few steps of expectation-maximisation on these shifts."""
        total = weights.sum() + 1
        mean = (weights * shifts_px).sum() / total
        mean_variance = (weights * np.abs(shifts_px - mean) ** 2).sum() / total**2
        # A common offset counts only as far as it stands out from chance.
        prior = PickPrior(complex(mean * max(0.0, 1 - 4 * mean_variance / (abs(mean) ** 2 + 1e-12))), self.weights)
        for _ in range(8):
            components = prior._components(shifts_px, 0.0)
            counts = weights @ (components / components.sum(axis=1, keepdims=True)) + PickPrior.broad().weights
            prior = PickPrior(prior.mean_px, counts / counts.sum())
        return prior


@dataclass(frozen=True)
class Mixture:
    """A window is empty ice, or one template in one pose at one shift, plus white noise."""

    templates: HostArray
    """(k, functions) coefficients of the whitened templates, each centred on its centre of mass."""
    shares: HostArray
    """(k, 2): the share of picks that show each template, and its mirror image. The rest are empty."""
    prior: PickPrior
    symmetric: bool

    @property
    def poses(self) -> Poses:
        """The ways in which each template is laid on a window."""
        return poses(self.symmetric)

    @property
    def empty_share(self) -> float:
        """The share of picks that show no template."""
        return float(1 - self.shares.sum())
