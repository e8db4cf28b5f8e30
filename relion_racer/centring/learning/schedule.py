"""Train a model on windows: find the size, refine the volume, choose among the models, and check the choice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from relion_racer.centring.grid.geometry import DIAMETER_PX, USUAL_OFFSET_RANGE_PX, WHOLE_PARTICLE, Geometry
from relion_racer.centring.learning.ab_initio import (
    RUNG_WINDOWS,
    USUAL_WINDOWS,
    Initial,
    annealed_further,
    fit_profile,
    fit_volume,
    refine,
)
from relion_racer.centring.learning.calibration import calibrated, shape_llr
from relion_racer.centring.learning.checks import check
from relion_racer.centring.learning.em import EM, Iteration, is_better
from relion_racer.centring.learning.picker import peak_llr
from relion_racer.centring.learning.sample import FEW_WINDOWS, DeviceContext, Sample
from relion_racer.centring.learning.sizing.extent import diameter_px, zoomed
from relion_racer.centring.learning.sizing.ladder import Rung
from relion_racer.centring.learning.specimens import overlooks_particles, two_specimens
from relion_racer.centring.learning.steps.priors import offset_range_px, stands_out
from relion_racer.centring.model import Model, joined
from relion_racer.centring.noise.whitening import FEWEST_CLEAN, shows_no_frost
from relion_racer.centring.search.posterior import SURE_LLR, WIDE
from relion_racer.checks import Checks
from relion_racer.initial_model import InitialModel
from relion_racer.windows import Cut

LearnedMethod = Literal["auto", "classes", "profile"]
Failure = Literal["no signal", "impossible"]

MOST_WINDOWS = 16384
"""However faint the particles are. It keeps the memory under a gigabyte."""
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
    cpu: DeviceContext
    """For all iterations but the last. They magnify rounding errors, so the result would depend on the device."""
    on_a_gpu: Callable[[Callable[[DeviceContext], EM]], EM | None] = lambda _: None
    """Tries the last and largest iteration there."""
    least_range_angst: float = 0.0

    def rung(self, size_angst: float, rival: Rung | None = None) -> Rung:
        """A first model for particles of this size, and its checks."""
        sample = self.sample(RUNG_WINDOWS, size_angst, WHOLE_PARTICLE)
        if self.method == "profile":  # rungs are compared on every window
            initial = Initial(fit_profile(sample).iterated(Iteration(sample.size, WIDE)).maximised(), 1.0)
        else:
            initial = fit_volume(sample, rival.initial.shortfall if rival else np.inf)
        extent = diameter_px(initial.em.mixture) / DIAMETER_PX
        return Rung(size_angst, initial, check(initial.em), extent, overlooks_particles(initial.em))

    def train(self, rung: Rung, size_angst: float) -> Trained | Failure:
        """Refine a rung on the grid for this size, or on its own grid if that turns out clearly better."""
        wanted = int(np.clip(2 * FEW_WINDOWS * rung.initial.shortfall**2, USUAL_WINDOWS, MOST_WINDOWS))
        chosen, profile = self._refined(self._regridded(rung, wanted, size_angst))
        checks = check(chosen[0])
        if rung.checks.clearly_beat(checks) and size_angst > rung.size_angst:
            return self.train(rung, rung.size_angst)
        return finished(chosen, checks, size_angst, wanted, profile)

    def sample(self, count: int, size_angst: float, geometry: Geometry, *, may_hold_frost: bool = True) -> Sample:
        """Without frost, and without repeats: a window's copy in another fold would not be held out."""
        cut = self.supply(count, size_angst / DIAMETER_PX, geometry.side_px)
        numbers = np.sort(np.unique(np.nansum(cut.windows.pixels, axis=(1, 2), dtype=float), return_index=True)[1])
        places_px = np.where(np.isnan(cut.places_px), np.arange(cut.windows.size)[:, None], cut.places_px)
        numbers = numbers[np.sort(np.unique(places_px[numbers], axis=0, return_index=True)[1])]
        numbers = numbers if len(numbers) >= FEWEST_CLEAN else np.arange(cut.windows.size)
        if may_hold_frost:
            numbers = numbers[shows_no_frost(cut.windows, numbers, geometry, self.cpu.map)]
        return Sample(cut, numbers, self.contrast, geometry, self.cpu)

    def geometry(self, em: EM, factor: float, size_angst: float) -> Geometry:
        """With an offset range that holds its picks, on a grid whose pixel is `factor` times as large."""
        needed_px = offset_range_px(em.mixture.prior, em.sample.geometry) / factor
        least_px = min(self.least_range_angst / size_angst, 1) * DIAMETER_PX
        return Geometry(max(least_px, float(np.clip(needed_px, USUAL_OFFSET_RANGE_PX, _WIDEST_RANGE_PX))))

    def last_iteration(self, initial: Initial) -> EM:
        """On all its windows."""

        def run(sample: Sample) -> EM:
            last = replace(initial.em, sample=sample, rng=np.random.default_rng(0))
            return replace(last.iterated(Iteration(sample.size, initial.breadth, is_last=True)), sample=own)

        own = initial.em.sample
        return self.on_a_gpu(lambda gpu: run(own.part(slice(None), gpu))) or run(own)

    def _regridded(self, rung: Rung, count: int, size_angst: float) -> Initial:
        old, factor = rung.initial.em, size_angst / rung.size_angst
        # If the rung was learned from every window, a bright specimen must not now pass for frost on a faint one.
        had_frost = old.sample.left_out > 0
        sample = self.sample(count, size_angst, self.geometry(old, factor, size_angst), may_hold_frost=had_frost)
        if old.volume is None:
            return rung.initial._replace(em=fit_profile(sample))
        em = EM(sample, zoomed(old.mixture, factor), old.rng, old.volume)
        em = em.iterated(Iteration(2 * FEW_WINDOWS, annealing=True))
        return annealed_further(rung.initial._replace(em=em.maximised(annealing=True, steps=3)))

    def _refined(self, initial: Initial) -> tuple[list[EM], EM | None]:
        """A profile, a volume, or one for each of two specimens; and the profile that `calibrated` takes."""
        if initial.em.volume is None:
            return [profile := _last_profile(initial.em)], profile
        views = self.last_iteration(initial._replace(em=refine(initial)))
        if pair := two_specimens(initial.em, views):
            return pair, None
        profile = fit_profile(views.sample)
        if shape_llr(views) > max(2 * profile.llr.mean(), SURE_LLR / 2):  # its last iterations could not close that gap
            return [views], None
        profile = _last_profile(profile)
        is_asked_for = self.method == "classes" and shows_particles(profile, has_a_shape=False)
        is_round = not (is_asked_for or is_better(views, profile) or overlooks_particles(profile))
        return ([profile], None) if is_round else ([views], profile)


def finished(
    chosen: list[EM], checks: Checks, size_angst: float, wanted_windows: int, profile: EM | None = None
) -> Trained | Failure:
    """The model of these specimens, unless it shows no particles or none that are possible."""
    if not shows_particles(chosen[0], has_a_shape=checks.is_sure or (checks.passes and chosen[0].volume is not None)):
        return "no signal"
    if not checks.is_possible:
        return "impossible"
    models, maps = zip(*(calibrated(em, profile) for em in chosen), strict=True)
    model, angpix = joined(models, [em.sample.size for em in chosen]), size_angst / DIAMETER_PX
    return Trained(
        model, angpix, diameter_px(model.mixture) * angpix, wanted_windows, tuple(filter(None, maps)), checks
    )


def _last_profile(profile: EM) -> EM:
    profile = profile.iterated(Iteration(2 * FEW_WINDOWS, WIDE))
    return profile.iterated(Iteration(profile.sample.size, WIDE, is_last=True))


def shows_particles(em: EM, *, has_a_shape: bool) -> bool:
    """Ice must explain the windows worse. For a blob picker's picks, so must the blobs that it finds in ice."""
    return stands_out(em.llr - (0 if has_a_shape else peak_llr(em.sample.on_peaks)))
