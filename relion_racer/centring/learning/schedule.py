"""Train a model on windows: a rung for each size, a refined model for one, and the choice among its rivals."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from relion_racer.centring.grid.geometry import DIAMETER_PX, WHOLE_PARTICLE, Geometry
from relion_racer.centring.learning.ab_initio import (
    USUAL_WINDOWS,
    annealed_further,
    fit_profile,
    fit_volume,
    refine,
    wanted_windows,
)
from relion_racer.centring.learning.calibration import calibrated
from relion_racer.centring.learning.checks import check
from relion_racer.centring.learning.em import EM, Iteration, is_better
from relion_racer.centring.learning.extent import believed_extent, core_share, diameter_px, zoomed
from relion_racer.centring.learning.rungs import Rung
from relion_racer.centring.learning.sample import FOLDS, Map, Sample
from relion_racer.centring.learning.specimens import overlooks_particles, two_specimens
from relion_racer.centring.learning.steps.priors import offset_range_px, stands_out
from relion_racer.centring.model import FEW_WINDOWS, RICHER_GAIN, Mixture, Model, joined
from relion_racer.centring.noise.whitening import EXCESS
from relion_racer.centring.survey.picker import peak_llr
from relion_racer.centring.survey.thickness import shows_no_frost
from relion_racer.checks import Checks
from relion_racer.initial_model import InitialModel
from relion_racer.windows import Cut

LearnedMethod = Literal["auto", "classes", "profile"]
Failure = Literal["no signal", "impossible"]

_LEAST_LLR = 0.25  # so weak a signal could take a twentieth off the error at best, and any flaw adds more
_WIDEST_RANGE_PX = 0.7 * DIAMETER_PX  # a farther pick is nearer to a neighbour


class Trained(NamedTuple):
    """A model, and the grid that it works on."""

    model: Model
    angpix: float
    diameter_angst: float
    wanted_windows: int
    """How many would have helped."""
    maps: tuple[InitialModel, ...]
    """One for each volume."""
    checks: Checks


@dataclass(frozen=True)
class Trainer:
    """Trains on what `supply(count, angpix, side_px)` cuts. A count must give the same picks on every grid."""

    method: LearnedMethod
    supply: Callable[[int, float, int], Cut]
    contrast: int
    each: Map
    side_by_side: Map
    """For whole models, which may be learned in other processes."""
    least_range_angst: float = 0.0

    def rung_windows(self, size_angst: float) -> int:
        """How many it takes to judge a size. A profile's faintness is a first guess at the volume's."""
        profile = fit_profile(self.sample(FEW_WINDOWS, size_angst, WHOLE_PARTICLE), FEW_WINDOWS // 2)
        return int(FEW_WINDOWS * np.clip(0.75 * profile.mixture.faintness, 1, 3))

    def rung(self, count: int, size_angst: float) -> Rung:
        """A rough model for particles of this size, from so many windows. It depends on no other rung."""
        sample = self.sample(count, size_angst, WHOLE_PARTICLE)
        if self.method == "profile":
            return _judged(fit_profile(sample).iterated(Iteration(sample.size)).maximised(), size_angst)
        return _judged(fit_volume(sample), size_angst)

    def refined(self, rung: Rung, size_angst: float, *, may_hold_frost: bool) -> Rung:
        """With all the windows and all the detail, on the grid for this size."""
        old, factor = rung.em, size_angst / rung.size_angst
        geometry = self.geometry(old, factor, size_angst)
        count = USUAL_WINDOWS if old.volume is None else wanted_windows(old.mixture)
        sample = self.sample(count, size_angst, geometry, may_hold_frost=may_hold_frost)
        if old.volume is None:
            return _judged(_last_profile(fit_profile(sample)), size_angst)
        em = EM(sample, zoomed(old.mixture, factor), old.rng, old.volume)
        em = em.iterated(Iteration(2 * FEW_WINDOWS, annealing=True)).maximised(annealing=True, steps=3)
        return _judged(refine(annealed_further(em)), size_angst)

    def trained(self, refined: Rung, on_peaks: float) -> Trained | Failure:
        """With that model, or with a profile or two volumes where those predict better."""
        chosen, wanted = self._chosen(refined.em), refined.em.sample.cut.asked
        checks = refined.checks if chosen[0] is refined.em else check(chosen[0])
        return finished(chosen, checks, refined.size_angst, wanted, on_peaks, is_forced=self.method == "profile")

    def sample(self, count: int, size_angst: float, geometry: Geometry, *, may_hold_frost: bool = True) -> Sample:
        """Of the windows that are fit to learn from."""
        cut = self.supply(count, size_angst / DIAMETER_PX, geometry.side_px)
        numbers = usable = cut.usable(DIAMETER_PX / 2, FOLDS**2)
        if may_hold_frost and (is_clean := shows_no_frost(cut.windows, numbers, geometry, self.each)).sum() > FOLDS**2:
            numbers = numbers[is_clean]
        return Sample(cut, numbers, self.contrast, geometry, self.each, held_frost=len(numbers) < len(usable))

    def geometry(self, em: EM, factor: float, size_angst: float) -> Geometry:
        """With an offset range that holds its picks, on a grid whose pixel is `factor` times as large."""
        needed_px = offset_range_px(em.mixture.shift_prior, Geometry(_WIDEST_RANGE_PX)) / factor
        least_px = min(self.least_range_angst / size_angst, 1) * DIAMETER_PX
        return Geometry(max(least_px, float(np.clip(needed_px, Geometry().offset_range_px, _WIDEST_RANGE_PX))))

    def _chosen(self, views: EM) -> list[EM]:
        """A profile, a volume, or one for each of two specimens."""
        if views.volume is None:
            return [views]
        if pair := two_specimens(views, self.side_by_side):
            return pair
        # Both give a start: the picks may lie on a wall, and the volume may have slid into a packed layer's gaps.
        old, starts = views.mixture, (views.mixture.round_part[None], views.sample.mean_profile())
        firsts = (Mixture.even(x, old.shift_prior, old.ice_prior, np.minimum(old.noise, 1)) for x in starts)
        # With the same draws, so that the start which is dropped changes nothing.
        profiles = (EM(views.sample, first, deepcopy(views.rng)).iterated(Iteration(FEW_WINDOWS)) for first in firsts)
        profile = max(profiles, key=lambda em: float(em.llr.mean()))
        if not old.is_faint and is_better(views, profile, 1):  # its last iterations could not close that gap
            return [views]
        profile = _last_profile(profile)
        is_asked_for = self.method == "classes" and shows_particles(profile, profile.sample.on_peaks)
        # The views of a round particle gain from any neighbour that is strong enough to learn, and are drawn toward it.
        own_gain = (views.llr.mean() - profile.llr.mean()) * core_share(old, profile.mixture)
        gains = is_better(views, profile, RICHER_GAIN) and (old.is_faint or own_gain > RICHER_GAIN * profile.llr.mean())
        has_a_shape = gains or overlooks_particles(profile)
        return [views if is_asked_for or has_a_shape else profile]


def _judged(em: EM, size_angst: float) -> Rung:
    """What the references overlook may fill the grid."""
    return Rung(size_angst, em, check(em), max(diameter_px(em.mixture) / DIAMETER_PX, float(overlooks_particles(em))))


def finished(
    chosen: list[EM],
    checks: Checks,
    size_angst: float,
    wanted_windows: int,
    on_peaks: float,
    *,
    is_forced: bool = False,
) -> Trained | Failure:
    """The model of these specimens, unless it shows no particles or none that are possible. A profile may be forced."""
    has_a_shape = checks.is_sure or (checks.is_fair and chosen[0].volume is not None)  # which no peak of noise has
    if not shows_particles(chosen[0], 0.0 if has_a_shape else on_peaks):
        return "no signal"
    if not checks.is_possible:
        return "impossible"
    models, maps = zip(*(calibrated(em, may_lack_the_shape=is_forced) for em in chosen), strict=True)
    model, angpix = joined(models, [em.sample.size for em in chosen]), size_angst / DIAMETER_PX
    diameter_angst = size_angst * believed_extent(model.mixture, overlooks=any(map(overlooks_particles, chosen)))
    return Trained(model, angpix, diameter_angst, wanted_windows, tuple(filter(None, maps)), checks)


def _last_profile(profile: EM) -> EM:
    profile = profile.iterated(Iteration(2 * FEW_WINDOWS))
    return profile.iterated(Iteration(profile.sample.size, is_last=True))


def shows_particles(em: EM, on_peaks: float) -> bool:
    """Ice must explain the windows worse. For a blob picker's picks, so must its blobs: real ice has strong ones."""
    return stands_out(em.llr - max(_LEAST_LLR, EXCESS * peak_llr(on_peaks) / em.mixture.outline_noise))
