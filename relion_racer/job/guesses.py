"""Where a reader had to guess at columns or at names, the images must bear the guess out."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, flagged
from relion_racer.engine.training import FEWEST_PARTICLES
from relion_racer.errors import RacerError
from relion_racer.job.inputs.plan import Plan
from relion_racer.relion.picks import Picks


def refuse_idle_guesses(picks: Picks, plan: Plan, fit: Fit, records: HostArray) -> None:
    """Stop if most of the picks that rest on a guess show no particle. A few picks cannot tell, unless none fits."""
    if plan.kind == "stack" or picks.micrographs is None:
        return
    is_outside, (names, places) = flagged(records, Flag.OUTSIDE), picks.micrographs
    is_idle = (
        is_outside
        | flagged(records, Flag.NO_SIGNAL)
        | (not (fit.seen_contrast or fit.model) or fit.finding == "no signal")
    )
    for guess in picks.guesses:
        rows = np.array([name in guess.micrographs for name in names], bool)[places] & ~plan.is_held
        if 2 * (is_idle if rows.sum() >= FEWEST_PARTICLES else is_outside)[rows].sum() > rows.sum():
            raise RacerError(f"{guess.what}, and the images show no particles at those picks", guess.remedy)
