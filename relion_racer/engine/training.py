"""From a bounded sample of the picks to a fit: look, choose a working grid, and learn a model on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.sample import DeviceContext
from relion_racer.centring.learning.schedule import USUAL_WINDOWS, Learner, Trained
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.engine.centrer import SCM_DIAMETER_PX
from relion_racer.engine.first_look import Look, binning_of, look_at, why_no_signal
from relion_racer.engine.fit import Fit
from relion_racer.engine.sampling import Supply, choose_sample
from relion_racer.engine.settings import Settings
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage

FEWEST_PARTICLES = 20
TELLING_PARTICLES = 100
"""With fewer, real particles may not stand out from chance."""
ENOUGH_PARTICLES = 2000
"""A model of high-SNR particles that rests on so many is final."""
SURVEY_WINDOWS = 1024
_LEARNING_BATCH_WINDOWS = 64  # even the smallest fold gives two threads work
_CORE_TO_WHOLE = 1.6
_ROOM = 1.1  # around the first look's diameter


def train(images: Sequence[PickedImage], settings: Settings, team: Team) -> Fit:
    """Make sure that there are particles, measure them, and learn a model unless the method is scm."""
    parts = [part for _, part in choose_sample(images, SURVEY_WINDOWS)]
    look, picks = look_at(parts, team, settings.diameter_angst), sum(map(len, parts))
    usual_contrast = 1 if images and images[0].indices is not None else -1  # Extract inverts dark particles
    contrast = {"white": 1, "dark": -1}.get(settings.contrast, look.contrast or usual_contrast)
    given_angst, digests = settings.diameter_angst or 0.0, tuple(image.digest for image in images)
    nothing = Fit(
        settings, "too few", picks, contrast, look.contrast, digests, diameter_angst=given_angst, grid_angst=given_angst
    )
    if (scale := binning_of(images, parts, team, look)) != 1:
        return replace(nothing, finding="binned", seen_contrast=0, coordinate_scale=scale)
    if look.contrast and picks >= FEWEST_PARTICLES:
        found = (_for_scm if settings.method == "scm" else _with_a_model)(nothing, images, look, team)
        if found is not None:
            return found
    return nothing if picks < TELLING_PARTICLES else replace(nothing, finding=why_no_signal(parts, team))


def _for_scm(fit: Fit, images: Sequence[PickedImage], look: Look, team: Team) -> Fit:
    diameter_angst = fit.settings.diameter_angst or look.diameter_angst
    supply = Supply(images, team, diameter_angst / SCM_DIAMETER_PX, look.disc_angst, look.contrast)
    supply(SURVEY_WINDOWS, Geometry().side_px)
    return replace(_found(fit, supply, SURVEY_WINDOWS, diameter_angst, look.diameter_angst), grid_angst=diameter_angst)


def _with_a_model(fit: Fit, images: Sequence[PickedImage], look: Look, team: Team) -> Fit | None:
    """The grid follows the data and not the hint, so that a wrong hint changes no shift."""
    settings, hint_angst = fit.settings, fit.settings.diameter_angst

    def on_grid(grid_angst: float) -> tuple[Supply, Trained | None]:
        supply = Supply(images, team, grid_angst / DIAMETER_PX, look.disc_angst, look.contrast)
        return supply, _trained(supply, fit, team)

    supply, trained = on_grid(settings.fixed_diameter_angst or _ROOM * look.diameter_angst)
    if trained is None and hint_angst and not settings.keep_diameter:
        supply, trained = on_grid(hint_angst)
    if trained is None:
        return None
    measured_angst = trained.diameter_px * supply.angpix
    if trained.is_low_snr:
        measured_angst = max(measured_angst, look.diameter_angst / _ROOM)
    if settings.keep_diameter and not agree(trained.diameter_px, look.diameter_angst / supply.angpix, roughly=True):
        measured_angst = look.diameter_angst  # on a wrong grid the averages cannot show it
    # At low SNR references show only the core, so a somewhat larger hint may well be nearer the truth.
    is_beyond_the_core = trained.is_low_snr and 1 < (hint_angst or 0) / measured_angst < _CORE_TO_WHOLE
    holds = hint_angst and (settings.keep_diameter or agree(hint_angst, measured_angst) or is_beyond_the_core)
    enough = ENOUGH_PARTICLES if trained.wanted_windows == USUAL_WINDOWS else trained.wanted_windows
    found = _found(fit, supply, enough, hint_angst if hint_angst and holds else measured_angst, measured_angst)
    return replace(found, model=trained.model)


def agree(length: float, measured: float, *, roughly: bool = False) -> bool:
    """Whether a given diameter is as good as the measured one or, `roughly`, not clearly wrong."""
    return bool(abs(np.log(length / measured)) <= np.log(1.4 if roughly else 1.25))


def _trained(supply: Supply, fit: Fit, team: Team) -> Trained | None:
    def on_a_gpu(work: Callable[[DeviceContext], EM]) -> EM | None:
        return team.try_on_a_gpu(lambda like, batch_windows: work(DeviceContext(like, batch_windows)))

    settings, cpu = fit.settings, DeviceContext(np.zeros(1, np.float32), _LEARNING_BATCH_WINDOWS, team.map_here)
    offset_range_px = settings.max_shift_angst and min(settings.max_shift_angst / supply.angpix, DIAMETER_PX)
    assert settings.method != "scm"
    return Learner(supply, fit.contrast, cpu, on_a_gpu, offset_range_px, not settings.keep_diameter).learn(
        settings.method
    )


def _found(fit: Fit, supply: Supply, enough: int, diameter_angst: float, measured_angst: float) -> Fit:
    picks = sum(supply.used.values())
    is_final = sum(map(len, supply.images)) >= enough
    return replace(
        fit,
        finding="particles",
        picks=picks,
        digests=tuple(supply.used) if is_final else fit.digests,
        is_final=is_final,
        diameter_angst=diameter_angst,
        measured_angst=measured_angst,
        grid_angst=supply.angpix * DIAMETER_PX,
        signal_test=supply.signal_test,
    )
