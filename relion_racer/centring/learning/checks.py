"""Judge a model by what is true of any particle, and not by its own likelihood (model.md, section 4).

The likelihood rises as a model takes in neighbours or frost. But particles do not overlap, a picker picks each once
or twice, and a pick that is displaced finds its way back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.estimate.median import geometric_median
from relion_racer.centring.grid.geometry import CONTACT, DIAMETER_PX, WHOLE_PARTICLE, Geometry, as_rows_and_columns
from relion_racer.centring.learning.em import EM
from relion_racer.centring.model import FEW_WINDOWS, PIXEL_VARIANCE_PX2, PickPrior
from relion_racer.centring.noise.whitening import Whitener
from relion_racer.centring.search.posterior import NARROW
from relion_racer.centring.search.search import Search
from relion_racer.centring.survey.picker import peak_llr
from relion_racer.checks import Checks

_DISPLACEMENT_PX = 0.35 * DIAMETER_PX  # still on the particle, and nearer to it than to a neighbour
_SAME_PX = 0.1 * DIAMETER_PX  # three times the error of a good model


def check(em: EM) -> Checks:
    """Of any profile or volume, after an iteration over its whole sample. No window meets references that it built."""
    assert em.marginals is not None
    sample, cut = em.sample, em.sample.cut
    is_particle = em.marginals.log_odds > peak_llr(sample.on_peaks)  # picks would return to a peak of noise too
    # A match at the end of the range has not reached its particle, and would seem to overlap it.
    is_particle &= em.marginals.offsets @ np.abs(sample.geometry.shifts) < sample.geometry.offset_range_px - 1.5
    if not is_particle.any():
        return Checks(0.0, 0.0, 1.0)
    numbers, folds = sample.numbers[is_particle], sample.fold_numbers[is_particle]
    centres_px = _centres_px(sample.geometry, em.marginals.offsets[is_particle])

    some = np.argsort(numbers)[:: -(-len(numbers) // FEW_WINDOWS)]
    displacements_px = _DISPLACEMENT_PX * np.exp(2j * np.pi * np.random.default_rng(0).random(len(some)))
    windows = cut.again(numbers[some], as_rows_and_columns(centres_px[some] + displacements_px), WHOLE_PARTICLE.side_px)
    whitened = Whitener(sample.whitening.on(WHOLE_PARTICLE), WHOLE_PARTICLE)(windows)

    def count_returns(fold: int) -> int:
        mixture, rows = em.maximised([*em.folds[:fold], *em.folds[fold + 1 :]]).mixture, folds[some] == fold
        search = Search(replace(mixture, shift_prior=PickPrior.widest()), WHOLE_PARTICLE, whitened.pixels)
        posterior = search.posterior(whitened.take(rows), NARROW)
        misses_px = np.abs(_centres_px(WHOLE_PARTICLE, posterior.over_shifts()) + displacements_px[rows])
        return int(((misses_px < _SAME_PX) & (posterior.log_odds > 0)).sum())

    returned = sum(sample.each(count_returns, np.unique(folds[some]).tolist()))
    places_px = cut.places_px[numbers] + np.pad(as_rows_and_columns(centres_px), [(0, 0), (1, 0)])
    return Checks(returned / len(some), *crowding(places_px))


def crowding(places_px: HostArray) -> tuple[float, float]:
    """The share of distinct centres that overlap another, and the picks on each; from (n, 3) places, NaN if unknown."""
    from scipy.spatial import KDTree  # slow to import

    contact_px = CONTACT * DIAMETER_PX
    places_px = places_px[np.isfinite(places_px).all(axis=1)] * [2 * contact_px, 1, 1]  # keeps the images apart
    if not len(places_px):
        return 0.0, 1.0
    tree = KDTree(places_px)
    same, near = (tree.query_ball_point(places_px, x, return_length=True) for x in (1.5 * _SAME_PX, contact_px))
    return float(np.mean(near > same)), float(np.mean(same))


def _centres_px(geometry: Geometry, over_shifts: HostArray) -> HostArray:
    centres_px: HostArray = geometric_median(geometry.shifts, over_shifts, 2 * PIXEL_VARIANCE_PX2)[0]
    return centres_px
