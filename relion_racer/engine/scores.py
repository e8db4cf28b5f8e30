"""One score for each particle, and the cut that parts those that fit well from the others (model.md, section 8)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_args

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.steerable import ring_interpolation
from relion_racer.centring.model import Model
from relion_racer.engine.fit import Fit
from relion_racer.images.ctf import underfocused, without_astigmatism
from relion_racer.images.loaded import Treatment, transfers
from relion_racer.images.picked import PickedImage

_LEAST_SHARE = 0.3  # of the usual score: the weakest view of a sound particle still has this much
_DEVIATIONS = 1.3  # nine in ten of a normal distribution lie above this
_WEAKEST_CTF_SHARE = 0.1  # of the usual LLR: a CTF that leaves less would only have its noise magnified
_CTFS_AT_ONCE = 2**15  # bounds the memory where each particle has its own


def scores_of(records: HostArray, fit: Fit, work: Sequence[tuple[PickedImage, HostArray]]) -> HostArray:
    """The LLR that each particle would have under the mean CTF; 0 where it has none. `work` names each image's rows.

    Noise gives an LLR of m the variance 2m. So a particle keeps its distance from m, in deviations (eq. 18).
    """
    llrs = records["score"].astype(float)
    scores = llrs.copy()
    for treatment in get_args(Treatment):
        parts = [(image.ctf, rows) for image, rows in work if image.ctf is not None and image.treatment == treatment]
        if fit.model is not None and parts:
            ctf, rows = map(np.concatenate, zip(*parts, strict=True))
            usual, own = _expected_llrs(fit.model, fit.angpix, ctf, treatment)
            scores[rows] = usual + (llrs[rows] - own) * np.sqrt(usual / own)
    scores = np.where(records["class"] > 0, scores, np.minimum(scores, llrs))  # no CTF makes a particle of junk
    rounded: HostArray = np.nan_to_num(scores).round(3)  # so that RELION's cut on the text agrees with ours
    return rounded


def _expected_llrs(model: Model, angpix: float, ctf: HostArray, treatment: Treatment) -> tuple[float, HostArray]:
    """Of a sound particle: under the mean CTF, and under each of these."""
    mixture, geometry, whitening = model.mixture, model.geometry, model.whitening
    ring_gains = ring_interpolation(geometry) @ (mixture.class_priors @ mixture.powers) / 2
    is_first, gains = np.append(True, ctf[1:] != ctf[:-1]), []  # most particles share their micrograph's
    for some in np.array_split(ctf[is_first], -(-is_first.sum() // _CTFS_AT_ONCE)):
        along_x = transfers(without_astigmatism(underfocused(some)), treatment, (1, geometry.side_px), angpix)
        ctf2_weights = along_x[:, 0, :-1] ** 2 / whitening.ctf_power
        gains.append(ctf2_weights / whitening.relative_power(ctf2_weights) @ ring_gains)
    shifts = mixture.shift_prior.probabilities(geometry.shifts)
    poses = len(mixture.references) * len(mixture.poses.rotations) / mixture.lookalikes
    choice = np.log(poses) - shifts @ np.log(shifts)
    # A match wins half the energy, and pays for the choice of a pose and a shift. A weak one chooses less.
    usual, own = (np.cbrt(x**3 + choice**3) - choice + 1e-6 for x in (ring_gains.sum(), np.concatenate(gains)))
    return float(usual), np.maximum(own, _WEAKEST_CTF_SHARE * usual)[is_first.cumsum() - 1]


def suggested_cut(records: HostArray, scores: HostArray) -> float | None:
    """None unless every particle has a score. It follows from those above it, so that junk does not lower it."""
    is_particle = records["class"] > 0
    if not is_particle.any() or np.isnan(records["score"][is_particle]).any():
        return None
    found, cut = scores[is_particle], -np.inf
    for _ in range(3):  # by then it has settled
        usual = max(0.0, float(np.median(found[found >= min(cut, found.max())])))
        cut = max(0.1, round(min(_LEAST_SHARE * usual, usual - _DEVIATIONS * (2 * usual) ** 0.5), 1))
    return cut
