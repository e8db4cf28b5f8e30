"""From a bounded sample of the picks to a fit: look, choose a working grid, and learn a model on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from relion_racer.centring.learning.ab_initio import USUAL_WINDOWS
from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.sample import DeviceContext
from relion_racer.centring.learning.schedule import Trainer
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.engine.centrer import SCM_DIAMETER_PX
from relion_racer.engine.first_look import Look, look_at, why_no_signal
from relion_racer.engine.fit import Fit
from relion_racer.engine.sampling import MOST_GROWTH, SAMPLED_IMAGES, Supply, choose_sample
from relion_racer.engine.scale import coordinate_scale, scale_of_a_corner
from relion_racer.engine.settings import Settings
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage

FEWEST_PARTICLES = 20
"""Five to a fold."""
TELLING_PARTICLES = 100
"""With fewer, real particles may not stand out from chance."""
ENOUGH_PARTICLES = 2000
"""A model of high-SNR particles that rests on so many is final."""
SURVEY_WINDOWS = 1024
"""Enough for the faintest particles that can be centred to stand out from chance."""
_LEARNING_BATCH_WINDOWS = 64  # even the smallest fold gives two threads work
_ROOM = 1.1  # around the first look's diameter


def train(images: Sequence[PickedImage], settings: Settings, team: Team) -> Fit:
    """Make sure that there are particles, measure them, and learn a model unless the method is scm."""
    parts = list(choose_sample(images, SURVEY_WINDOWS).values())
    look = look_at(parts, team, settings.diameter_angst)
    if not look.contrast and sum(map(len, images)) > 2 * SURVEY_WINDOWS:  # few of the images may hold particles
        parts = list(choose_sample(images, MOST_GROWTH * SURVEY_WINDOWS, MOST_GROWTH * SAMPLED_IMAGES).values())
        look = look_at(parts, team, settings.diameter_angst)
    picks = sum(map(len, parts))
    is_stack = bool(images) and images[0].indices is not None
    usual_contrast = 1 if is_stack else -1  # Extract inverts dark particles
    contrast = {"white": 1, "dark": -1}.get(settings.contrast, look.contrast or usual_contrast)
    given_angst, digests = settings.diameter_angst or 0.0, tuple(image.digest for image in images)
    nothing = Fit(
        settings, "too few", picks, contrast, look.contrast, digests, diameter_angst=given_angst, grid_angst=given_angst
    )
    if images and not is_stack and (scale := _lacking_scale(images, look)) != 1:
        return replace(nothing, finding="binned", seen_contrast=0, coordinate_scale=scale)
    if look.contrast and picks >= FEWEST_PARTICLES:
        supply = Supply(images, team, look.disc_angst, look.contrast)
        found = (_for_scm if settings.method == "scm" else _with_a_model)(nothing, supply, look)
        if found is not None:
            return found
    return nothing if picks < TELLING_PARTICLES else replace(nothing, finding=why_no_signal(parts, team))


def _lacking_scale(images: Sequence[PickedImage], look: Look) -> float:
    scale = coordinate_scale(images)
    return scale if scale != 1 or look.contrast else scale_of_a_corner(images)


def _for_scm(fit: Fit, supply: Supply, look: Look) -> Fit:
    diameter_angst = fit.settings.diameter_angst or look.diameter_angst
    supply(SURVEY_WINDOWS, angpix := diameter_angst / SCM_DIAMETER_PX, Geometry().side_px)
    found = replace(_found(fit, supply, SURVEY_WINDOWS), signal_test=supply.signal_tests[angpix])
    return replace(found, diameter_angst=diameter_angst, measured_angst=look.diameter_angst, grid_angst=diameter_angst)


def _with_a_model(fit: Fit, supply: Supply, look: Look) -> Fit | None:
    """The grid follows the data and not the hint, so that a wrong hint changes no shift."""
    settings, team, hint_angst = fit.settings, supply.team, fit.settings.diameter_angst

    def on_a_gpu(work: Callable[[DeviceContext], EM]) -> EM | None:
        return team.try_on_a_gpu(lambda like, batch_windows: work(DeviceContext(like, batch_windows)))

    cpu = DeviceContext(np.zeros(1, np.float32), _LEARNING_BATCH_WINDOWS, team.map_here)
    trainer = Trainer(supply, fit.contrast, cpu, on_a_gpu, settings.max_shift_angst)
    first_angst = settings.fixed_diameter_angst or _ROOM * look.diameter_angst
    assert settings.method != "scm"
    trained = trainer.train(settings.method, first_angst / DIAMETER_PX, keep_size=settings.keep_diameter)
    if trained is None and hint_angst and not settings.keep_diameter and not agree(hint_angst, first_angst):
        trained = trainer.train(settings.method, hint_angst / DIAMETER_PX, keep_size=False)
    if trained is None:
        return None
    measured_angst = trained.diameter_angst
    if trained.model.mixture.symmetric:  # a profile shows only the round core
        measured_angst = max(measured_angst, look.diameter_angst / _ROOM)
    if settings.keep_diameter and not agree(first_angst, look.diameter_angst, roughly=True):
        # A wrong grid hides the size.
        measured_angst = trainer.measure_diameter_angst(_ROOM * look.diameter_angst / DIAMETER_PX)
    holds = hint_angst and (settings.keep_diameter or agree(hint_angst, measured_angst))
    enough = ENOUGH_PARTICLES if trained.wanted_windows == USUAL_WINDOWS else trained.wanted_windows
    return replace(
        _found(fit, supply, enough),
        model=trained.model,
        maps=trained.maps,
        diameter_angst=hint_angst if hint_angst and holds else measured_angst,
        measured_angst=measured_angst,
        grid_angst=trained.angpix * DIAMETER_PX,
        signal_test=supply.signal_tests[trained.angpix],
    )


def agree(length: float, measured: float, *, roughly: bool = False) -> bool:
    """Whether a given diameter is as good as the measured one or, `roughly`, not clearly wrong."""
    return bool(abs(np.log(length / measured)) <= np.log(1.4 if roughly else 1.25))


def _found(fit: Fit, supply: Supply, enough: int) -> Fit:
    is_final = sum(map(len, supply.images)) >= enough
    digests = tuple(supply.used) if is_final else fit.digests
    return replace(fit, finding="particles", picks=sum(supply.used.values()), digests=digests, is_final=is_final)
