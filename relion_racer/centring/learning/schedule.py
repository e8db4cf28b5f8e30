"""Train a model on windows: find the size, refine the volume, and choose among the models (model.md, section 4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from relion_racer.centring.learning.ab_initio import USUAL_WINDOWS, Initial, fit_profile, fit_volume, refine
from relion_racer.centring.learning.calibration import calibrated, way_back
from relion_racer.centring.learning.em import EM, Iteration, is_better
from relion_racer.centring.learning.priors import offset_range_px, stands_out
from relion_racer.centring.learning.sample import FEW_WINDOWS, DeviceContext, Sample
from relion_racer.centring.learning.sizing.extent import diameter_px, zoomed
from relion_racer.centring.learning.specimens import overlooks_particles, two_specimens
from relion_racer.centring.matching.geometry import DIAMETER_PX, USUAL_OFFSET_RANGE_PX, Geometry
from relion_racer.centring.matching.model import Model, joined
from relion_racer.centring.matching.posterior import SURE_LLR, WIDE
from relion_racer.centring.matching.whitening import shows_no_frost
from relion_racer.initial_model import InitialModel
from relion_racer.windows import Cut

LearnedMethod = Literal["auto", "classes", "profile"]

MOST_WINDOWS = 16384
"""However faint the particles are. It keeps the memory under a gigabyte."""
_SIZE_STEP, _SIZES = 1.35, 6
"""A volume serves sizes within about a sixth of its own. The steps lead from one lobe to 4.5 times as much."""
_SEARCH_RANGE_PX = 0.49 * DIAMETER_PX  # a pick may lie anywhere on its particle
_WIDEST_RANGE_PX = 0.7 * DIAMETER_PX  # a farther pick is nearer to a neighbour
_WHOLE_EXTENTS = (1.04, 0.9)
"""Of the grid's diameter, within which a particle is whole. A blob picker's may be a lobe, and needs a clear gap."""
_ROOM_AT_LOW_SNR = 1.1  # faint references show only the particle's core
_LOBE_PX2 = 4.0  # a profile errs by about this much, and so improves only picks that err more
_BLOB_PICKS = 0.3  # the share on peaks: among crowded particles, other picks reach 0.2
_NOISE_PEAK_LLR = 3.0
"""A blob picker finds peaks of about 2.5 σ in ice, and z²/2 is their LLR."""


class Trained(NamedTuple):
    """A model, and the grid that it works on."""

    model: Model
    angpix: float
    diameter_angst: float
    wanted_windows: int
    """How many would have helped."""
    maps: tuple[InitialModel, ...]
    """One for each volume."""


@dataclass
class Trainer:
    """Trains on what `supply(count, angpix, side_px)` cuts. A count must give the same picks on every grid."""

    supply: Callable[[int, float, int], Cut]
    contrast: int
    cpu: DeviceContext
    """For all iterations but the last. They magnify rounding errors, so the result would depend on the device."""
    on_a_gpu: Callable[[Callable[[DeviceContext], EM]], EM | None] = lambda _: None
    """Tries the last and largest iteration there."""
    max_shift_angst: float | None = None

    def train(self, method: LearnedMethod, angpix: float, *, keep_size: bool) -> Trained | None:
        """Starting on this grid. None if nothing shows that the picks hold particles."""
        wanted = USUAL_WINDOWS
        if method == "profile":
            chosen = [self._profile_alone(angpix)]
        else:
            initial, angpix, factor = self._find_size(angpix, keep_size)
            wanted = int(np.clip(2 * FEW_WINDOWS * initial.shortfall**2, USUAL_WINDOWS, MOST_WINDOWS))
            angpix, initial = angpix * factor, self._regridded(initial, wanted, angpix * factor, factor)
            extent = diameter_px((views := refine(initial)).mixture) / DIAMETER_PX
            if extent > _WHOLE_EXTENTS[0] and wanted == USUAL_WINDOWS and not keep_size:  # the detail shows thin ends
                angpix, had_frost = angpix * extent, views.sample.left_out > 0
                initial = fit_volume(self._sample(wanted, angpix, _range_px(views, extent), may_hold_frost=had_frost))
                views = refine(initial)
            views = self._last_iteration(views, initial)
            chosen = two_specimens(initial.em, views) or [views]
            if len(chosen) == 1 and (profile := self._rival_profile(views)):
                chosen = chosen if method == "classes" and _shows_particles(profile) else [profile]
        if not _shows_particles(chosen[0]):
            return None
        models, maps = zip(*map(calibrated, chosen), strict=True)
        model, maps = joined(models, [em.sample.size for em in chosen]), tuple(filter(None, maps))
        return Trained(model, angpix, diameter_px(model.mixture) * angpix, wanted, maps)

    def _sample(self, count: int, angpix: float, range_px: float, *, may_hold_frost: bool = True) -> Sample:
        geometry = Geometry(min(self.max_shift_angst / angpix, DIAMETER_PX) if self.max_shift_angst else range_px)
        windows = (cut := self.supply(count, angpix, geometry.side_px)).windows
        is_clean = shows_no_frost(windows, geometry, self.cpu.map) if may_hold_frost else np.ones(windows.size, bool)
        return Sample(cut, np.flatnonzero(is_clean), self.contrast, geometry, self.cpu)

    def measure_diameter_angst(self, angpix: float) -> float:
        """By the search for the size alone, starting on this grid."""
        initial, angpix, _ = self._find_size(angpix, keep_size=False)
        return diameter_px(initial.em.mixture) * angpix

    def _find_size(self, angpix: float, keep_size: bool) -> tuple[Initial, float, float]:
        """The volume of a size that no step improves on, its pixel size, and the factor that fits it best.

        Each size starts afresh. A volume that was grown from one lobe would stay centred on that lobe.
        """
        best = fit_volume(self._sample(USUAL_WINDOWS, angpix, _SEARCH_RANGE_PX))
        extent = _extent(best.em)
        step = _SIZE_STEP if extent * _SIZE_STEP > 1 else 1 / _SIZE_STEP
        for _ in range(0 if keep_size else _SIZES - 1):
            is_whole = best.shortfall <= 1 and extent < np.interp(best.em.sample.on_peaks, [0, 1], _WHOLE_EXTENTS)
            if is_whole if step > 1 else extent > step:
                break
            rival = fit_volume(self._sample(USUAL_WINDOWS, step * angpix, _SEARCH_RANGE_PX))
            rival_extent = _extent(rival.em)
            # A larger grid that shows no larger particle gained by chance, and the next would take in a neighbour.
            if not is_better(rival.em, best.em) or (step > 1 and step * rival_extent < 1):
                if rival_extent < 1:  # it shows the ends that the mask cut, and no neighbour
                    extent = max(extent, step * rival_extent)
                break
            best, angpix, extent = rival, step * angpix, rival_extent
        room = np.interp(best.shortfall, [1.5, 3], [1, _ROOM_AT_LOW_SNR])
        return best, angpix, 1.0 if keep_size else max(float(room * extent), _SIZE_STEP**-0.5)

    def _regridded(self, initial: Initial, count: int, angpix: float, factor: float) -> Initial:
        """On a grid whose pixel is `factor` times as large, with an offset range that holds the picks."""
        old = initial.em
        # If the volume was learned from every window, a bright specimen must not now pass for frost on a faint one.
        sample = self._sample(count, angpix, _range_px(old, factor), may_hold_frost=old.sample.left_out > 0)
        em = EM(sample, zoomed(old.mixture, factor), old.rng, old.volume)
        em = em.iterated(Iteration(2 * FEW_WINDOWS, annealing=True))
        return initial._replace(em=em.maximised(annealing=True, steps=3))

    def _last_iteration(self, em: EM, initial: Initial) -> EM:
        def run(sample: Sample) -> EM:
            last = replace(em, sample=sample, rng=np.random.default_rng(0))
            return replace(last.iterated(Iteration(sample.size, initial.breadth, is_last=True)), sample=em.sample)

        return self.on_a_gpu(lambda gpu: run(em.sample.part(slice(None), gpu))) or run(em.sample)

    def _profile_alone(self, angpix: float) -> EM:
        range_px = _range_px(fit_profile(self._sample(USUAL_WINDOWS, angpix, _SEARCH_RANGE_PX)))
        profile = _finished(fit_profile(self._sample(USUAL_WINDOWS, angpix, range_px)))
        # If its shifts lead to a lobe, only a volume can tell good picks from poor ones.
        if way_back(profile.facing) > 1 / 4:
            views = fit_volume(profile.sample).em
            if views.llr.mean() > SURE_LLR / 2 and views.mixture.prior.typical_variance_px2 > _LOBE_PX2:
                excess_px2 = profile.mixture.prior.typical_variance_px2 - views.mixture.prior.typical_variance_px2
                mixture = replace(profile.mixture, prior=views.mixture.prior)
                return replace(profile, mixture=mixture, lobe_error_px2=max(0.0, excess_px2), facing=())
        return profile

    @staticmethod
    def _rival_profile(views: EM) -> EM | None:
        """The profile, unless the volume predicts left-out windows better."""
        profile = fit_profile(views.sample)
        if views.llr.mean() > 2 * profile.llr.mean():  # its last iteration could not close such a gap
            return None
        profile = _finished(profile)
        return None if is_better(views, profile) or overlooks_particles(profile) else profile


def _extent(em: EM) -> float:
    """The particle's diameter over the grid's. What the references overlook may fill the grid."""
    return max(diameter_px(em.mixture) / DIAMETER_PX, float(overlooks_particles(em)))


def _finished(profile: EM) -> EM:
    return profile.iterated(Iteration(2 * FEW_WINDOWS, WIDE)).iterated(
        Iteration(profile.sample.size, WIDE, is_last=True)
    )


def _range_px(em: EM, factor: float = 1.0) -> float:
    needed_px = offset_range_px(em.mixture.prior, em.sample.geometry) / factor
    return float(np.clip(needed_px, USUAL_OFFSET_RANGE_PX, _WIDEST_RANGE_PX))


def _shows_particles(em: EM) -> bool:
    """Ice must explain the windows worse. For a blob picker's picks, so must the blobs that it finds in ice."""
    is_a_mere_blob = em.volume is None and em.sample.on_peaks > _BLOB_PICKS
    return stands_out(em.llr - _NOISE_PEAK_LLR * is_a_mere_blob)
