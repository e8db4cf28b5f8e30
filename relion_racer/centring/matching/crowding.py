"""Two particles seldom overlap. Where centres are uncertain and crowded, that says which way each one errs."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from relion_racer.arrays import HostArray

_CONTACT, _SOFTNESS = 0.55, 0.12
"""In diameters: two particles that are not round may lie this near, give or take the second."""
_FEWEST_OVERLAPS = 0.02  # of the pairs, so that no overlap is ruled out
_CERTAIN = 0.02  # of the diameter


def make_room(centres_px: HostArray, uncertainties_px: HostArray, diameter_px: float) -> HostArray:
    """The (n, 2) change in each centre's expectation, given that it keeps clear of the others.

    Pairs that have met on one spot, as duplicates and junk do, show how often that fails to hold.
    """
    if len(centres_px) < 2 or np.median(uncertainties_px) < _CERTAIN * diameter_px:
        return np.zeros_like(centres_px)
    from scipy.spatial import KDTree  # slow to import

    offset_range_px, variances_px2 = 1.5 * diameter_px, uncertainties_px**2 * 2 / np.pi
    first, second = KDTree(centres_px).query_pairs(offset_range_px, output_type="ndarray").T
    apart_px = centres_px[first] - centres_px[second]
    distances_px, met_px = np.hypot(*apart_px.T) + 1e-6, _CONTACT / 2 * diameter_px
    overlaps = _FEWEST_OVERLAPS + (distances_px < met_px).sum() / (len(first) + 1) * (offset_range_px / met_px) ** 2
    spreads_px = np.sqrt(variances_px2[first] + variances_px2[second] + (_SOFTNESS * diameter_px) ** 2)
    z = (distances_px - _CONTACT * diameter_px) / spreads_px
    slopes = max(0.0, 1 - overlaps) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / spreads_px
    pushes = apart_px * (slopes / (overlaps + (1 - overlaps) * ndtr(z)) / distances_px)[:, None]
    changes_px = np.zeros_like(centres_px)
    np.add.at(changes_px, first, pushes)
    np.subtract.at(changes_px, second, pushes)
    changes_px *= variances_px2[:, None]
    return changes_px
