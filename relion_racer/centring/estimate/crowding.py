"""Two particles seldom overlap. Where centres are uncertain and crowded, that says which way each errs (eq. 17)."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import CONTACT

_SOFTNESS = 0.12  # of the diameter: the spread of the distance at which two particles touch
_FEWEST_OVERLAPS = 0.02  # of the pairs, so that no overlap is ruled out
_CERTAIN = 0.02  # of the diameter
_NEIGHBOURS = 12  # twice what fits around a particle. It bounds the memory, however dense the picks are


def make_room(places_px: HostArray, uncertainties_px: HostArray, diameter_px: float) -> HostArray:
    """The (n, 2) change in each centre's expectation, given that it keeps clear of the others on its micrograph.

    Pairs that have met on one spot, as duplicates and junk do, show how often that fails to hold.
    """
    if len(places_px) < 2 or np.median(uncertainties_px) < _CERTAIN * diameter_px:
        return np.zeros_like(places_px)
    from scipy.spatial import KDTree  # slow to import

    reach_px, met_px, variances_px2 = 1.5 * diameter_px, CONTACT / 2 * diameter_px, uncertainties_px**2 * 2 / np.pi
    others = np.asarray(KDTree(places_px).query(places_px, _NEIGHBOURS + 1, distance_upper_bound=reach_px)[1])
    own, columns = np.nonzero((others < len(places_px)) & (others != np.arange(len(places_px))[:, None]))
    apart_px = places_px[own] - places_px[other := others[own, columns]]
    distances_px = np.hypot(*apart_px.T) + 1e-6
    overlaps = _FEWEST_OVERLAPS + (distances_px < met_px).sum() / (len(own) + 1) * (reach_px / met_px) ** 2
    spreads_px = np.sqrt(variances_px2[own] + variances_px2[other] + (_SOFTNESS * diameter_px) ** 2)
    z = (distances_px - CONTACT * diameter_px) / spreads_px
    slopes = max(0.0, 1 - overlaps) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / spreads_px
    pushes = slopes / (min(1, overlaps) + max(0.0, 1 - overlaps) * ndtr(z)) / distances_px * variances_px2[own]
    return np.column_stack([np.bincount(own, pushes * along_px, len(places_px)) for along_px in apart_px.T])
