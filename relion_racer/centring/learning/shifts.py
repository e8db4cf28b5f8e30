"""How far off the picks are, and how many show nothing, by maximum likelihood."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.alignment import Marginals
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.search import presence

ICE_PRIORS = (0.02, 0.8)
_ALLOWED_LLR = 2.0  # two standard errors
_OUTLIERS = 0.02
_STEPS = 12
_SHARE_STEPS = 100


def fit_priors(log_ratios: list[HostArray]) -> HostArray:
    """The share of each kind of window and, last, of empty ice; from each window's odds for each kind against ice."""
    logs = np.array([*log_ratios, np.zeros(len(log_ratios[0]))], np.float32)
    ratios, priors = np.exp(np.maximum(logs - logs.max(axis=0), -30)), np.full(len(logs), 1 / len(logs), np.float32)
    for _ in range(_SHARE_STEPS):
        priors = np.maximum(priors * (ratios @ (1 / (priors @ ratios))) / logs.shape[1], 1e-6)
    return priors


def refit_prior(seen: Marginals, mixture: Mixture, geometry: Geometry, *, widths: bool) -> PickPrior:
    """The distribution of the shifts, from posteriors that were found under the mixture's."""
    old, present = mixture.prior, presence(seen.log_odds)
    marginal, total = present @ seen.offsets, present.sum() + 1
    mean_px = marginal @ geometry.shifts / total
    # A common offset counts only as far as it stands out from chance.
    chance_px2 = marginal @ np.abs(geometry.shifts - mean_px) ** 2 / total**2
    prior = PickPrior(complex(mean_px * max(0.0, 1 - 4 * chance_px2 / (abs(mean_px) ** 2 + 1e-12))), old.weights)
    if not widths:
        return prior
    changes = prior.components(geometry.shifts) / old.probabilities(geometry.shifts)
    likelihoods, weights = seen.offsets @ changes.T.astype(np.float32) + 1e-20, old.weights
    for _ in range(_STEPS):
        counts = weights * ((present / (likelihoods @ weights)) @ likelihoods) + PickPrior.broad().weights
        weights = counts / counts.sum()
    return PickPrior(prior.mean_px, weights)


def narrowest_prior(seen: Marginals, prior: PickPrior, fitted: PickPrior, geometry: Geometry) -> PickPrior:
    """The `fitted` prior, moved to the narrowest Gaussians that posteriors found under `prior` allow.

    Too narrow a prior forgoes some of the gain, but too wide a one spoils good picks. Many windows leave no choice.
    """
    changes = prior.components(geometry.shifts) / prior.probabilities(geometry.shifts)
    present = presence(seen.log_odds)[:, None]
    likelihoods, places = present * (seen.offsets @ changes.T) + 1 - present + 1e-20, np.arange(len(prior.weights))
    candidates = [
        np.diff(np.interp(places + steps, places, fitted.weights.cumsum()), prepend=0)
        for steps in np.arange(0, len(places), 0.25)
    ]
    llr = np.log(likelihoods @ np.transpose(candidates)).sum(axis=0)
    weights = candidates[np.flatnonzero(llr > llr.max() - _ALLOWED_LLR)[-1]]
    return PickPrior(fitted.mean_px, (1 - _OUTLIERS) * np.maximum(weights, 0) + _OUTLIERS * fitted.weights)


def median_shift_px(prior: PickPrior, geometry: Geometry) -> float:
    """Half of the picks are farther off than this."""
    lengths_px, rings = np.unique(np.abs(geometry.shifts), return_inverse=True)
    return float(np.interp(0.5, np.bincount(rings, prior.probabilities(geometry.shifts)).cumsum(), lengths_px))
