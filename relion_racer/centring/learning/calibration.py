"""Measure the templates' errors without knowing the truth, by how far different templates disagree on one window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.model import Mixture, Poses
from relion_racer.centring.matching.search import Posterior

ANCHOR = 20.0
"""How many windows it takes to outweigh a class's own centre of mass."""
_FEW_CLASSES = 5
_USUAL_GAP_PX = 0.5
_MISFIT_GAP_PX = 2.5
_OWN_SHARE = 2 / np.pi  # of two equal Gaussian errors, in the square of the mean gap between them
_AGREED_SHARE = 0.3  # of a centre's variance, which the consensus leaves
_POOLED_WINDOWS = 5.0
_ITERATIONS = 6


class Opinions(NamedTuple):
    """What the best class and the best other class say about each of n windows."""

    hypotheses: HostArray
    """(n, 2)"""
    shifts_px: HostArray
    """(n, 2) complex."""
    mean_px: HostArray
    """(n,) complex: the posterior mean."""
    presence: HostArray

    @staticmethod
    def of(posterior: Posterior, pose_count: int) -> Opinions:
        """Where the shortlist holds only one class, the second opinion is of that class too."""
        weights, rows = posterior.weights.sum(axis=2), np.arange(len(posterior.weights))[:, None]
        moments_px = (posterior.weights * posterior.shifts_px).sum(axis=2)
        classes, best = posterior.hypotheses // pose_count, weights.argmax(axis=1)[:, None]
        pair = np.hstack([best, np.where(classes != classes[rows, best], weights, 0).argmax(axis=1)[:, None]])
        shifts_px = moments_px[rows, pair] / weights[rows, pair]
        return Opinions(posterior.hypotheses[rows, pair], shifts_px, moments_px.sum(axis=1), posterior.presence)


class Consensus(NamedTuple):
    """For each of k classes."""

    offsets_px: HostArray
    """From the template's centre to the agreed one."""
    gaps_px: HostArray
    """The mean distance that is then left between its opinion and its rival's."""


def find_consensus(opinions: Opinions, poses: Poses, centres_px: HostArray) -> Consensus:
    """Move the classes' centres from `centres_px` so that rival classes agree, by robust least squares.

    A class's centre of mass is noisy. Agreement averages that noise over all the classes that resemble it.
    """
    classes, pose = np.divmod(opinions.hypotheses, len(poses.turns))
    count, rows = len(centres_px), np.arange(len(classes))
    design: HostArray = np.zeros((len(rows), count, 2), np.complex64)
    for side, sign in enumerate((1, -1)):
        for axis, unit in enumerate((1 + 0j, 1j)):
            design[rows, classes[:, side], axis] += sign * poses.apply_vectors(np.array(unit), pose[:, side])
    design = design.reshape(len(rows), -1)
    weights = opinions.presence * (classes[:, 0] != classes[:, 1])
    start = np.stack([centres_px.real, centres_px.imag], axis=1).ravel()
    wanted_px, moves = opinions.shifts_px[:, 1] - opinions.shifts_px[:, 0] - design @ start, np.zeros(2 * count)
    for _ in range(_ITERATIONS):
        robust = weights / (1 + (np.abs(wanted_px - design @ moves) / _USUAL_GAP_PX) ** 2)
        weighted = design.conj().T * robust.astype(np.float32)
        moves = np.linalg.solve((weighted @ design).real + ANCHOR * np.eye(2 * count), (weighted @ wanted_px).real)
    gaps_px = np.abs(wanted_px - design @ moves)
    overall_px = (weights @ gaps_px + _USUAL_GAP_PX) / (weights.sum() + 1)
    sums_px, counts = (np.bincount(classes[:, 0], values, count) for values in (weights * gaps_px, weights))
    pooled_px = (sums_px + _POOLED_WINDOWS * overall_px) / (counts + _POOLED_WINDOWS)
    return Consensus(centres_px + moves[::2] + 1j * moves[1::2], pooled_px)


def class_errors(centre_variances_px2: HostArray, gaps_px: HostArray, mixture: Mixture) -> tuple[HostArray, HostArray]:
    """For each class, the share of its shifts that is real, and the mean squared error that is then left.

    What a template sees is the pick's error plus its own, and only the first should be undone.
    """
    shift_variance_px2, shares = mixture.prior.variance_px2, mixture.shares.sum(axis=1)
    own = (centre_variances_px2 + _OWN_SHARE * gaps_px**2) / shift_variance_px2
    # A few vague classes err alike, which their gaps do not show. So a large share is taken to be larger still.
    feared = np.maximum(own, np.average(np.minimum(own, 1), weights=shares)) * (1 + _FEW_CLASSES / len(own))
    trusts = np.clip(1 - np.maximum(own, feared**2), 0, 1)
    # Small gaps are mostly the noise of the lesser opinion, and average out. Large ones mean that neither fits.
    errors_px2 = _AGREED_SHARE * centre_variances_px2 + gaps_px**3 / _MISFIT_GAP_PX
    return trusts, trusts * errors_px2 + (1 - trusts) ** 2 * shift_variance_px2 / 2  # what is not undone remains


def regress(seen_px: HostArray, reference_px: HostArray, weights: HostArray) -> tuple[float, float]:
    """The share of the shifts `seen_px` that the reference bears out, and the mean squared distance then left."""
    trust = np.clip(weights @ (seen_px * reference_px.conj()).real / (weights @ np.abs(seen_px) ** 2 + 1e-12), 0, 1)
    distance_px = weights @ np.abs(trust * seen_px - reference_px) / (weights.sum() + 1e-12)
    return float(trust), float(4 / np.pi * distance_px**2)
