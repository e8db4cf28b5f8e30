"""Look at a bounded sample of the picks, and learn from it how to centre them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from relion_racer.arrays import Array, to_host
from relion_racer.centring.learning.schedule import SAMPLE_WINDOWS, deal, learn
from relion_racer.centring.learning.survey import FEWEST_PARTICLES, Survey, survey
from relion_racer.centring.matching.estimate import Model
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.engine.settings import Settings
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage
from relion_racer.windows import Windows

Finding = Literal["particles", "too few", "no signal", "mirrored"]

ENOUGH_PARTICLES = 2000
"""A model that rests on fewer is learned again when the input grows."""
_SURVEY_WINDOWS = 1024
_WINDOWS_PER_IMAGE = 256
_DIRTY = 1.25  # times the usual deviation of the same image's windows
TELLING_PARTICLES = 100
"""With fewer, real particles may not stand out from chance."""


@dataclass(frozen=True)
class Recipe:
    """How to centre every pick, or why to move none."""

    finding: Finding
    seen: Survey
    contrast: int
    """The one in use, which the user may have set."""
    model: Model | None
    digests: tuple[str, ...]
    """The images that it rests on."""

    def method(self, settings: Settings) -> Literal["none", "scm", "profile", "classes"]:
        """The method that centres the picks, if any does."""
        if self.model is not None:
            return "profile" if self.model.mixture.symmetric else "classes"
        return "scm" if settings.method == "scm" and self.finding in ("particles", "too few") else "none"

    def serves(self, images: Sequence[PickedImage], settings: Settings) -> bool:
        """Whether it still holds for these images, so that it need not be learned again."""
        enough = _SURVEY_WINDOWS if settings.method == "scm" else ENOUGH_PARTICLES
        if self.finding == "particles" and self.seen.picks >= enough:
            return {image.digest for image in images} >= set(self.digests)
        return self.digests == tuple(image.digest for image, _ in _choose_sample(images, settings))


def make_recipe(images: Sequence[PickedImage], settings: Settings, team: Team, home: Array = None) -> Recipe:
    """Find the contrast, make sure that there are particles, and learn a model unless the method is scm."""
    chosen = _choose_sample(images, settings)
    parts, geometry = [part for _, part in chosen], settings.geometry
    sample, seen = _look(parts, geometry, team, home)
    is_stack = bool(images) and images[0].indices is not None
    usual_contrast = 1 if is_stack else -1  # Extract inverts dark particles
    contrast = {"white": 1, "dark": -1}.get(settings.contrast, seen.contrast or usual_contrast)
    finding: Finding = "particles"
    if seen.picks < (FEWEST_PARTICLES if seen.contrast else TELLING_PARTICLES):
        finding = "too few"
    elif not seen.contrast:
        mirrored = not is_stack and _look([part.mirrored() for part in parts], geometry, team, home)[1].contrast
        finding = "mirrored" if mirrored else "no signal"
    model = None
    if finding == "particles" and settings.method != "scm":
        model = learn(sample, contrast, geometry, settings.method, team.map_at_home)
        if model is None:
            finding = "too few" if seen.picks < TELLING_PARTICLES else "no signal"
    return Recipe(finding, seen, contrast, model, tuple(image.digest for image, _ in chosen))


def _choose_sample(images: Sequence[PickedImage], settings: Settings) -> list[tuple[PickedImage, PickedImage]]:
    """Images spread over the data set, each with the part of it that is sampled."""
    counts = np.array([len(image) for image in images], int)
    wanted = min(_SURVEY_WINDOWS if settings.method == "scm" else SAMPLE_WINDOWS, int(counts.sum()))
    most = _WINDOWS_PER_IMAGE
    while np.minimum(counts, most).sum() < wanted:
        most *= 2
    chosen = []
    for index in np.argsort(np.arange(len(images)) * (np.sqrt(5) - 1) / 2 % 1):  # any first few are evenly spread
        if wanted:
            chosen.append((images[index], images[index].spread(min(most, wanted))))
            wanted -= len(chosen[-1][1])
    return chosen


def _look(parts: Sequence[PickedImage], geometry: Geometry, team: Team, home: Array) -> tuple[list[Windows], Survey]:
    cut = team.map(partial(_cut_sample, geometry.side_px), parts)
    sample = deal([windows for windows in cut if windows is not None], team.home() if home is None else home)
    looked_at = sum(len(part) for part, windows in zip(parts, cut, strict=True) if windows is not None)
    return sample, survey(sample, geometry, team.map_at_home)._replace(picks=looked_at)


def _cut_sample(side_px: int, part: PickedImage, reference: Array) -> Windows | None:
    try:
        loaded = part.load(reference)
    except UnreadableImageError:
        return None  # it is reported or skipped when its own turn comes
    rows = np.flatnonzero(~loaded.blank)
    if not len(rows):
        return None
    pixels, offsets_px, ctf = loaded.windows(rows, side_px)
    # A few windows of carbon or dirt would rule the spectrum and claim classes. They are centred, but teach nothing.
    deviations = np.nanstd(pixels := to_host(pixels), axis=(1, 2))
    clean = deviations <= _DIRTY * np.median(deviations)
    ctf = np.broadcast_to(to_host(ctf), (len(rows), *ctf.shape[1:]))
    return Windows(pixels[clean], offsets_px[clean], ctf[clean])
