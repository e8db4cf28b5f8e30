"""Centre the images that are not yet done, cut their boxes if that was asked for, and save the work as it goes."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, unmoved
from relion_racer.engine.saved.state import CHECKPOINT_S, SavedState
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.tasks import Columns, Pending, SearchingTask
from relion_racer.execution.team import Team
from relion_racer.images.extraction import Extractor
from relion_racer.images.picked import PickedImage
from relion_racer.job.extraction import Extraction
from relion_racer.job.inputs.plan import Plan, Unreadable, Work
from relion_racer.job.log import Progress, say
from relion_racer.windows import Windows
from relion_racer.wording import counted


class _Item(NamedTuple):
    image: PickedImage
    stack: PickedImage
    """Its micrograph with all the picks that get boxes, refined ones too."""
    places: HostArray
    """Of the image's picks among those."""


@dataclass
class _CentreAndCut(SearchingTask):
    """Cuts a micrograph's boxes as soon as their centres are known, while the system still holds its pixels."""

    centrer: Centrer
    extractor: Extractor

    def prepare(self, item: _Item) -> None:
        self.centrer.prepare(item.image)

    def __call__(self, item: _Item) -> Pending | HostArray | UnreadableImageError:
        if isinstance(found := self.centrer(item.image), Pending):
            return found._replace(context=(found.context, item))
        return found if isinstance(found, UnreadableImageError) else self._cut(item, found)

    def most_windows(self, item: _Item) -> tuple[int, int]:
        return self.centrer.most_windows(item.image)

    def search(self, windows: Windows, like: Array) -> Columns:
        return self.centrer.search(windows, like)

    def finish(self, context: tuple[Any, _Item], columns: Columns) -> HostArray | UnreadableImageError:
        return self._cut(context[1], self.centrer.finish(context[0], columns))

    def _cut(self, item: _Item, records: HostArray) -> HostArray | UnreadableImageError:
        shifts_angst = np.zeros((len(item.stack), 2), np.float32)
        shifts_angst[item.places] = records["shift_angst"]
        return self.extractor((item.stack, shifts_angst)) or records


@dataclass(frozen=True)
class Centring:
    """The work of one pass."""

    plan: Plan
    fit: Fit
    state: SavedState
    extraction: Extraction | None
    skip_bad: bool

    def run(self, done: dict[str, HostArray], team: Team) -> tuple[HostArray, list[Unreadable]]:
        """The record of every pick, from those that are `done` where possible; and all the images that were skipped."""
        plan, unreadable = self.plan, list(self.plan.unreadable)
        new = [work for work in plan.work if work.image.digest not in done]
        if self.extraction:
            self.extraction.check_the_room(self._records(done, unreadable), [rows for _, rows in new])
        if plan.work:
            old = len(plan.work) - len(new)
            say(f"Centring {counted(len(new), 'image file')}" + (f"; {old:,} are already done." if old else "."))
        unreadable += self._centre(new, done := dict(done), team)
        records = self._records(done, unreadable)
        if self.extraction and (lost := self.extraction.cut_the_rest(records, team)):
            return self._records(done, unreadable := unreadable + list(map(self._skipped, lost))), unreadable
        return records, unreadable

    def _centre(self, new: list[Work], done: dict[str, HostArray], team: Team) -> list[Unreadable]:
        progress, saved_s, unreadable = Progress(sum(len(rows) for _, rows in new)), time.monotonic(), []
        for place, found in team.each(*self._task(new)):
            image, rows = new[place]
            if isinstance(found, UnreadableImageError):
                unreadable.append(self._skipped(Unreadable(found, rows)))
            else:
                done[image.digest] = found
            progress.advance(len(image))
            if time.monotonic() - saved_s > CHECKPOINT_S:
                self.state.save_records(self.fit, done)
                saved_s = time.monotonic()
        if new:
            self.state.save_records(self.fit, done)
        return unreadable

    def _task(self, new: list[Work]) -> tuple[SearchingTask, list[Any]]:
        if self.extraction is None or self.plan.kind == "stack":
            return Centrer(self.fit), [image for image, _ in new]
        stacks, places = self.extraction.stacks, self.extraction.places
        items = [_Item(image, stacks[places[rows[0], 0]].image, places[rows, 1]) for image, rows in new]
        return _CentreAndCut(Centrer(self.fit), self.extraction.extractor), items

    def _skipped(self, unreadable: Unreadable) -> Unreadable:
        if not self.skip_bad:
            raise unreadable.error
        return unreadable

    def _records(self, done: dict[str, HostArray], unreadable: list[Unreadable]) -> HostArray:
        records = unmoved(len(self.plan.is_held), self.fit.unknown_angst, Flag.OUTSIDE)
        records["flags"][self.plan.is_held] = Flag.REFINED
        for image, rows in self.plan.work:
            if image.digest in done:
                records.put(rows, done[image.digest])
        for _, rows in unreadable:
            records["flags"][rows] = Flag.UNREADABLE
        return records
