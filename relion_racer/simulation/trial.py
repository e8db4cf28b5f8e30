"""A standard load with known shifts. It proves a GPU against the CPU, and times both."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.centring.estimate.estimator import Estimator
from relion_racer.centring.grid.geometry import BAND_LIMIT, Geometry, as_rows_and_columns
from relion_racer.centring.grid.projection import projector
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import Mixture, Model, PickPrior
from relion_racer.centring.noise.whitening import measure_whitening
from relion_racer.centring.paper.scm import scm_shifts
from relion_racer.engine.centrer import SCM_RADIUS_PX
from relion_racer.windows import Windows

_VIEWS, _ENERGY = 48, 120.0
_TRIAL_WINDOWS = 32


class Load(NamedTuple):
    """A model of a random volume, and windows that show its views in white noise."""

    model: Model
    windows: Windows
    shifts_px: HostArray


@cache
def standard_load(count: int = _TRIAL_WINDOWS) -> Load:
    """The same on every machine."""
    rng, geometry = np.random.default_rng(0), Geometry()
    side_px, volume = geometry.side_px, Volume.random(projector(_VIEWS, BAND_LIMIT), 1.0, rng)
    references = volume.references * (basis().frequencies < 0.2)
    references *= np.sqrt(_ENERGY / (np.abs(references) ** 2).sum(axis=1).mean())
    mixture = Mixture.even(references, PickPrior.broad(), 0.1)
    shifts = rng.choice(geometry.shifts, count, p=mixture.shift_prior.probabilities(geometry.shifts))
    shifts_px = as_rows_and_columns(shifts).astype(int)
    views = basis().render(references[rng.integers(_VIEWS, size=count)], side_px)
    noise = rng.standard_normal(views.shape, np.float32)
    pixels = noise + [np.roll(view, shift_px, (0, 1)) for view, shift_px in zip(views, shifts_px, strict=True)]
    ice = Windows(
        noise, np.zeros((count, 2)), np.ones((1, side_px, side_px // 2 + 1), np.float32), np.zeros(count, int)
    )
    whitening = measure_whitening(ice, 1, geometry)
    model = Model(geometry, whitening, mixture, np.ones(_VIEWS), np.zeros(_VIEWS), views[:0])
    return Load(model, ice._replace(pixels=pixels), shifts_px)


def trial_shifts(like: Array) -> HostArray:
    """(2, n, 2) shifts in working pixels, by scm and by classes, from the device of `like`."""
    model, windows, _ = standard_load()
    by_scm = scm_shifts(windows, SCM_RADIUS_PX, model.geometry.offset_range_px, 1, like)
    return np.array([by_scm, Estimator(model, like)(windows).shifts_px])
