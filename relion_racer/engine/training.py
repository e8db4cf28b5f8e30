"""From a bounded sample of the picks to a fit: look, find the size, and learn a model at that size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import BAND_LIMIT, DIAMETER_PX, Geometry
from relion_racer.centring.learning.ab_initio import USUAL_WINDOWS
from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.from_a_map import Rejection, train_with_map
from relion_racer.centring.learning.sample import DeviceContext
from relion_racer.centring.learning.schedule import Trained, Trainer
from relion_racer.centring.learning.sizing import ladder
from relion_racer.centring.learning.sizing.ladder import Rung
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
_LEARNING_BATCH_WINDOWS = 80  # even the smallest fold gives two threads work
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
    trainer = _trainer(fit, supply)
    rungs = ladder.climb(trainer.rung, _ROOM * look.diameter_angst, _size_limits_angst(supply.images))
    return _at_the_best_size(fit, supply, trainer, rungs)


def _at_the_best_size(fit: Fit, supply: Supply, trainer: Trainer, rungs: Sequence[Rung]) -> Fit:
    """A given diameter is tried beside the best size that the data show. If they agree, it changes no shift."""
    given_angst, keep, best = fit.diameter_angst, fit.settings.keep_diameter, ladder.best_of(rungs)
    best_angst = ladder.fitted_size_angst(best, rungs) if best else np.inf
    differs = bool(given_angst) and not agree(given_angst, best_angst)
    given = trainer.rung(given_angst) if differs or (given_angst and keep) else None
    is_wrong = differs and best is not None and given is not None and ladder.overrules(best, given)
    if given is not None and keep and is_wrong and not given.checks.is_fair:
        return replace(fit, finding="other size", measured_angst=best_angst)
    takes_given = given is not None and (keep or (given.checks.is_possible and not is_wrong))
    rung, size_angst = (given, given_angst) if takes_given else (best, best_angst)
    if rung is None or not rung.checks.is_possible:
        return replace(fit, finding="impossible")
    trained = trainer.train(rung, size_angst)
    if trained == "impossible" and not takes_given:  # a faint rung can hide that it has taken in neighbours
        return _at_the_best_size(fit, supply, trainer, [x for x in rungs if x.size_angst < rung.size_angst])
    if not isinstance(trained, Trained):
        return fit if trained == "no signal" else replace(fit, finding=trained)
    measured_angst = (
        best_angst if takes_given and is_wrong else _measured_angst(trained, rung, min(size_angst, best_angst))
    )
    holds = given_angst and (takes_given or not differs or agree(given_angst, measured_angst))
    found = _with(trained, fit, supply)
    return replace(found, diameter_angst=given_angst if holds else measured_angst, measured_angst=measured_angst)


def _measured_angst(trained: Trained, rung: Rung, size_angst: float) -> float:
    """Faint references show only the particle's core, and a profile only the round one. The size then tells more."""
    least_share = ladder.STEP**-0.5 if rung.is_faint else float(not trained.maps)
    return max(trained.diameter_angst, least_share * size_angst)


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
    def on_a_gpu(work: Callable[[DeviceContext], EM]) -> EM | None:
        return supply.team.try_on_a_gpu(lambda like, batch_windows: work(DeviceContext(like, batch_windows)))

    assert fit.settings.method != "scm"
    cpu = DeviceContext(np.zeros(1, np.float32), _LEARNING_BATCH_WINDOWS, supply.team.map_here)
    return Trainer(fit.settings.method, supply, fit.contrast, cpu, on_a_gpu, fit.settings.max_shift_angst or 0.0)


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
