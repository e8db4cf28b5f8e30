"""From a model and windows to shifts, each with its expected error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.centring.geometry import Geometry, as_rows_and_columns
from relion_racer.centring.model import Mixture
from relion_racer.centring.scm import within
from relion_racer.centring.search import Search
from relion_racer.centring.whitening import Filtered, Whitening
from relion_racer.windows import Windows

TEMPER = 0.8


@dataclass(frozen=True)
class Model:
    """All that is needed to centre further particles."""

    geometry: Geometry
    whitening: Whitening
    mixture: Mixture
    errors_px2: HostArray
    """(k,): the mean squared distance between a template's centre and its members' centres of mass."""
    averages: HostArray
    """(k, side, side): the centred class averages, protein positive."""
    size_px: float
    """How wide the particles look."""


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
        self._search = Search(model.mixture, model.geometry, reference, temper=TEMPER, subpixel=True)

    def __call__(self, windows: Windows) -> Estimates:
        """The posterior mean of each shift, shrunk as far as the templates' own errors demand."""
        model, prior = self._model, self._model.mixture.prior
        posterior = self._search.posterior(Filtered(windows, model.whitening, model.geometry).whitened())
        weights, presence = posterior.weights, posterior.presence
        classes = posterior.hypotheses // len(model.mixture.poses.turns)
        by_hypothesis = weights.sum(axis=2)
        error_px2 = (by_hypothesis * model.errors_px2[classes]).sum(axis=1)
        # What the templates see is the pick's error plus their own. Only the first should be undone.
        trust = np.clip(1 - error_px2 / prior.variance_px2, 0, 1)
        seen_px = (weights * posterior.shifts_px).sum(axis=(1, 2))
        mean_px = presence * (prior.mean_px + trust * (seen_px - prior.mean_px))

        centres_px = prior.mean_px + trust[:, None, None] * (posterior.shifts_px - prior.mean_px)
        blur_px2 = trust[:, None] * (error_px2[:, None] + trust[:, None] * posterior.widths_px2)
        distances_px = _mean_distance(np.abs(centres_px - mean_px[:, None, None]) ** 2, blur_px2[:, :, None])
        unseen_px = _mean_distance(np.abs(prior.mean_px - mean_px) ** 2, np.array(prior.variance_px2))
        return Estimates(
            within(as_rows_and_columns(mean_px), model.geometry.max_shift_px),
            presence * (weights * distances_px).sum(axis=(1, 2)) + (1 - presence) * unseen_px,
            np.where(presence > 0.5, classes[np.arange(len(classes)), by_hypothesis.argmax(axis=1)] + 1, 0),
            presence * np.abs(seen_px) > model.geometry.max_shift_px - 1,
        )


def _mean_distance(offset_px2: HostArray, variance_px2: HostArray) -> HostArray:
    """The mean length of a round Gaussian vector: exact at either extreme, and within 3% between."""
    distance_px: HostArray = np.sqrt(offset_px2 + np.pi / 4 * variance_px2)
    return distance_px
