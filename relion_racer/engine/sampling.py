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


@dataclass(frozen=True)
class Chosen:
    """The picks of a sample, which can be cut on any grid."""

    parts: list[PickedImage]
    team: Team

    def __call__(self, asked: int, angpix: float, side_px: int, windows: Sequence[Windows] = ()) -> Cut:
        """From the `windows` of each part, if they are at hand."""
        places_px = np.concatenate([part.places_angst for part in self.parts]) / [1, angpix, angpix]
        joined = Windows.joined(windows or self.windows(angpix, side_px))
        return Cut(joined, places_px, partial(self._moved, angpix), asked)

    def windows(self, angpix: float, side_px: int) -> list[Windows]:
        """Of each part."""
        return self.team.map(partial(_cut_again, angpix, side_px), self.parts)

    def _moved(self, angpix: float, numbers: HostArray, shifts_px: HostArray, side_px: int) -> Windows:
        firsts, moved = np.cumsum([0, *map(len, self.parts)]), []
        for part, first in zip(self.parts, firsts, strict=False):
            if (own := (numbers >= first) & (numbers < first + len(part))).any():
                some = part.subset(numbers[own] - first)
                moved.append(replace(some, positions_px=some.positions_px + shifts_px[own] * angpix / some.file_angpix))
        return Windows.joined(replace(self, parts=moved).windows(angpix, side_px))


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
    _chosen: dict[int, Chosen] = field(default_factory=dict)

    def __call__(self, count: int, angpix: float, side_px: int) -> Cut:
        """About `count` windows, or as many as there are."""
        chosen, found = self._choose(count, angpix, side_px)
        found = found or chosen.windows(angpix, side_px)
        self.signal_tests[angpix] = SignalTest.of(found, self.disc_angst / angpix, self.contrast)
        return chosen(count, angpix, side_px, found)

    def chosen(self, count: int, angpix: float, side_px: int) -> Chosen:
        """A supply of just these picks, which is small enough to send to a worker."""
        return self._choose(count, angpix, side_px)[0]

    def _choose(self, count: int, angpix: float, side_px: int) -> tuple[Chosen, list[Windows]]:
        """With their windows, if they had to be cut for the choice."""
        count, found = min(count, total := sum(map(len, self.images))), list[Windows]()
        if count not in self._chosen:
            parts, found = self._with_particles(count, 1, angpix, side_px)
            if 0 < 2 * (kept := sum(map(len, parts))) < count < total:
                parts, found = self._with_particles(count, min(MOST_GROWTH, count / kept), angpix, side_px)
            if not found:
                raise UnreadableImageError(f"{self.images[0].file.path} can no longer be read", "Restore the file")
            self._chosen[count] = Chosen(parts, self.team)
        return self._chosen[count], found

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
