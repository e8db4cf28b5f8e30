"""Learn a model from windows: first a radial profile, then a volume and its views. Effort goes where it is needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from relion_racer.centring.learning.averages import common_profile
from relion_racer.centring.learning.exploring import Explorer, keep_centred, starting_point
from relion_racer.centring.learning.projection import projector
from relion_racer.centring.learning.rounds import Round, Rounds
from relion_racer.centring.learning.sample import Bench, Sample
from relion_racer.centring.learning.shifts import median_shift_px
from relion_racer.centring.learning.sizing.extent import diameter_px, zoomed
from relion_racer.centring.learning.specimens import (
    Specimen,
    may_be_mixed,
    model_of_specimens,
    overlooks_particles,
    tell_apart,
)
from relion_racer.centring.learning.trust import FEW_MISFITS, follows_a_lobe, model_of_profile, model_of_views
from relion_racer.centring.matching.geometry import BAND_LIMIT, DIAMETER_PX, USUAL_REACH_PX, Geometry
from relion_racer.centring.matching.model import Mixture, Model, PickPrior
from relion_racer.centring.matching.search import NARROW, WIDE
from relion_racer.centring.matching.whitening import Whitening, measure_whitening
from relion_racer.windows import Windows

LearnedMethod = Literal["auto", "classes", "profile"]

USUAL_WINDOWS = 2560
MOST_WINDOWS = 16384
_SPECTRUM_WINDOWS = 512
_PROFILE_WINDOWS = 1024
_TELLING_ROUNDS, _BRIGHT_ROUNDS, _ROUNDS = 6, 12, 24
_RETRIED_WINDOWS = 1536
_VIEWS = 48
_REACH_OVER_MEDIAN = 2.3  # holds 97% of Gaussian errors
_WIDEST_REACH_PX = 0.7 * DIAMETER_PX
_FITTING = 0.05
_CORE_NATS, _ROOM_AROUND_A_CORE = 1.8, 0.4
"""With less evidence, the first volume shows only the particle's core, and the grid must leave room for the rest."""
_DIM_NATS, _DIM_TOTAL_NATS = 1.0, 1000.0
_PARTING_NATS = 5.0
"""Fainter particles need the whole sample for one volume."""
_SURE = 3.0  # standard errors
_CLEARLY_BETTER = 1.2
_SEED = 0


class Lesson(NamedTuple):
    """What the sample taught."""

    model: Model
    diameter_px: float
    wanted_windows: int
    """How many would have helped."""
    is_dim: bool
    """The templates show only the particle's dense core."""


class WindowSupply(Protocol):
    """Cuts windows, spread over the data set."""

    def __call__(self, count: int, side_px: int) -> Windows:
        """At most `count` of them."""

    def zoom(self, factor: float) -> None:
        """From now on, make their pixels this many times as large."""


@dataclass
class Learner:
    """Learns on the supply's grid, or on one that fits the particle better."""

    supply: WindowSupply
    contrast: int
    cpu: Bench
    """For all rounds but the last. They magnify rounding errors, so the result would depend on the device."""
    on_a_gpu: Callable[[Callable[[Bench], Rounds]], Rounds | None] = lambda _: None
    """Tries the last and largest round there."""
    fixed_reach_px: float | None = None
    may_zoom: bool = True
    only: Sample | None = None
    """If given, no other windows are asked for."""

    def learn(self, method: LearnedMethod) -> Lesson | None:
        """None if no template explains single windows better than ice does."""
        profile = self._learn_profile()
        if method == "profile":
            return self._profile_alone(profile)
        explorer, wanted = self._explore(profile)
        explored = explorer.settle()
        if self.may_zoom and _is_better(explored, profile) and not _is_dim(explored):
            profile, explored = self._on_a_fitting_grid(profile, explored, wanted)
        views = self._refine(explored, profile.mixture, wanted, is_bright=explorer.need <= 1)
        nats = float(views.evidence.mean())
        if nats > _PARTING_NATS and may_be_mixed(views) and (pair := tell_apart(explored, nats, self._one_of_two)):
            return _lesson(views, model_of_specimens(pair), wanted)
        # The profile's last round is spared where it can neither win nor have a say.
        if views.faint_share > FEW_MISFITS or not _is_better(views, profile, _CLEARLY_BETTER**4):
            _finish(profile)
        # A round particle fits every view alike. One profile then finds it more precisely, and sooner.
        if _is_better(views, profile):
            return _lesson(views, model_of_views(views, profile.mixture), wanted)
        if method == "classes":
            return _lesson(views, model_of_views(views, profile.mixture, is_round=not _is_dim(profile)), wanted)
        return _lesson(profile, model_of_profile(profile), wanted)

    def _profile_alone(self, profile: Rounds) -> Lesson | None:
        """No views are learned, unless it takes them to tell good picks from picks on one lobe of the particle."""
        _finish(profile)
        if not follows_a_lobe(profile):
            return _lesson(profile, model_of_profile(profile), USUAL_WINDOWS)
        views, wanted = self._views_on_this_grid(profile)
        knows_better = _is_better(views, profile) and not _is_dim(views)
        return _lesson(profile, model_of_profile(profile, views.cautious_prior if knows_better else None), wanted)

    def _one_of_two(self, part: Sample) -> Specimen:
        alone = Learner(self.supply, self.contrast, self.cpu, fixed_reach_px=part.geometry.reach_px, only=part)
        profile = alone._learn_profile()
        return Specimen(alone._views_on_this_grid(profile)[0], profile.mixture)

    def _views_on_this_grid(self, profile: Rounds) -> tuple[Rounds, int]:
        explorer, wanted = self._explore(profile)
        return self._refine(explorer.settle(), profile.mixture, wanted, is_bright=explorer.need <= 1), wanted

    def _sample(self, count: int, geometry: Geometry, bench: Bench, whitening: Whitening | None = None) -> Sample:
        if self.only:
            return self.only
        windows = self.supply(count, geometry.side_px)
        some = windows.take(slice(0, None, -(-windows.size // _SPECTRUM_WINDOWS)))
        return Sample(windows, whitening or measure_whitening(some, self.contrast, geometry), geometry, bench)

    def _learn_profile(self) -> Rounds:
        """Start from the rotational average at the picks, and widen the reach until it holds nearly all the shifts."""
        geometry = Geometry(self.fixed_reach_px or USUAL_REACH_PX)
        while True:
            sample = self._sample(USUAL_WINDOWS, geometry, self.cpu)
            first = Mixture.even(sample.mean_profile(), PickPrior.broad(), 0.1)
            rounds = Rounds(sample, first, np.random.default_rng(_SEED))
            rounds.match(Round(_PROFILE_WINDOWS // 2, exploring=True))
            for _ in range(2):
                rounds.match(Round(_PROFILE_WINDOWS, WIDE))
            rounds.renew()
            needed_px = _REACH_OVER_MEDIAN * median_shift_px(rounds.mixture.prior, geometry)
            if self.fixed_reach_px or needed_px <= geometry.reach_px or geometry.reach_px >= _WIDEST_REACH_PX:
                return rounds
            geometry = Geometry(min(1.4 * needed_px, _WIDEST_REACH_PX))  # a short reach hid the longest

    def _on_a_fitting_grid(self, profile: Rounds, explored: Rounds, wanted: int) -> tuple[Rounds, Rounds]:
        """A wide grid is coarse and takes in neighbours, and a tight one cuts the particle's ends."""
        factor, geometry = diameter_px(explored.mixture) / DIAMETER_PX, profile.sample.geometry
        factor *= 1 + _ROOM_AROUND_A_CORE / (1 + (explored.evidence.mean() / _CORE_NATS) ** 6)
        if abs(np.log(factor)) < _FITTING:
            return profile, explored
        self.supply.zoom(factor)
        if self.fixed_reach_px or geometry.reach_px > USUAL_REACH_PX:
            geometry = Geometry(
                min(geometry.reach_px / factor, DIAMETER_PX if self.fixed_reach_px else _WIDEST_REACH_PX)
            )
        sample = self._sample(wanted, geometry, self.cpu)
        profile, explored = (Rounds(sample, zoomed(x.mixture, factor), x.rng, x.volume) for x in (profile, explored))
        for rounds, is_exploring in ((profile, False), (explored, True)):
            rounds.match(Round(_PROFILE_WINDOWS, exploring=is_exploring))
            for _ in range(3):  # the volume follows in a few steps each time
                rounds.renew(exploring=is_exploring)
        return profile, explored

    def _refine(self, explored: Rounds, profile: Mixture, wanted: int, *, is_bright: bool) -> Rounds:
        """With twice the views and all the detail, on ever more windows."""
        assert explored.volume is not None
        volume, sums, old = explored.volume.seen_by(projector(_VIEWS, BAND_LIMIT)), explored.sums, explored.sample
        round_part = common_profile(sums.white - sums.gains * explored.volume.templates(), sums.gains)
        mixture = Mixture.even(volume.templates() + round_part, explored.mixture.prior, explored.mixture.empty_share)
        faint = None if is_bright else replace(profile, templates=profile.templates / 2)
        breadth, rounds = NARROW if is_bright else WIDE, Rounds(old, mixture, explored.rng, volume)
        for share in (1,) if is_bright else (0.25, 0.5, 1):
            rounds.match(Round(max(USUAL_WINDOWS, int(share * old.size)), breadth), faint)
            keep_centred(rounds)

        def last_round(sample: Sample) -> Rounds:
            last = replace(rounds, sample=sample, folds=list(rounds.folds), rng=np.random.default_rng(_SEED))
            last.match(Round(sample.size, breadth, is_last=True), faint)
            return last

        on_a_gpu = self.on_a_gpu(lambda gpu: last_round(self._sample(wanted, old.geometry, gpu, old.whitening)))
        return on_a_gpu or last_round(old)

    def _explore(self, profile: Rounds) -> tuple[Explorer, int]:
        """The best attempt at a volume, and how many windows particles this faint would use."""
        start, sample = starting_point(profile), profile.sample
        best = Explorer(sample, start, profile.rng).run_until(_TELLING_ROUNDS)
        wanted = int(np.clip(best.need**2 * _PROFILE_WINDOWS, USUAL_WINDOWS, MOST_WINDOWS))
        if wanted > USUAL_WINDOWS:
            best.rounds.sample = sample = self._sample(wanted, sample.geometry, self.cpu, sample.whitening)
        if best.run_until(_BRIGHT_ROUNDS).need > 1:
            best.run_until(_ROUNDS)
            # One attempt in five stays stuck. A second is cheap while the rounds are small.
            if best.windows <= _RETRIED_WINDOWS <= sample.size:
                second = Explorer(sample, start, profile.rng).run_until(_ROUNDS)
                best = max(best, second, key=lambda explorer: explorer.nats)
        return best, wanted


def _finish(profile: Rounds) -> None:
    profile.match(Round(USUAL_WINDOWS, WIDE, is_last=True))
    profile.renew()


def _lesson(rounds: Rounds, model: Model, wanted: int) -> Lesson | None:
    nats, error = rounds.evidence.mean(), rounds.evidence.std() / np.sqrt(len(rounds.evidence))
    return Lesson(model, diameter_px(model.mixture), wanted, _is_dim(rounds)) if nats > _SURE * error else None


def _is_dim(rounds: Rounds) -> bool:
    is_partial = rounds.mixture.symmetric and rounds.mixture.misfit > _CLEARLY_BETTER  # the particle is not round
    return is_partial or bool(rounds.evidence.mean() < max(_DIM_NATS, _DIM_TOTAL_NATS / rounds.sample.size))


def _is_better(views: Rounds, profile: Rounds, factor: float = _CLEARLY_BETTER) -> bool:
    if views.evidence.mean() > factor * profile.evidence.mean():
        return True
    # A bright, round specimen rules the evidence, even where its profile overlooks another.
    return not (_is_dim(profile) or _is_dim(views)) and overlooks_particles(profile)
