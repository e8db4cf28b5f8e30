"""A small centring that takes every kind of array call of a job through a device, for comparison with the CPU."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from relion_racer.arrays import Array, HostArray, to_host
from relion_racer.centring.learning import deal, learn
from relion_racer.centring.survey import survey
from relion_racer.execution.devices import CPU
from relion_racer.images.memory import ImagesInMemory
from relion_racer.images.picked import PickedImage
from relion_racer.images.synthetic import DIAMETER_ANGST, simulate_micrograph
from relion_racer.job.centrer import Centrer
from relion_racer.job.settings import Settings
from relion_racer.job.teaching import Lesson
from relion_racer.windows import Windows

_SETTINGS = Settings(DIAMETER_ANGST, "classes")
_ANGPIX = 4.0


@cache
def _simulation() -> tuple[PickedImage, HostArray]:
    """A simulated micrograph with 64 picks, and their true shifts in Å."""
    pixels, ctf, centres_px, picks_px = simulate_micrograph(np.random.default_rng(0), (540, 540), _ANGPIX, noise=0.6)
    image = PickedImage(
        ImagesInMemory.of(pixels[None]), _ANGPIX, _SETTINGS.angpix, picks_px, None, ctf.repeat(len(picks_px))
    )
    return image, (centres_px - picks_px) * _ANGPIX


def true_shifts() -> HostArray:
    """(n, 2): what `trial_shifts` should find."""
    return _simulation()[1] / _SETTINGS.angpix


def _lesson(reference: Array, settings: Settings) -> Lesson:
    image, geometry = _simulation()[0], settings.geometry
    pixels, offsets_px, ctf = image.load(reference).windows(np.arange(len(image)), geometry.side_px)
    sample = deal([Windows(to_host(pixels), offsets_px, to_host(ctf).repeat(len(image), axis=0))], reference)
    seen = survey(sample, geometry)
    model = None if settings.method == "scm" else learn(sample, seen.contrast, geometry, settings.method)
    return Lesson("particles", seen, seen.contrast, model, ())


@cache
def _classes() -> Lesson:
    return _lesson(CPU.reference(), _SETTINGS)


def trial_shifts(reference: Array) -> HostArray:
    """(2, n, 2) shifts in working pixels, by scm and by classes.

    Learning must run on the device too. But it magnifies differences in rounding, so the CPU's classes are applied.
    """
    scm = replace(_SETTINGS, method="scm")
    _lesson(reference, _SETTINGS)
    lessons = {scm: _lesson(reference, scm), _SETTINGS: _classes()}
    results = [Centrer(*pair).centre(_simulation()[0].load(reference), 64) for pair in lessons.items()]
    return np.array([records["shift_angst"] / _SETTINGS.angpix for records in results])
