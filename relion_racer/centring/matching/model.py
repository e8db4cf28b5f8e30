"""What is learned: templates, how often each occurs, how far off the picks are, and how far all that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.centring.matching.poses import Poses, poses
from relion_racer.centring.matching.steerable import as_real
from relion_racer.centring.matching.whitening import Whitening

PRIOR_WIDTHS_PX = 0.35 * 1.6 ** np.arange(8)
"""Pick errors are a mixture of Gaussians of these widths, because real pickers have long tails."""
_CELL_VARIANCE_PX2 = 1 / 12
_ALIKE = 0.8  # a correlation


@dataclass(frozen=True)
class PickPrior:
    """The distribution of the shifts: a mixture of round Gaussians about one mean."""

    mean_px: complex
    weights: HostArray

    @staticmethod
    def broad() -> PickPrior:
        """What is assumed before anything is learned."""
        return PickPrior(0j, np.array([0.02, 0.03, 0.1, 0.3, 0.42, 0.1, 0.02, 0.01]))

    @property
    def typical_variance_px2(self) -> float:
        """Over both axes. It is a geometric mean, which the tails hardly sway."""
        return 2 * float(np.exp(self.weights @ np.log(PRIOR_WIDTHS_PX**2 + _CELL_VARIANCE_PX2)))

    def components(self, shifts_px: HostArray) -> HostArray:
        """(widths, shifts): each Gaussian's probabilities, given that the shift is one of these whole pixels."""
        variances_px2 = PRIOR_WIDTHS_PX[:, None] ** 2 + _CELL_VARIANCE_PX2
        densities = np.exp(-(np.abs(shifts_px - self.mean_px) ** 2) / (2 * variances_px2)) + 1e-30
        probabilities: HostArray = densities / densities.sum(axis=1, keepdims=True)
        return probabilities

    def probabilities(self, shifts_px: HostArray) -> HostArray:
        """The probability of each of these whole-pixel shifts."""
        mixed: HostArray = self.weights @ self.components(shifts_px)
        return mixed


@dataclass(frozen=True)
class Mixture:
    """A window is empty ice, or one template in one pose at one shift, plus white noise."""

    templates: HostArray
    """(k, functions) coefficients of the whitened templates."""
    shares: HostArray
    """(k, 2): the share of picks that show each template, and its mirror image. The rest are empty."""
    prior: PickPrior
    symmetric: bool
    misfit: float = 1.0
    """The variance that a matched template leaves, over that of the noise. What it fails to show is noise too."""

    @staticmethod
    def even(templates: HostArray, prior: PickPrior, empty_share: float) -> Mixture:
        """With equal shares. A single template is a profile."""
        shares = np.full((len(templates), 2), (1 - empty_share) / (2 * len(templates)))
        return Mixture(templates.astype(np.complex64), shares, prior, symmetric=len(templates) == 1)

    def with_empty_share(self, empty_share: float) -> Mixture:
        """The same templates in the same proportions."""
        return replace(self, shares=self.shares / self.shares.sum() * (1 - empty_share))

    def log_ratios(self, log_odds: HostArray) -> HostArray:
        """Windows' log odds for a particle, less what the share of empty ice contributes."""
        return log_odds + np.float32(np.log(self.empty_share / (1 - self.empty_share)))

    @property
    def poses(self) -> Poses:
        """The ways in which each template is laid on a window."""
        return poses(self.symmetric)

    @property
    def empty_share(self) -> float:
        """The share of picks that show no template."""
        return float(1 - self.shares.sum())

    @property
    def frequencies(self) -> HostArray:
        """(k,): each template's share of the particles."""
        frequencies: HostArray = self.shares.sum(axis=1) / self.shares.sum()
        return frequencies

    @cached_property
    def lookalikes(self) -> int:
        """How many posed templates resemble a typical one, itself included."""
        plain, posed = as_real(self.templates), as_real(self.poses.apply(self.templates))
        norms = np.outer(np.linalg.norm(plain, axis=1), np.linalg.norm(posed, axis=1))
        return round(float(self.frequencies @ (plain @ posed.T >= _ALIKE * norms).sum(axis=1)))


@dataclass(frozen=True)
class Model:
    """All that is needed to centre further particles. Its templates are centred on their mass."""

    geometry: Geometry
    whitening: Whitening
    mixture: Mixture
    trusts: HostArray
    """(k,): the share of a template's shifts that is real."""
    errors_px2: HostArray
    """(k,): the mean squared error that is then left, beyond what the noise causes."""
    averages: HostArray
    """(k, side, side): the centred class averages, protein positive."""
    profile: Mixture | None = None
    """A second opinion, for specimens of which many particles fit no view well."""
    profile_say: float = 0.0
    """Its weight in each shift."""
    unplaced_share: float = 0.0
    """Of the particles: they fit no view, and no second opinion places them, so their match says nothing."""
