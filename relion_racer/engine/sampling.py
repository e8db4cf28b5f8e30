"""Cut a bounded sample of windows, spread over the data set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from relion_racer.centring.learning.sizing.signal_test import SignalTest
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage
from relion_racer.windows import Windows

_WINDOWS_PER_IMAGE = 256
_DIRTY = 1.25  # times the usual deviation of the same image's windows


def choose_sample(images: Sequence[PickedImage], count: int) -> list[tuple[PickedImage, PickedImage]]:
    """Images spread over the data set, each with the part of it that is sampled."""
    counts = np.array([len(image) for image in images], int)
    wanted, most = min(count, int(counts.sum())), _WINDOWS_PER_IMAGE
    while np.minimum(counts, most).sum() < wanted:
        most *= 2
    chosen = []
    for index in np.argsort(np.arange(len(images)) * (np.sqrt(5) - 1) / 2 % 1):  # any first few are evenly spread
        if wanted:
            chosen.append((images[index], images[index].spread(min(most, wanted))))
            wanted -= len(chosen[-1][1])
    return chosen


def cut_sample(angpix: float, side_px: int, part: PickedImage) -> Windows | None:
    """A task for a team: the clean windows of an image, if it has any."""
    try:
        loaded = part.load(angpix)
    except UnreadableImageError:
        return None  # it is reported or skipped when its own turn comes
    rows = np.flatnonzero(~loaded.blank)
    if not len(rows):
        return None
    windows = loaded.windows(rows, side_px)
    # A few windows of carbon or dirt would rule the spectrum and claim classes. They are centred, but not trained on.
    deviations = np.nanstd(windows.pixels, axis=(1, 2))
    return windows.take(np.flatnonzero(deviations <= _DIRTY * np.median(deviations)))


@dataclass
class Supply:
    """Windows on one working grid, as many as the learning asks for, from the images whose picks show particles."""

    images: Sequence[PickedImage]
    team: Team
    angpix: float
    disc_angst: float
    """The radius of the disc that stands out most."""
    contrast: int
    signal_test: SignalTest | None = None
    used: dict[str, int] = field(default_factory=dict)
    """The picks that were looked at, by their images' digests."""
    _latest: dict[tuple[int, int], Windows] = field(default_factory=dict)

    def zoom(self, factor: float) -> None:
        """From now on, make the pixels this many times as large."""
        self.angpix, self.signal_test, self._latest = self.angpix * factor, None, {}

    def __call__(self, count: int, side_px: int) -> Windows:
        """At most `count` windows."""
        request = min(count, sum(map(len, self.images))), side_px
        if request not in self._latest:
            self._latest.clear()
            chosen = choose_sample(self.images, count)
            cut = self.team.map(partial(cut_sample, self.angpix, side_px), [part for _, part in chosen])
            self.used |= {image.digest: len(part) for (image, part), found in zip(chosen, cut, strict=True) if found}
            parts = [windows for windows in cut if windows is not None]
            if not parts:
                raise UnreadableImageError(f"{chosen[0][0].file.path} can no longer be read. Restore the file")
            self.signal_test = signal_test = self.signal_test or SignalTest.of(
                parts, self.disc_angst / self.angpix, self.contrast
            )
            self._latest[request] = Windows.joined(
                [x for x in parts if not (signal_test and signal_test.finds_nothing(x))]
            )
        return self._latest[request]
