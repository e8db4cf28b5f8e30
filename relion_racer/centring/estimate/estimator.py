"""From a model and windows to shifts, each with its expected error (model.md, section 7)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from relion_racer.arrays import Array, HostArray, all_to_host, beside, constant, fused, namespace
from relion_racer.centring.estimate.frost import FrostFilter
from relion_racer.centring.estimate.median import geometric_median
from relion_racer.centring.estimate.orientations import Orientations
from relion_racer.centring.estimate.residuals import Residuals
from relion_racer.centring.estimate.specks import Specks
from relion_racer.centring.grid.geometry import DIAMETER_PX, as_rows_and_columns, flat_indices
from relion_racer.centring.model import PIXEL_VARIANCE_PX2, Model
from relion_racer.centring.noise.whitening import EXCESS, Whitened, Whitener
from relion_racer.centring.paper.scm import within
from relion_racer.centring.search.posterior import (
    NARROW,
    NARROWEST,
    SURE_LLR,
    WIDE,
    WIDEST,
    Breadth,
)
from relion_racer.centring.search.search import Search
from relion_racer.rowwise import gather_each, summed
from relion_racer.windows import Windows

_BRIGHT = 0.8  # a faintness below which even a doubtful match has few rivals: the widest search mostly gains under 1%
_DOUBTFUL_PX = 0.9  # an uncertainty that one sharp peak cannot have
_BENEFIT_OF_DOUBT_LLR = math.log(3)
"""Moving junk costs little, and leaving a particle costs much. So a pick stays only at three to one on junk."""


class Estimates(NamedTuple):
    """The result for n windows."""

    shifts_px: HostArray
    """(n, 2)"""
    uncertainties_px: HostArray
    """The expected distance from the true centre."""
    classes: HostArray
    """Counted from 1; 0 stands for junk."""
    at_limit: HostArray
    llr: HostArray
    """Of a particle, against ice or a ball of frost."""
    frames: HostArray
    """(n, 6): the orientation, as `Orientations` gives it."""


class _Found(NamedTuple):
    """The columns of one search, with complex shifts."""

    shifts_px: Array
    uncertainties_px: Array
    classes: Array
    at_limit: Array
    log_odds: Array
    matches: Array
    misfits: Array
    frames: Array

    def put(self, rows: HostArray, better: _Found, which: HostArray | slice = slice(None)) -> None:
        """Overwrite these rows with some of the better ones."""
        for column, other in zip(self, better, strict=True):
            column[rows[which]] = other[which]


class Estimator:
    """A model's tables, on the device of `like`."""

    def __init__(self, model: Model, like: Array) -> None:
        self._model, self._like = model, like
        mixture, shifts_px = model.mixture, model.geometry.shifts
        self._whiten = Whitener(model.whitening, model.geometry)
        self._search = Search(mixture, model.geometry, like, subpixel=True)
        self._frost, self._orientations = FrostFilter(mixture, model.geometry, like), Orientations(mixture, like)
        self._residuals = Residuals(mixture, model.geometry, like)
        self._specks = Specks(model.whitening, mixture.noise, model.geometry, like)
        self._shrinkages, self._errors_px2 = beside(like, np.stack([model.shrinkages, model.errors_px2]))
        priors, span_px = mixture.shift_prior.probabilities(shifts_px), np.arange(model.geometry.side_px)
        places_px = (span_px + 1j * span_px[:, None]).reshape(-1, 1) - len(span_px) // 2 * (1 + 1j)
        self._shift_prior, self._prior_image = (
            beside(like, priors),
            priors[np.abs(places_px - shifts_px).argmin(axis=1)],
        )
        self._mean_px = np.complex64(mixture.shift_prior.mean_px)
        self._shrunk_px = beside(like, mixture.class_priors @ model.shrinkages * (shifts_px - self._mean_px))
        self._is_faint = mixture.is_faint
        bright = NARROWEST, WIDE._replace(coarse_cells=WIDE.coarse_cells // 2)  # its blob alone ranks the cells well
        breadths = bright if mixture.faintness < _BRIGHT else (NARROW, WIDEST)
        self._narrow, self._wide = (breadth.holding(mixture.lookalikes) for breadth in breadths)
        self._usual_error_px2 = beside(like, mixture.class_priors[None] @ model.errors_px2 + 2 * PIXEL_VARIANCE_PX2)

    def __call__(self, windows: Windows) -> Estimates:
        """Search host windows."""
        whitened = self._whiten(windows.beside(self._like))
        if self._is_faint:
            breadth = self._wide._replace(coarse_cells=WIDE.coarse_cells)  # its prior, not a blob, ranks the cells
            found = self._search_widely(self._frost(whitened), breadth, windows.size)
        else:
            found = self._search_as_needed(whitened)
            self._weigh_neighbours(whitened, found)
        shifts_px = within(as_rows_and_columns(found.shifts_px), self._model.geometry.offset_range_px)
        llr = self._model.mixture.llr(found.log_odds)
        return Estimates(shifts_px, found.uncertainties_px, found.classes, found.at_limit, llr, found.frames)

    def _search_as_needed(self, whitened: Whitened) -> _Found:
        """Search narrowly. Where that leaves doubt, discount the frost in place and search widely."""
        first = self._estimate(whitened, self._narrow)
        found = _Found(*all_to_host(*first))
        is_doubtful = (found.uncertainties_px > _DOUBTFUL_PX) | (found.log_odds < SURE_LLR)
        doubtful = np.flatnonzero(is_doubtful | (found.misfits > EXCESS))
        if doubtful.size:
            places = beside(self._like, doubtful)
            some = whitened.take(places)
            some = self._frost(some, self._residuals(some, first.matches[places]))
            whitened.pixels[places], whitened.hidden[places] = some.pixels, some.hidden
            found.put(doubtful, self._search_widely(some, self._wide, len(found.classes)))
        return found

    def _search_widely(self, whitened: Whitened, breadth: Breadth, narrow_windows: int) -> _Found:
        """In batches that take the memory of a narrow search of so many windows."""
        size = max(16, narrow_windows * NARROW.coarse_cells // breadth.coarse_cells)
        parts = [
            self._estimate(whitened.take(slice(n, n + size)), breadth) for n in range(0, len(whitened.pixels), size)
        ]
        columns = all_to_host(*(column for part in parts for column in part))
        return _Found(*(np.concatenate(columns[n :: len(parts[0])]) for n in range(len(parts[0]))))

    def _weigh_neighbours(self, whitened: Whitened, found: _Found) -> None:
        """A window may hold two particles. The nearer is meant, however strong the other is."""
        apart_px = DIAMETER_PX / 2  # after a shift of under half that, no other particle can be nearer to the pick
        rows = np.flatnonzero((np.abs(found.shifts_px - self._mean_px) > apart_px / 2) & (found.classes > 0))
        if not rows.size:
            return
        rest = self._residuals(whitened.take(beside(self._like, rows)), beside(self._like, found.matches[rows]))
        first_px, second = found.shifts_px[rows], self._search_widely(rest, NARROW, len(found.classes))
        gaps_px = np.abs(second.shifts_px - first_px)
        first_odds, odds = self._prior_at(first_px), self._prior_at(second.shifts_px)
        # Whichever is not meant is a neighbour, of which there is about one to a square diameter (eq. 15).
        odds *= expit(self._model.mixture.llr(second.log_odds) - np.log(odds * DIAMETER_PX**2))
        odds *= gaps_px > apart_px
        # The first search took the two for rivals, and its doubt between them is counted below.
        paired = rows[is_another := (gaps_px > apart_px) & (second.log_odds > 0)]
        found.uncertainties_px[paired] = np.minimum(found.uncertainties_px[paired], second.uncertainties_px[is_another])
        found.put(rows, second, odds > first_odds)
        found.uncertainties_px[rows] += gaps_px * np.minimum(odds, first_odds) / (odds + first_odds)

    def _prior_at(self, shifts_px: HostArray) -> HostArray:
        """That of the nearest candidate."""
        side_px = self._model.geometry.side_px
        priors: HostArray = self._prior_image.take(flat_indices(shifts_px.round(), side_px), mode="clip")
        return priors

    def _estimate(self, windows: Whitened, breadth: Breadth) -> _Found:
        """The shift is the posterior's geometric median, which has the least mean error."""
        xp, posterior = namespace(windows.pixels), self._search.posterior(windows, breadth)
        weights, masses = posterior.weights, summed(posterior.weights, 1)
        places = summed(weights, 2).argmax(axis=1)[:, None], masses.argmax(axis=1)[:, None]
        matches = xp.concatenate(list(map(gather_each, (posterior.hypotheses, posterior.cells), places)), axis=1)
        seen, misfits = self._residuals.misfits(windows, matches)
        log_odds = posterior.log_odds
        if self._model.mixture.differs_from_a_ball:
            log_odds = log_odds - xp.logaddexp(0, self._specks.log_odds(seen, windows.ctf2_weights))
        is_particle, present = _presence(log_odds)
        classes = posterior.hypotheses // len(self._model.mixture.poses.rotations)
        grid_px = constant(weights, self._model.geometry.shifts)
        moments = _moments(
            *(weights, grid_px[posterior.cells][:, None, :], posterior.steps_px, posterior.widths_px2[:, :, None]),
            *(self._shrinkages[classes][:, :, None], self._errors_px2[classes][:, :, None], self._mean_px),
        )

        # The opinions within each cell are merged, and then stand beside the rest and, for empty ice, the prior.
        masses, centres_px, blurs_px2 = _merged(masses, summed(moments[1], 1), summed(moments[2], 1), present[:, None])
        unmatched = _unmatched(posterior.rest, present[:, None], self._shift_prior)
        masses, centres_px, blurs_px2 = (
            xp.concatenate([own, xp.broadcast_to(others, unmatched.shape)], axis=1)
            for own, others in ((masses, unmatched), (centres_px, self._shrunk_px), (blurs_px2, self._usual_error_px2))
        )
        median_px, distances_px = geometric_median(centres_px, masses, blurs_px2)
        uncertainties_px = (masses * distances_px).sum(axis=1)

        best = gather_each(classes, places[0])[:, 0]
        means_px = moments[0].sum(axis=(1, 2)), (posterior.rest * grid_px).sum(axis=1)
        at_limit = _reaches(present, *means_px, np.float32(self._model.geometry.offset_range_px - 1))
        shifts_px, frames = self._mean_px + median_px, self._orientations(posterior, places[0])
        return _Found(
            shifts_px, uncertainties_px, (best + 1) * is_particle, at_limit, log_odds, matches, misfits, frames
        )


@fused
def _moments(
    _: Any, weights: Array, cells_px: Array, steps_px: Array, widths_px2: Array, *calibration: Array
) -> tuple[Array, Array, Array]:
    """Each weight times its shift, times that as it is shrunk toward the prior's mean, and times the error of that."""
    (shrinkages, errors_px2, mean_px), seen_px = calibration, cells_px + steps_px
    blurs_px2 = errors_px2 + shrinkages * shrinkages * widths_px2
    return weights * seen_px, weights * shrinkages * (seen_px - mean_px), weights * blurs_px2


@fused
def _presence(xp: Any, log_odds: Array) -> tuple[Array, Array]:
    """Junk has no centre to miss, so its share among the picks must not add to a particle's shift or error."""
    is_particle, odds = log_odds > -_BENEFIT_OF_DOUBT_LLR, xp.exp(xp.minimum(log_odds + _BENEFIT_OF_DOUBT_LLR, 0))
    return is_particle, odds / (1 + odds * ~is_particle)


@fused
def _merged(_: Any, masses: Array, shifts_px: Array, blurs_px2: Array, present: Array) -> tuple[Array, Array, Array]:
    return present * masses, shifts_px / masses, blurs_px2 / masses


@fused
def _reaches(xp: Any, present: Array, matched_px: Array, rest_px: Array, limit_px: Array) -> Array:
    return present * xp.abs(matched_px + rest_px) > limit_px


@fused
def _unmatched(_: Any, rest: Array, present: Array, prior: Array) -> Array:
    return present * rest + (1 - present) * prior
