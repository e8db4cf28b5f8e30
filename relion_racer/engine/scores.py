"""One score for each particle, and the cut that parts those that fit well from the others (model.md, section 8)."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray

_LEAST_SHARE = 0.4  # of the usual LLR: a weak view at a low defocus still has this much
_DEVIATIONS = 1.3  # nine in ten of a normal distribution lie above this


def scores_of(records: HostArray) -> HostArray:
    """The LLR of a particle against ice or frost; 0 where there is none."""
    scores: HostArray = np.nan_to_num(records["score"])
    return scores


def suggested_cut(records: HostArray) -> float | None:
    """None unless every particle has a score. Noise gives an LLR of m the variance 2m, which a faint set must allow."""
    llrs = records["score"][records["class"] > 0]
    if not len(llrs) or np.isnan(llrs).any():
        return None
    usual = max(0.0, float(np.median(llrs)))
    return max(0.1, round(min(_LEAST_SHARE * usual, usual - _DEVIATIONS * (2 * usual) ** 0.5), 1))
