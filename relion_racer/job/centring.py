"""Centre the images that are not yet done, and save the work as it goes."""

from __future__ import annotations

import time

from relion_racer.arrays import HostArray
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, unmoved
from relion_racer.engine.saved.state import CHECKPOINT_S, SavedState
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.team import Team
from relion_racer.job.inputs.plan import Plan, Unreadable
from relion_racer.job.log import Progress, say
from relion_racer.wording import counted


def centre_all(
    plan: Plan, fit: Fit, done: dict[str, HostArray], state: SavedState, team: Team, *, skip_bad: bool
) -> tuple[HostArray, list[Unreadable]]:
    """The record of every pick, from those that are `done` where possible; and all the images that were skipped."""
    done, unreadable = dict(done), list(plan.unreadable)
    new = [work for work in plan.work if work.image.digest not in done]
    if plan.work:
        old = len(plan.work) - len(new)
        say(f"Centring {counted(len(new), 'image file')}" + (f"; {old:,} are already done." if old else "."))
    progress, saved_s = Progress(sum(len(rows) for _, rows in new)), time.monotonic()
    for place, found in team.each(Centrer(fit), [image for image, _ in new]):
        image, rows = new[place]
        if not isinstance(found, UnreadableImageError):
            done[image.digest] = found
        elif skip_bad:
            unreadable.append(Unreadable(found, rows))
        else:
            raise found
        progress.advance(len(image))
        if time.monotonic() - saved_s > CHECKPOINT_S:
            state.save_records(fit, done)
            saved_s = time.monotonic()
    if new:
        state.save_records(fit, done)

    records = unmoved(len(plan.is_held), fit.unknown_angst, Flag.OUTSIDE)
    records["flags"][plan.is_held] = Flag.REFINED
    for _, rows in unreadable:
        records["flags"][rows] = Flag.UNREADABLE
    for image, rows in plan.work:
        if image.digest in done:
            records.put(rows, done[image.digest])
    return records, unreadable
