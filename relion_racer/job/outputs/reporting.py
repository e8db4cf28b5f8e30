"""Gather what the report shows, at a cost that does not grow with the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from relion_racer import __version__
from relion_racer.arrays import HostArray
from relion_racer.engine.records import Flag, flagged, moves_angst
from relion_racer.engine.saved.state import SavedState
from relion_racer.execution.team import Team
from relion_racer.files import atomically
from relion_racer.job import narration
from relion_racer.job.outputs import summary
from relion_racer.job.outputs.maps import view_distributions
from relion_racer.job.outputs.next_jobs import NextJobs
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.job.outputs.thumbnails import take_thumbnail
from relion_racer.relion.file_names import REPORT
from relion_racer.relion.publishing import Staging
from relion_racer.report.contents import Contents
from relion_racer.report.renderer import Renderer
from relion_racer.thumbnail import Thumbnail
from relion_racer.wording import counted

_THUMBNAILS = 4


def start_report(
    staging: Staging,
    renderer: Renderer,
    outcome: Outcome,
    warnings: Sequence[str],
    advice: NextJobs,
    facts: Mapping[str, str],
    state: SavedState,
    team: Team,
) -> Callable[[], list[str]]:
    """Have logfile.pdf drawn while the job goes on. The function that is returned waits for it, and writes it.

    A failure is returned from that as a warning: it must never lose the result.
    """
    failures: list[str] = []

    @contextmanager
    def as_a_warning() -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = str(error) or type(error).__name__
            failures.append(f"The report could not be drawn ({cause}). The result is complete without it.")

    def finish() -> list[str]:
        if not failures:
            with as_a_warning(), atomically(staging.new / REPORT) as path:
                path.write_bytes(drawing.result())
        return failures

    with as_a_warning():
        facts = {"Job": f"{staging.home}, relion-racer {__version__}", **facts}
        drawing = renderer.draw(_contents(outcome, warnings, advice, facts, _thumbnails(outcome, state, team)))
    return finish


def _thumbnails(outcome: Outcome, state: SavedState, team: Team) -> list[Thumbnail]:
    """Pictures of a few images: those with the largest moves, and the one with the most junk."""
    plan, fit = outcome.plan, outcome.fit
    moves = moves_angst(outcome.records)
    chosen = np.argsort([-moves[rows].max() for _, rows in plan.work], kind="stable")[:_THUMBNAILS]
    saved, is_junk = state.load_thumbnails(fit), flagged(outcome.records, Flag.JUNK)
    if is_junk.any() and not any(is_junk[plan.work[index].rows].any() for index in chosen):
        chosen = np.append(chosen, np.argmax([is_junk[rows].sum() for _, rows in plan.work]))
    new = [index for index in chosen if plan.work[index].image.digest not in saved]
    items = [(plan.work[i].image, outcome.records[plan.work[i].rows]) for i in new]
    taken = team.map(partial(take_thumbnail, fit.angpix, fit.contrast), items)
    saved |= {image.digest: found for (image, _), found in zip(items, taken, strict=True) if found}
    thumbnails = {image.digest: saved[image.digest] for i in chosen if (image := plan.work[i].image).digest in saved}
    state.save_thumbnails(fit, thumbnails)
    return list(thumbnails.values())


def _contents(
    outcome: Outcome,
    warnings: Sequence[str],
    advice: NextJobs,
    facts: Mapping[str, str],
    thumbnails: Sequence[Thumbnail],
) -> Contents:
    fit, plan, model = outcome.fit, outcome.plan, outcome.fit.model
    parameters = {
        **facts,
        "Diameter": narration.diameter(fit),
        "Method": f"{fit.method} (asked: {fit.settings.method}); moves of up to {fit.offset_range_angst:.0f} Å",
    }
    if plan.images:
        parameters["Images"] = (
            f"the {plan.kind} in {counted(len({image.file.path for image in plan.images}), 'file')}, "
            f"protein {'white' if outcome.fit.contrast > 0 else 'dark'}, "
            f"{plan.images[0].file_angpix:g} Å per pixel from {plan.angpix_source}"
        )
    classes = np.bincount(outcome.searched["class"], minlength=1 + (len(model.averages) if model else 0))
    return Contents(
        state=outcome.verdict.state,
        headline=summary.headline(outcome),
        warnings=warnings,
        findings=summary.findings(outcome),
        next_job=advice.next.lines() if advice.next else [],
        later_jobs=[step.lines() for step in advice.later],
        notes=list(summary.notes(outcome)),
        parameters=parameters,
        diameter_angst=fit.diameter_angst,
        angpix=fit.angpix,
        shifts_angst=outcome.searched["shift_angst"],
        uncertainties_angst=outcome.searched["uncertainty_angst"] if outcome.has_uncertainties else None,
        micrograph_shifts_angst=_mean_shifts(outcome),
        yields=outcome.collection and outcome.collection.shares,
        declined=outcome.declined,
        averages=None if model is None else model.averages,
        class_shares=classes / max(1, classes.sum()),
        thumbnails=thumbnails,
        maps=fit.maps,
        views=view_distributions(outcome),
    )


def _mean_shifts(outcome: Outcome) -> HostArray:
    """(micrographs, 3): the mean shift along rows and columns, and the mean length. Stacks stand in for them."""
    numbers, columns = (
        outcome.plan.micrograph_numbers,
        (*outcome.records["shift_angst"].T, moves_angst(outcome.records)),
    )
    counts = np.bincount(numbers)
    return np.stack([np.bincount(numbers, column)[counts > 0] / counts[counts > 0] for column in columns], axis=1)
