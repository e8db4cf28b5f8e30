"""Cut a bounded sample of windows from many images, spread over optics and defocus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.survey.signal_test import SignalTest
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage
from relion_racer.windows import Cut, Windows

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


def cut_sample(angpix: float, side_px: int, part: PickedImage) -> tuple[PickedImage, Windows] | None:
    """A task for a team: those picks of an image that have windows, if any do, and their windows."""
    try:
        loaded = part.strip(angpix * side_px / 2).load(angpix)
    except UnreadableImageError:
        return None  # it is reported or skipped when it is centred
    rows = loaded.searchable
    return (part.subset(rows), loaded.windows(rows, side_px)) if len(rows) else None


def _cut_again(angpix: float, side_px: int, part: PickedImage) -> Windows:
    return part.strip(angpix * side_px / 2).load(angpix).windows(np.arange(len(part)), side_px)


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

    def __call__(self, count: int, angpix: float, side_px: int) -> Cut:
        """About `count` windows, or as many as there are."""
        asked, count = count, min(count, total := sum(map(len, self.images)))
        if count in self._parts:
            found = self.team.map(partial(_cut_again, angpix, side_px), self._parts[count])
        else:
            self._parts[count], found = self._with_particles(count, 1, angpix, side_px)
            if 0 < 2 * (kept := sum(map(len, self._parts[count]))) < count < total:
                growth = min(MOST_GROWTH, count / kept)
                self._parts[count], found = self._with_particles(count, growth, angpix, side_px)
        if not found:
            raise UnreadableImageError(f"{self.images[0].file.path} can no longer be read", "Restore the file")
        self.signal_tests[angpix] = SignalTest.of(found, self.disc_angst / angpix, self.contrast)
        parts = self._parts[count]
        places_px = np.concatenate([part.places_angst for part in parts]) / [1, angpix, angpix]
        return Cut(Windows.joined(found), places_px, partial(self._moved, parts, angpix), asked)

    def _moved(
        self, parts: list[PickedImage], angpix: float, numbers: HostArray, shifts_px: HostArray, side_px: int
    ) -> Windows:
        firsts, moved = np.cumsum([0, *map(len, parts)]), []
        for part, first in zip(parts, firsts, strict=False):
            if (own := (numbers >= first) & (numbers < first + len(part))).any():
                some = part.subset(numbers[own] - first)
                moved.append(replace(some, positions_px=some.positions_px + shifts_px[own] * angpix / some.file_angpix))
        return Windows.joined(self.team.map(partial(_cut_again, angpix, side_px), moved))

    def _with_particles(
        self, count: int, growth: float, angpix: float, side_px: int
    ) -> tuple[list[PickedImage], list[Windows]]:
        chosen = choose_sample(self.images, round(growth * count), round(growth * SAMPLED_IMAGES))
        cut = self.team.map(partial(cut_sample, angpix, side_px), list(chosen.values()))
        found = {index: pair for index, pair in zip(chosen, cut, strict=True) if pair is not None}
        self.used |= {self.images[index].digest: len(chosen[index]) for index in found}
        test = SignalTest.of([windows for _, windows in found.values()], self.disc_angst / angpix, self.contrast)
        kept = [pair for pair in found.values() if not (test and test.finds_nothing(pair[1]))]
        return [part for part, _ in kept], [windows for _, windows in kept]
