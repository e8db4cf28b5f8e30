"""A small centring that takes every kind of array call of a job through a device, for comparison with the CPU."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.recipe import Recipe, make_recipe
from relion_racer.engine.settings import Settings
from relion_racer.execution.devices import CPU
from relion_racer.execution.team import Team
from relion_racer.images.picked import LoadedImage
from relion_racer.images.synthetic import DIAMETER_ANGST, Micrograph, simulate_micrograph

_SETTINGS = Settings(DIAMETER_ANGST, "classes")
_ANGPIX = 4.0


@cache
def _simulation() -> Micrograph:
    """A micrograph with 64 picks."""
    return simulate_micrograph(np.random.default_rng(0), (540, 540), _ANGPIX, noise=0.6)


def _load(reference: Array) -> LoadedImage:
    return _simulation().picked(_ANGPIX, _SETTINGS.angpix).load(reference)


def true_shifts() -> HostArray:
    """(n, 2): what `trial_shifts` should find."""
    shifts_px: HostArray = (_simulation().centres_px - _simulation().picks_px) * _ANGPIX / _SETTINGS.angpix
    return shifts_px


def _learn(reference: Array) -> Recipe:
    with Team([CPU]) as team:
        return make_recipe([_simulation().picked(_ANGPIX, _SETTINGS.angpix)], _SETTINGS, team, reference)


@cache
def _learned_on_the_cpu() -> Recipe:
    return _learn(CPU.reference())


def trial_shifts(reference: Array) -> HostArray:
    """(2, n, 2) shifts in working pixels, by scm and by classes.

    Learning must run on the device too. But it magnifies differences in rounding, so the CPU's classes are applied.
    """
    image = _load(reference)
    by_scm = Centrer(replace(_SETTINGS, method="scm"), replace(_learn(reference), model=None))
    by_classes = Centrer(_SETTINGS, _learned_on_the_cpu())
    return np.array([centrer.centre(image, 64)["shift_angst"] / _SETTINGS.angpix for centrer in (by_scm, by_classes)])
