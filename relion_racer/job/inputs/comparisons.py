"""Compare pairs of images. There may be a pair for each micrograph, so the work is shown, and saved as it goes."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.saved.state import CHECKPOINT_S, SavedState
from relion_racer.execution.team import Team
from relion_racer.images.agreement import Likeness, likeness, overlap_likeness
from relion_racer.images.picked import PickedImage
from relion_racer.job.inputs.plan import Work
from relion_racer.job.log import Progress, say
from relion_racer.relion.picks import Picks

Pair = tuple[PickedImage, PickedImage]

PROBED_PICKS = 8
_OVERLAP = 0.55  # of a box: the distance along each axis up to which two boxes share enough to be compared
_QUICK_PAIRS = 50  # they take under a second, and need no line in the log


@dataclass(frozen=True)
class Comparer:
    """It reads only what the saved state does not know yet."""

    state: SavedState
    team: Team

    def with_micrographs(self, pairs: Sequence[Pair]) -> list[Likeness]:
        """Of boxes, and the same picks on their micrograph."""
        return self._each("match", pairs, likeness, "Comparing the stacks with their micrographs.")

    def overlaps(self, name: str, pairs: Sequence[Pair]) -> list[Likeness]:
        """Of boxes that should share pixels. They are saved under this name."""
        return self._each(name, pairs, overlap_likeness, "Comparing boxes that overlap.")

    def _each(
        self, name: str, pairs: Sequence[Pair], compare: Callable[[PickedImage, PickedImage], Likeness], opening: str
    ) -> list[Likeness]:
        keys, known = [first.digest + second.digest for first, second in pairs], self.state.load_likenesses(name)
        if new := {key: pair for key, pair in zip(keys, pairs, strict=True) if key not in known}:
            if is_slow := len(new) > _QUICK_PAIRS:
                say(opening)
            names, progress, saved_s = list(new), Progress(len(new), "pairs"), time.monotonic()
            try:
                for place, found in self.team.each(partial(_compared, compare), list(new.values())):
                    known[names[place]] = found
                    if is_slow:
                        progress.advance(1)
                    if time.monotonic() - saved_s > CHECKPOINT_S:
                        self.state.save_likenesses(name, known)
                        saved_s = time.monotonic()
            finally:  # also when the job is stopped
                self.state.save_likenesses(name, known)
        return [known[key] for key in keys]


def _compared(compare: Callable[[PickedImage, PickedImage], Likeness], pair: Pair) -> Likeness:
    return compare(*pair)


def overlaps_between(first: Work, second: Work, picks: Picks, micrograph_numbers: HostArray) -> HostArray:
    """(2, m): the places among each one's picks of the pairs of different boxes that overlap."""
    assert picks.image_numbers is not None
    own, other = first.rows[:, None], second.rows
    side_angst = min(min(image.file.shape) * image.file_angpix for image, _ in (first, second))
    is_near = np.abs(picks.places_angst[own] - picks.places_angst[other]).max(axis=2) < _OVERLAP * side_angst
    is_near &= micrograph_numbers[own] == micrograph_numbers[other]
    return np.array(
        np.nonzero(is_near & (first is not second or picks.image_numbers[own] < picks.image_numbers[other]))
    )


def overlapping_boxes(first: Work, second: Work, picks: Picks, micrograph_numbers: HostArray) -> Pair | None:
    """A few of those pairs, each box with its position on the point midway between the two."""
    if any(2 * len(np.unique(picks.places_angst[rows], axis=0)) < len(rows) for _, rows in (first, second)):
        return None  # placeholders, which put every box on one spot
    if not (found := overlaps_between(first, second, picks, micrograph_numbers)).size:
        return None
    own, other = found[:, np.unique(np.linspace(0, found.shape[1] - 1, PROBED_PICKS).astype(int))]
    halfway_angst = (picks.places_angst[second.rows[other]] - picks.places_angst[first.rows[own]]) / 2
    return (
        replace(first.image.subset(own), positions_px=halfway_angst / first.image.file_angpix, ctf=None),
        replace(second.image.subset(other), positions_px=-halfway_angst / second.image.file_angpix, ctf=None),
    )
