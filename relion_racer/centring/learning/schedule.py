"""Learn a model from windows: first a radial profile, then a volume and its views. Effort goes where it is needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from relion_racer.centring.learning.ab_initio import AbInitio, keep_centred, starting_point
from relion_racer.centring.learning.averages import common_profile
from relion_racer.centring.learning.em import EM, Iteration
from relion_racer.centring.learning.projection import projector
from relion_racer.centring.learning.sample import DeviceContext, Sample
from relion_racer.centring.learning.shifts import median_shift_px
from relion_racer.centring.learning.shrinkage import FEW_UNFITTED, follows_a_lobe, model_of_profile, model_of_views
from relion_racer.centring.learning.sizing.extent import diameter_px, zoomed
from relion_racer.centring.learning.specimens import (
    Specimen,
    may_be_mixed,
    model_of_specimens,
    overlooks_particles,
    tell_apart,
)
from relion_racer.centring.matching.geometry import BAND_LIMIT, DIAMETER_PX, USUAL_OFFSET_RANGE_PX, Geometry
from relion_racer.centring.matching.model import Mixture, Model, PickPrior
from relion_racer.centring.matching.search import NARROW, WIDE
from relion_racer.centring.matching.whitening import Whitening, measure_whitening
from relion_racer.windows import Windows

LearnedMethod = Literal["auto", "classes", "profile"]

USUAL_WINDOWS = 2560
MOST_WINDOWS = 16384
_SPECTRUM_WINDOWS = 512
_PROFILE_WINDOWS = 1024
_TELLING_ITERATIONS, _HIGH_SNR_ITERATIONS, _ITERATIONS = 6, 12, 24
_RETRIED_WINDOWS = 1536
_VIEWS = 48
_RANGE_OVER_MEDIAN = 2.3  # holds 97% of Gaussian errors
_WIDEST_OFFSET_RANGE_PX = 0.7 * DIAMETER_PX
_FITTING = 0.05
_CORE_LLR, _ROOM_AROUND_A_CORE = 1.8, 0.4
"""With less LLR, the first volume shows only the particle's core, and the grid must leave room for the rest."""
_LOW_SNR_LLR, _LOW_SNR_TOTAL_LLR = 1.0, 1000.0
_PARTING_LLR = 5.0
"""Fainter particles need the whole sample for one volume."""
_SURE = 3.0  # standard errors
_CLEARLY_BETTER = 1.2
_SEED = 0


class Trained(NamedTuple):
    """The model that was trained on the sample."""

    model: Model
    diameter_px: float
    wanted_windows: int
    """How many would have helped."""
    is_low_snr: bool
    """The references show only the particle's dense core."""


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
    cpu: DeviceContext
    """For all iterations but the last. They magnify rounding errors, so the result would depend on the device."""
    on_a_gpu: Callable[[Callable[[DeviceContext], EM]], EM | None] = lambda _: None
    """Tries the last and largest iteration there."""
    fixed_offset_range_px: float | None = None
    may_zoom: bool = True
    only: Sample | None = None
    """If given, no other windows are asked for."""

    def learn(self, method: LearnedMethod) -> Trained | None:
        """None if no reference explains single windows better than ice does."""
        profile = self._learn_profile()
        if method == "profile":
            return self._profile_alone(profile)
        attempt, wanted = self._ab_initio(profile)
        initial = attempt.settle()
        if self.may_zoom and _is_better(initial, profile) and not _is_low_snr(initial):
            profile, initial = self._on_a_fitting_grid(profile, initial, wanted)
        views = self._refine(initial, profile.mixture, wanted, is_high_snr=attempt.need <= 1)
        llr = float(views.llr.mean())
        if llr > _PARTING_LLR and may_be_mixed(views) and (pair := tell_apart(initial, llr, self._one_of_two)):
            return _trained(views, model_of_specimens(pair), wanted)
        # The profile's last iteration is spared where it can neither win nor have a weight.
        if views.faint_prior > FEW_UNFITTED or not _is_better(views, profile, _CLEARLY_BETTER**4):
            _finish(profile)
        # A round particle fits every view alike. One profile then finds it more precisely, and sooner.
        if _is_better(views, profile):
            return _trained(views, model_of_views(views, profile.mixture), wanted)
        if method == "classes":
            return _trained(views, model_of_views(views, profile.mixture, is_round=not _is_low_snr(profile)), wanted)
        return _trained(profile, model_of_profile(profile), wanted)

    def _profile_alone(self, profile: EM) -> Trained | None:
        """No views are learned, unless it takes them to tell good picks from picks on one lobe of the particle."""
        _finish(profile)
        if not follows_a_lobe(profile):
            return _trained(profile, model_of_profile(profile), USUAL_WINDOWS)
        views, wanted = self._views_on_this_grid(profile)
        knows_better = _is_better(views, profile) and not _is_low_snr(views)
        return _trained(profile, model_of_profile(profile, views.cautious_prior if knows_better else None), wanted)

    def _one_of_two(self, part: Sample) -> Specimen:
        alone = Learner(
            self.supply, self.contrast, self.cpu, fixed_offset_range_px=part.geometry.offset_range_px, only=part
        )
        profile = alone._learn_profile()
        return Specimen(alone._views_on_this_grid(profile)[0], profile.mixture)

    def _views_on_this_grid(self, profile: EM) -> tuple[EM, int]:
        attempt, wanted = self._ab_initio(profile)
        return self._refine(attempt.settle(), profile.mixture, wanted, is_high_snr=attempt.need <= 1), wanted

    def _sample(
        self, count: int, geometry: Geometry, context: DeviceContext, whitening: Whitening | None = None
    ) -> Sample:
        if self.only:
            return self.only
        windows = self.supply(count, geometry.side_px)
        some = windows.take(slice(0, None, -(-windows.size // _SPECTRUM_WINDOWS)))
        return Sample(windows, whitening or measure_whitening(some, self.contrast, geometry), geometry, context)

    def _learn_profile(self) -> EM:
        """Start from the rotational average at the picks, and widen the offset range until it holds the shifts."""
        geometry = Geometry(self.fixed_offset_range_px or USUAL_OFFSET_RANGE_PX)
        while True:
            sample = self._sample(USUAL_WINDOWS, geometry, self.cpu)
            first = Mixture.even(sample.mean_profile(), PickPrior.broad(), 0.1)
            em = EM(sample, first, np.random.default_rng(_SEED))
            em.e_step(Iteration(_PROFILE_WINDOWS // 2, annealing=True))
            for _ in range(2):
                em.e_step(Iteration(_PROFILE_WINDOWS, WIDE))
            em.m_step()
            needed_px = _RANGE_OVER_MEDIAN * median_shift_px(em.mixture.prior, geometry)
            if (
                self.fixed_offset_range_px
                or needed_px <= geometry.offset_range_px
                or geometry.offset_range_px >= _WIDEST_OFFSET_RANGE_PX
            ):
                return em
            geometry = Geometry(min(1.4 * needed_px, _WIDEST_OFFSET_RANGE_PX))  # a short offset range hid the longest

    def _on_a_fitting_grid(self, profile: EM, initial: EM, wanted: int) -> tuple[EM, EM]:
        """A wide grid is coarse and takes in neighbours, and a tight one cuts the particle's ends."""
        factor, geometry = diameter_px(initial.mixture) / DIAMETER_PX, profile.sample.geometry
        factor *= 1 + _ROOM_AROUND_A_CORE / (1 + (initial.llr.mean() / _CORE_LLR) ** 6)
        if abs(np.log(factor)) < _FITTING:
            return profile, initial
        self.supply.zoom(factor)
        if self.fixed_offset_range_px or geometry.offset_range_px > USUAL_OFFSET_RANGE_PX:
            geometry = Geometry(
                min(
                    geometry.offset_range_px / factor,
                    DIAMETER_PX if self.fixed_offset_range_px else _WIDEST_OFFSET_RANGE_PX,
                )
            )
        sample = self._sample(wanted, geometry, self.cpu)
        profile, initial = (EM(sample, zoomed(x.mixture, factor), x.rng, x.volume) for x in (profile, initial))
        for em, is_annealing in ((profile, False), (initial, True)):
            em.e_step(Iteration(_PROFILE_WINDOWS, annealing=is_annealing))
            for _ in range(3):  # the volume follows in a few steps each time
                em.m_step(annealing=is_annealing)
        return profile, initial

    def _refine(self, initial: EM, profile: Mixture, wanted: int, *, is_high_snr: bool) -> EM:
        """With twice the views and all the detail, on ever more windows."""
        assert initial.volume is not None
        volume, sums, old = initial.volume.seen_by(projector(_VIEWS, BAND_LIMIT)), initial.sums, initial.sample
        round_part = common_profile(sums.white - sums.ctf2_weights * initial.volume.references(), sums.ctf2_weights)
        mixture = Mixture.even(volume.references() + round_part, initial.mixture.prior, initial.mixture.ice_prior)
        faint = None if is_high_snr else replace(profile, references=profile.references / 2)
        breadth, em = NARROW if is_high_snr else WIDE, EM(old, mixture, initial.rng, volume)
        for share in (1,) if is_high_snr else (0.25, 0.5, 1):
            em.e_step(Iteration(max(USUAL_WINDOWS, int(share * old.size)), breadth), faint)
            keep_centred(em)

        def last_iteration(sample: Sample) -> EM:
            last = replace(em, sample=sample, folds=list(em.folds), rng=np.random.default_rng(_SEED))
            last.e_step(Iteration(sample.size, breadth, is_last=True), faint)
            return last

        on_a_gpu = self.on_a_gpu(lambda gpu: last_iteration(self._sample(wanted, old.geometry, gpu, old.whitening)))
        return on_a_gpu or last_iteration(old)

    def _ab_initio(self, profile: EM) -> tuple[AbInitio, int]:
        """The best attempt at a volume, and how many windows particles this faint would use."""
        start, sample = starting_point(profile), profile.sample
        best = AbInitio(sample, start, profile.rng).run_until(_TELLING_ITERATIONS)
        wanted = int(np.clip(best.need**2 * _PROFILE_WINDOWS, USUAL_WINDOWS, MOST_WINDOWS))
        if wanted > USUAL_WINDOWS:
            best.em.sample = sample = self._sample(wanted, sample.geometry, self.cpu, sample.whitening)
        if best.run_until(_HIGH_SNR_ITERATIONS).need > 1:
            best.run_until(_ITERATIONS)
            # One attempt in five stays stuck. A second is cheap while the iterations are small.
            if best.windows <= _RETRIED_WINDOWS <= sample.size:
                second = AbInitio(sample, start, profile.rng).run_until(_ITERATIONS)
                best = max(best, second, key=lambda attempt: attempt.llr)
        return best, wanted


def _finish(profile: EM) -> None:
    profile.e_step(Iteration(USUAL_WINDOWS, WIDE, is_last=True))
    profile.m_step()


def _trained(em: EM, model: Model, wanted: int) -> Trained | None:
    llr, error = em.llr.mean(), em.llr.std() / np.sqrt(len(em.llr))
    return Trained(model, diameter_px(model.mixture), wanted, _is_low_snr(em)) if llr > _SURE * error else None


def _is_low_snr(em: EM) -> bool:
    is_partial = em.mixture.symmetric and em.mixture.noise_inflation > _CLEARLY_BETTER  # the particle is not round
    return is_partial or bool(em.llr.mean() < max(_LOW_SNR_LLR, _LOW_SNR_TOTAL_LLR / em.sample.size))


def _is_better(views: EM, profile: EM, factor: float = _CLEARLY_BETTER) -> bool:
    if views.llr.mean() > factor * profile.llr.mean():
        return True
    # A high-SNR, round specimen rules the LLR, even where its profile overlooks another.
    return not (_is_low_snr(profile) or _is_low_snr(views)) and overlooks_particles(profile)
