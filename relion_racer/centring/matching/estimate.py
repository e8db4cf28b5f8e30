"""From a model and windows to shifts, each with its expected error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather
from relion_racer.centring.matching.geometry import Geometry, as_rows_and_columns
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.search import Posterior, Search
from relion_racer.centring.matching.shortlist import NARROW, WIDE
from relion_racer.centring.matching.whitening import Filtered, Whitened, Whitening
from relion_racer.centring.paper.scm import within
from relion_racer.windows import Windows

MISFIT_NATS = 8.0
"""The evidence at which a template's misfit counts as much as the noise."""
DOUBTFUL_PX = 0.9
RIVAL_PX = 1.1
"""Rivals this far off make a weak match more likely wrong than right."""
FADE_NATS = 12.0
"""The evidence over which that doubt fades."""


@dataclass(frozen=True)
class Model:
    """All that is needed to centre further particles."""

    geometry: Geometry
    whitening: Whitening
    mixture: Mixture
    trusts: HostArray
    """(k,): the share of a template's shifts that is real."""
    errors_px2: HostArray
    """(k,): the mean squared error that is then left, beyond what the noise causes."""
    averages: HostArray
    """(k, side, side): the centred class averages, protein positive."""


class Estimates(NamedTuple):
    """The result for n windows."""

    shifts_px: HostArray
    """(n, 2)"""
    uncertainties_px: HostArray
    """The expected distance from the true centre."""
    classes: HostArray
    """Counted from 1; 0 stands for empty ice."""
    at_limit: HostArray


class Estimator:
    """A model's tables, on the device of `reference`."""

    def __init__(self, model: Model, reference: Array) -> None:
        self._model = model
        self._search = Search(model.mixture, model.geometry, reference, subpixel=True)

    def __call__(self, windows: Windows) -> Estimates:
        """Search narrowly, and then widely for the few windows that are left in doubt."""
        whitened = Filtered(windows, self._model.whitening, self._model.geometry).whitened()
        estimates = self._summarise(self._search.posterior(whitened, NARROW))
        doubtful = np.flatnonzero(estimates.uncertainties_px > DOUBTFUL_PX)
        if doubtful.size and not self._model.mixture.symmetric:  # a profile has no hypotheses to miss
            rows = beside(whitened.fine, doubtful)
            again = self._search.posterior(Whitened(*(gather(field, rows) for field in whitened)), WIDE)
            for column, better in zip(estimates, self._summarise(again), strict=True):
                column[doubtful] = better
        return estimates

    def _summarise(self, posterior: Posterior) -> Estimates:
        """The posterior mean of each shift, shrunk as far as the templates' own errors demand."""
        model, prior = self._model, self._model.mixture.prior
        presence, found = posterior.presence, posterior.weights.sum(axis=2)
        strength = np.maximum(posterior.log_odds, 0)
        # The stronger the signal, the more a template's misfit outweighs the noise. So the runners-up keep a say.
        by_hypothesis = found ** (1 / (1 + strength / MISFIT_NATS))[:, None]
        by_hypothesis /= by_hypothesis.sum(axis=1, keepdims=True)
        weights = posterior.weights * (by_hypothesis / found)[:, :, None]
        classes = posterior.hypotheses // len(model.mixture.poses.turns)
        trusts = model.trusts[classes]
        centres_px = prior.mean_px + trusts[:, :, None] * (posterior.shifts_px - prior.mean_px)
        mean_px = presence * (weights * centres_px).sum(axis=(1, 2))

        blur_px2 = model.errors_px2[classes] + trusts**2 * posterior.widths_px2
        apart_px = np.abs(centres_px - mean_px[:, None, None])
        distances_px = _mean_distance(apart_px**2 / 2, blur_px2[:, :, None])  # each opinion has an error of its own
        matched_px = (weights * distances_px).sum(axis=(1, 2))
        unmatched_px = _mean_distance(np.abs(prior.mean_px - mean_px) ** 2, np.array(prior.variance_px2))
        # A weak match that has rivals elsewhere may be wrong altogether, and then only the prior holds.
        rivalry = (weights * apart_px).sum(axis=(1, 2)) / RIVAL_PX
        right = presence * np.exp(-(rivalry**2) * np.exp(-strength / FADE_NATS))
        seen_px = (weights * posterior.shifts_px).sum(axis=(1, 2))
        return Estimates(
            within(as_rows_and_columns(mean_px), model.geometry.max_shift_px),
            right * matched_px + (1 - right) * np.maximum(unmatched_px, matched_px),
            np.where(presence > 0.5, classes[np.arange(len(classes)), by_hypothesis.argmax(axis=1)] + 1, 0),
            presence * np.abs(seen_px) > model.geometry.max_shift_px - 1,
        )


def _mean_distance(offset_px2: HostArray, variance_px2: HostArray) -> HostArray:
    """The mean length of a round Gaussian vector: exact at either extreme, and within 3% between."""
    distance_px: HostArray = np.sqrt(offset_px2 + np.pi / 4 * variance_px2)
    return distance_px
