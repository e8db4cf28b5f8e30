"""From a bounded sample of the picks to a fit: look, find the size, and learn a model at that size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import BAND_LIMIT, DIAMETER_PX, WHOLE_PARTICLE, Geometry
from relion_racer.centring.learning.ab_initio import USUAL_WINDOWS
from relion_racer.centring.learning.from_a_map import Rejection, train_with_map
from relion_racer.centring.learning.rungs import AS_GOOD, likeliest_size_angst, search_sizes, settled
from relion_racer.centring.learning.schedule import Trained, Trainer, shows_particles
from relion_racer.centring.maps.reconstruction import SIDE_PX
from relion_racer.engine.centrer import SCM_DIAMETER_PX
from relion_racer.engine.first_look import SURVEY_WINDOWS, Look, first_look
from relion_racer.engine.fit import Finding, Fit, agree
from relion_racer.engine.given_map import GivenMap
from relion_racer.engine.sampling import Supply
from relion_racer.engine.settings import LARGEST_HINT, SMALLEST_DIAMETER_PX, Settings
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage

FEWEST_PARTICLES = 20
"""Five to a fold."""
TELLING_PARTICLES = 100
"""With fewer, real particles may not stand out from chance."""
ENOUGH_PARTICLES = 2000
"""A model of high-SNR particles that rests on so many is final."""
_ROOM = 1.1  # around the first look's diameter


def train(images: Sequence[PickedImage], settings: Settings, team: Team, given: GivenMap | None = None) -> Fit:
    """Make sure that there are particles, and learn a model unless the method is scm: by the given map, if it fits."""
    look, misplaced = first_look(images, team, settings.diameter_angst)
    usual_contrast = images[0].USUAL_CONTRAST if images else -1
    contrast = {"white": 1, "dark": -1}.get(settings.contrast, look.contrast or usual_contrast)
    given_angst, digests = settings.diameter_angst or 0.0, tuple(image.digest for image in images)
    finding: Finding = "too few" if look.picks < TELLING_PARTICLES else "no signal"
    nothing = Fit(settings, finding, look.picks, contrast, look.contrast, digests, False, given_angst, 0.0, given_angst)
    if misplaced.change:
        nothing = replace(nothing, coordinate_scale=misplaced.scale, coordinate_offset_px=misplaced.offset_px)
        return replace(nothing, finding=misplaced.change, seen_contrast=0)
    if look.contrast == -contrast:
        return replace(nothing, finding="other contrast")
    if look.picks < FEWEST_PARTICLES:
        return nothing
    if given is not None:  # a map finds particles that are too few or too faint for the first look
        supply = Supply(images, team, look.disc_angst or given.diameter_angst / 3, contrast)
        if (nothing := _with_a_map(nothing, supply, given)).model:
            return nothing
    if not look.contrast:
        return nothing
    supply = Supply(images, team, look.disc_angst, contrast)
    return (_for_scm if settings.method == "scm" else _with_a_model)(nothing, supply, look)


def _for_scm(fit: Fit, supply: Supply, look: Look) -> Fit:
    diameter_angst = fit.settings.diameter_angst or look.diameter_angst
    supply(SURVEY_WINDOWS, angpix := diameter_angst / SCM_DIAMETER_PX, Geometry().side_px)
    found = replace(_found(fit, supply, SURVEY_WINDOWS), signal_test=supply.signal_tests[angpix])
    return replace(found, diameter_angst=diameter_angst, measured_angst=look.diameter_angst, grid_angst=diameter_angst)


def _with_a_model(fit: Fit, supply: Supply, look: Look) -> Fit:
    """A given diameter is one more rung. If it agrees with the size that the data show, it changes no shift."""
    trainer, given_angst, keep = _trainer(fit, supply), fit.diameter_angst, fit.settings.keep_diameter
    first_angst = float(np.clip(_ROOM * look.diameter_angst, *(limits_angst := _size_limits_angst(supply.images))))
    count = trainer.rung_windows(first_angst)
    chosen = supply.chosen(count, first_angst / DIAMETER_PX, WHOLE_PARTICLE.side_px)
    learn = partial(replace(trainer, supply=chosen).rung, count)
    rungs = search_sizes(partial(supply.team.side_by_side, learn), first_angst, limits_angst)
    shown_angst = likeliest_size_angst(rungs)
    # If the best rung was learned from every window, a bright specimen must not now pass for frost on a faint one.
    best = max(rungs, key=lambda rung: rung.score)
    refine = partial(trainer.refined, may_hold_frost=best.em.sample.held_frost)
    is_tried = given_angst and (keep or not (shown_angst and agree(given_angst, shown_angst)))
    given = learn(given_angst) if is_tried else None
    is_wrong = given is not None and given.score <= AS_GOOD * best.score
    refined = refine(given, given_angst) if given is not None and (keep or not is_wrong) else None
    if shown_angst and not keep and not (refined and refined.score):
        refined = settled(refine, rungs)
    # A grid that is smaller than a blob picker's filter cannot show that the picks lie on its peaks.
    on_peaks = max(rung.em.sample.on_peaks for rung in rungs if rung.score or rung is best)
    if refined is None:
        return replace(fit, finding="impossible") if any(shows_particles(rung.em, on_peaks) for rung in rungs) else fit
    if is_contradicted := keep and is_wrong and shown_angst:
        fit = replace(fit, finding="other size", measured_angst=shown_angst)
    if not isinstance(trained := trainer.trained(refined, on_peaks), Trained):
        return fit if is_contradicted or trained == "no signal" else replace(fit, finding=trained)
    measured_angst = fit.measured_angst or trained.diameter_angst
    holds = given_angst and (agree(given_angst, refined.size_angst) or agree(given_angst, measured_angst))
    found = replace(_with(trained, fit, supply), measured_angst=measured_angst)
    return replace(found, diameter_angst=given_angst if holds else measured_angst)


def _with_a_map(fit: Fit, supply: Supply, given: GivenMap) -> Fit:
    """With a model, or with the reason why there is none."""
    size_angst, sides_angst = given.diameter_angst, _size_limits_angst(supply.images)
    if not sides_angst[0] < size_angst < LARGEST_HINT * sides_angst[1]:
        return replace(fit, map_fault=f"a molecule of {size_angst:.0f} Å could not be seen in these images")
    if given.source.fault:  # it may hold these very particles' noise, which would confirm it
        return replace(fit, map_fault=f"the job that made it found that {given.source.fault}")

    def density(scale: float) -> HostArray:
        return given.centred(size_angst / DIAMETER_PX / scale, SIDE_PX)

    if isinstance(trained := train_with_map(_trainer(fit, supply), density, size_angst), Rejection):
        voxel = f", with a voxel size of about {given.source.stated_angpix * trained.scale:.3g}" * (trained.scale != 1)
        return replace(fit, map_fault=trained.reason + voxel)
    fault = trained.maps[0].fault if given.source.fault is None else ""  # as the release that made it would judge
    shown = trained.maps[0]._replace(density=(own := density(1)) / own.max(), resolution_px=1 / BAND_LIMIT, fault=fault)
    holds = fit.diameter_angst and (fit.settings.keep_diameter or agree(fit.diameter_angst, size_angst))
    found = _with(trained._replace(maps=(shown,)), fit, supply)
    return replace(found, diameter_angst=fit.diameter_angst if holds else size_angst, measured_angst=size_angst)


def _size_limits_angst(images: Sequence[PickedImage]) -> tuple[float, float]:
    smallest_angst = SMALLEST_DIAMETER_PX * min(image.file_angpix for image in images)
    return smallest_angst, max(min(image.file.shape) * image.file_angpix for image in images)


def _trainer(fit: Fit, supply: Supply) -> Trainer:
    assert fit.settings.method != "scm"
    team, least_range_angst = supply.team, fit.settings.max_shift_angst or 0.0
    return Trainer(fit.settings.method, supply, fit.contrast, team.map_here, team.side_by_side, least_range_angst)


def _with(trained: Trained, fit: Fit, supply: Supply) -> Fit:
    return replace(
        _found(fit, supply, ENOUGH_PARTICLES if trained.wanted_windows == USUAL_WINDOWS else trained.wanted_windows),
        model=trained.model,
        maps=trained.maps,
        checks=trained.checks,
        grid_angst=trained.angpix * DIAMETER_PX,
        signal_test=supply.signal_tests[trained.angpix],
    )


def _found(fit: Fit, supply: Supply, enough: int) -> Fit:
    is_final = sum(map(len, supply.images)) >= enough
    digests = tuple(supply.used) if is_final else fit.digests
    return replace(fit, finding="particles", picks=sum(supply.used.values()), digests=digests, is_final=is_final)
