"""Cut a bounded sample of windows from many images, spread over optics and defocus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import ceil

import numpy as np

from relion_racer.centring.learning.sizing.signal_test import SignalTest
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage
from relion_racer.windows import Windows

SAMPLED_IMAGES = 64
"""No handful of bad micrographs can rule a sample from so many, and reading a strip of each is still quick."""
_FEWEST_PER_IMAGE = 32  # enough picks for the signal test to judge an image
MOST_GROWTH = 8  # times the sample, which bounds the reading where few images hold particles
_GOLDEN = (np.sqrt(5) - 1) / 2  # any first few multiples of it are evenly spread over [0, 1)


def choose_sample(
    images: Sequence[PickedImage],
    count: int,
    most_images: int = SAMPLED_IMAGES,
    fewest_per_image: int = _FEWEST_PER_IMAGE,
) -> dict[int, PickedImage]:
    """For some of the images, by their index, the part that is sampled."""
    counts = np.array([len(image) for image in images], int)
    wanted, most = min(count, int(counts.sum())), max(fewest_per_image, ceil(count / most_images))
    while np.minimum(counts, most).sum() < wanted:
        most += ceil(most / 8)
    ranked = sorted(range(len(images)), key=lambda index: images[index].imaging)
    chosen: dict[int, PickedImage] = {}
    for rank in np.argsort(np.arange(len(images)) * _GOLDEN % 1):
        if wanted:
            chosen[ranked[rank]] = part = images[ranked[rank]].neighbours(min(most, wanted), len(chosen) * _GOLDEN % 1)
            wanted -= len(part)
    return chosen


def cut_sample(angpix: float, side_px: int, part: PickedImage) -> Windows | None:
    """A task for a team: the windows of an image, if it has any."""
    try:
        loaded = part.strip(angpix * side_px / 2).load(angpix)
    except UnreadableImageError:
        return None  # it is reported or skipped when it is centred
    rows = np.flatnonzero(~loaded.blank)
    return loaded.windows(rows, side_px) if len(rows) else None


@dataclass
class Supply:
    """Windows from the images whose picks show particles. A count gives the same picks on every grid."""

    images: Sequence[PickedImage]
    team: Team
    disc_angst: float
    """The radius of the disc that stands out most."""
    contrast: int
    used: dict[str, int] = field(default_factory=dict)
    """The picks that were looked at, by their images' digests."""
    signal_tests: dict[float, SignalTest | None] = field(default_factory=dict)
    """For each pixel size that was supplied, what tells an image with particles from one without."""
    _parts: dict[int, list[PickedImage]] = field(default_factory=dict)

    def __call__(self, count: int, angpix: float, side_px: int) -> Windows:
        """About `count` windows, or as many as there are."""
        found = self._of_each_image(count, angpix, side_px)
        self.signal_tests[angpix] = SignalTest.of(found, self.disc_angst / angpix, self.contrast)
        return Windows.joined(found)

    def _of_each_image(self, count: int, angpix: float, side_px: int) -> list[Windows]:
        count, cut = min(count, total := sum(map(len, self.images))), partial(cut_sample, angpix, side_px)
        if count in self._parts:
            found = [windows for windows in self.team.map(cut, self._parts[count]) if windows is not None]
            if len(found) < len(self._parts[count]):
                raise UnreadableImageError("an image that was sampled can no longer be read. Restore the file")
        else:
            self._parts[count], found = self._with_particles(count, 1, angpix, side_px)
            if 0 < 2 * (kept := sum(map(len, self._parts[count]))) < count < total:
                growth = min(MOST_GROWTH, count / kept)
                self._parts[count], found = self._with_particles(count, growth, angpix, side_px)
        if not found:
            raise UnreadableImageError(f"{self.images[0].file.path} can no longer be read. Restore the file")
        return found

    def _with_particles(
        self, count: int, growth: float, angpix: float, side_px: int
    ) -> tuple[list[PickedImage], list[Windows]]:
        chosen = choose_sample(self.images, round(growth * count), round(growth * SAMPLED_IMAGES))
        cut = self.team.map(partial(cut_sample, angpix, side_px), list(chosen.values()))
        found = {index: windows for index, windows in zip(chosen, cut, strict=True) if windows is not None}
        self.used |= {self.images[index].digest: len(chosen[index]) for index in found}
        test = SignalTest.of(list(found.values()), self.disc_angst / angpix, self.contrast)
        kept = [index for index in found if not (test and test.finds_nothing(found[index]))]
        return [chosen[index] for index in kept], [found[index] for index in kept]
