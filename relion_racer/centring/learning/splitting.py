"""Keep classes alive: starved ones are dissolved, and large ones are split to take their places."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.averages import Aligned
from relion_racer.centring.matching.steerable import as_real

_STARVED = 0.25  # of an even share
_POWER_ITERATIONS = 6


def split_classes(aligned: Aligned, templates: HostArray, wanted: int, rng: np.random.Generator) -> HostArray:
    """New class numbers for the aligned windows, in `wanted` classes. Those of a dissolved class get -1."""
    classes = aligned.classes.copy()
    sizes = np.bincount(classes, aligned.weights, minlength=wanted)
    vacant = np.flatnonzero(sizes < _STARVED * sizes.sum() / wanted)
    classes[np.isin(classes, vacant)] = -1
    # Look for differences where the templates have power: elsewhere there is only noise.
    power = (np.abs(templates - templates.mean(axis=0)) ** 2).mean(axis=0)
    emphasis = np.sqrt(power / (power + np.median(power) + 1e-12)).astype(np.float32)
    for vacancy in vacant:
        sizes = np.bincount(classes + 1, aligned.weights, minlength=wanted + 1)[1:]
        members = np.flatnonzero(classes == sizes.argmax())
        if len(members) > 1:
            scores = _principal_scores(as_real(aligned.white[members] * emphasis), rng)
            classes[members[scores > np.median(scores)]] = vacancy
    return classes


def _principal_scores(rows: HostArray, rng: np.random.Generator) -> HostArray:
    """Each row's place along the direction in which the rows differ most."""
    rows = rows - rows.mean(axis=0)
    scores: HostArray = rng.standard_normal(len(rows), np.float32)
    for _ in range(_POWER_ITERATIONS):
        scores = rows @ (scores @ rows)
        scores /= np.linalg.norm(scores) + 1e-20
    return scores
