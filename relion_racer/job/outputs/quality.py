"""How many particles fit well, overall and on each micrograph; and the table from which a 3D job can start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.poses import VIEWS
from relion_racer.engine.records import UNSEARCHED, flagged
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.aligned import SCORE, write_aligned
from relion_racer.relion.file_names import ALIGNED, SCORES, YIELDS
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table
from relion_racer.relion.text import as_field
from relion_racer.wording import counted

_NAMED_MICROGRAPHS = 3


def yields(outcome: Outcome) -> tuple[list[str], HostArray, HostArray] | None:
    """Each micrograph's name, its picks and those that fit well. Stacks stand in for them. None without scores."""
    names = outcome.picks.micrographs or outcome.picks.stacks
    if names is None or outcome.score_cut is None:
        return None
    counts, good = (
        np.bincount(places, minlength=len(names.values)) for places in (names.places, names.places[outcome.fits_well])
    )
    return (
        [name for name, count in zip(names.values, counts, strict=True) if count],
        counts[counts > 0],
        good[counts > 0],
    )


def has_aligned(outcome: Outcome) -> bool:
    """Whether there is a stack, and every row that was searched has angles: results from before 0.4 have none."""
    is_searched = ~flagged(outcome.records, UNSEARCHED) & (outcome.records["class"] > 0)
    has_angles = is_searched.any() and np.isfinite(outcome.records["angles_deg"][is_searched]).all()
    return bool(outcome.picks.stacks and outcome.was_moved and has_angles)


def write_quality(staging: Staging, outcome: Outcome) -> None:
    """The yields, and the aligned particles."""
    if found := yields(outcome):
        names, counts, good = found
        columns = {"rlnMicrographName": np.array(list(map(as_field, names)), object), "rlnGroupNrParticles": counts}
        columns |= {"racerFitWell": good, SCORE: good / counts}
        write_star(staging.new / YIELDS, [Table.of_arrays("yields", columns)])
    if has_aligned(outcome):
        records = outcome.records
        keep = ~outcome.rejected & np.isfinite(records["angles_deg"][:, 0])
        maps = 1 + np.maximum(records["class"][keep] - 1, 0) // VIEWS if len(outcome.fit.maps) > 1 else None
        tables = outcome.source.as_particles(records["shift_angst"], keep)
        write_aligned(staging.new / ALIGNED, *tables, records["angles_deg"][keep], outcome.scores[keep], maps)


def about_quality(outcome: Outcome) -> Iterator[tuple[str, str]]:
    """Findings, each with its label."""
    if (found := yields(outcome)) is None:
        return
    (names, counts, good), cut, total = found, outcome.score_cut, len(outcome.records)
    where = f"{SCORE} in {ALIGNED}, with Subset selection," if has_aligned(outcome) else f"racerScore in {SCORES}"
    yield (
        "Fit",
        f"{int(good.sum()):,} of {counted(total, 'pick')} ({good.sum() / total:.0%}) fit well. The others may be "
        f"damaged, crowded, faint or junk. A cut on {where} at {cut:g} or more keeps the first.",
    )
    if len(names) > _NAMED_MICROGRAPHS:
        worst = np.argsort((good + 1) / (counts + 2), kind="stable")[:_NAMED_MICROGRAPHS]  # a few picks prove little
        shares = ", ".join(f"{names[row]} ({good[row] / counts[row]:.0%})" for row in worst)
        yield "Yield", f"The median yield of a micrograph is {np.median(good / counts):.0%}. The worst: {shares}."
