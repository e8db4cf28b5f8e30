"""Centre the images that are not yet done, and save the work as it goes."""

from __future__ import annotations

import time

from relion_racer.arrays import HostArray
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, raise_flag, unmoved
from relion_racer.engine.saved.state import SavedState
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.team import Team
from relion_racer.job.inputs.plan import Plan
from relion_racer.job.log import Progress, say
from relion_racer.wording import counted

CHECKPOINT_S = 30.0


def centre_all(plan: Plan, fit: Fit, state: SavedState, team: Team, *, skip_bad: bool) -> HostArray:
    """The record of every pick, from the saved state where possible."""
    saved = state.load_records(fit)
    done = {image.digest: saved[image.digest] for image in plan.images if image.digest in saved}
    new = [index for index, image in enumerate(plan.images) if image.digest not in done]
    if plan.images:
        say(f"Centring {counted(len(new), 'image file')}" + (f"; {len(done):,} are already done." if done else "."))
    progress, saved_s = Progress(sum(len(plan.images[index]) for index in new)), time.monotonic()
    for place, found in team.each(Centrer(fit), [plan.images[index] for index in new]):
        image = plan.images[new[place]]
        if not isinstance(found, str):
            done[image.digest] = found
        elif skip_bad:
            plan.unreadable.append((found, plan.rows[new[place]]))
        else:
            raise UnreadableImageError(found)
        progress.advance(len(image))
        if time.monotonic() - saved_s > CHECKPOINT_S:
            state.save_records(fit, done)
            saved_s = time.monotonic()
    state.save_records(fit, done)

    records = unmoved(len(plan.angpix), fit.unknown_angst)
    for image, rows in zip(plan.images, plan.rows, strict=True):
        if image.digest in done:
            records[rows] = done[image.digest]
    for rows in plan.outside:
        raise_flag(records, rows, Flag.OUTSIDE)
    for _, rows in plan.unreadable:
        raise_flag(records, rows, Flag.UNREADABLE)
    return records
