"""The priors, by maximum likelihood: how many picks are ice, how far off they are, and how contrast varies."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.learning.steps.alignment import Marginals
from relion_racer.centring.model import SIGNIFICANT, PickPrior

_WIDEST_CONTRAST = 0.35  # beyond it a contrast of zero is likely, and ice passes for a faint particle
_EM_STEPS = 60  # enough for the weights of a mixture to settle to a percent


def stands_out(gains: HostArray) -> bool:
    """Whether their mean is above 0. The highest twentieth is clipped, since frost may gain more than any particle."""
    gains = np.minimum(gains, np.quantile(gains, 0.95)) if len(gains) else np.zeros(1)
    return bool(gains.mean() > SIGNIFICANT * gains.std() / np.sqrt(len(gains)))


def fit_weights(likelihoods: HostArray, counts: HostArray | float, pseudo_counts: HostArray | float) -> HostArray:
    """The weights of a mixture, from the (n, components) likelihoods of windows that each count so much."""
    weights = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(_EM_STEPS):
        weights = weights * ((counts / (likelihoods @ weights + 1e-30)) @ likelihoods) + pseudo_counts
        weights /= weights.sum()
    return weights


def fit_kinds(*llrs: HostArray) -> HostArray:
    """The share of each kind of window and, last, of ice; from each window's LLR for each kind against ice."""
    logs = np.column_stack([*llrs, np.zeros(len(llrs[0]))])
    return fit_weights(np.exp(logs - logs.max(axis=1, keepdims=True)), 1.0, pseudo_counts=1e-3)


def fit_contrast_spread(marginals: Marginals) -> float:
    """The deviation τ of the contrast: a correlation with a reference of energy E has the variance E + τ²E²."""
    present, correlations, energies = expit(marginals.log_odds), marginals.correlations, marginals.energies
    deviations = correlations - energies * (present @ correlations) / (present @ energies + 1e-9)
    variance = present @ (deviations**2 - energies) / (present @ energies**2 + 1e-9)
    return min(_WIDEST_CONTRAST, float(np.sqrt(max(0.0, variance))))


def fit_offset_prior(marginals: Marginals, old: PickPrior, geometry: Geometry) -> PickPrior:
    """The distribution of the shifts, deconvolved from posteriors that were found under the `old` one."""
    present = expit(marginals.log_odds)
    histogram, total = present @ marginals.offsets, present.sum() + 1
    mean_px = histogram @ geometry.shifts / total
    chance_px2 = histogram @ np.abs(geometry.shifts - mean_px) ** 2 / total**2
    mean_px = complex(mean_px * max(0.0, 1 - SIGNIFICANT**2 * chance_px2 / (abs(mean_px) ** 2 + 1e-12)))
    changes = PickPrior(mean_px, old.weights).components(geometry.shifts) / old.probabilities(geometry.shifts)
    weights = fit_weights(marginals.offsets @ changes.T, present, usual := PickPrior.broad().weights)
    # The widest Gaussian is nearly flat. What it gains are matches of a stronger neighbour, and no picker's errors.
    weights[-1] = min(weights[-1], usual[-1] * weights[:-1].sum())
    return PickPrior(mean_px, weights / weights.sum())


def offset_range_px(prior: PickPrior, geometry: Geometry) -> float:
    """The radius that holds 99.7% of the offsets, were they Gaussian.

    It follows from their quartile or their median, whichever gives less: junk picks on neighbours swell both.
    """
    lengths_px, rings = np.unique(np.abs(geometry.shifts), return_inverse=True)
    shares, reached = np.array([0.25, 0.5]), np.bincount(rings, prior.probabilities(geometry.shifts)).cumsum()
    return float(min(np.interp(shares, reached, lengths_px) * np.sqrt(np.log(0.003) / np.log(1 - shares))))
