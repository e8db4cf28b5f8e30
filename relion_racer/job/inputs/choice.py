"""Choose between the micrographs, whose windows are wider, and the stack, to which the origins belong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.engine.misplacement import misplacement
from relion_racer.engine.settings import Settings
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.images.agreement import Likeness
from relion_racer.images.boxes import PickedBoxes
from relion_racer.job.inputs.comparisons import Comparer
from relion_racer.job.inputs.identity import with_sources_told_apart
from relion_racer.job.inputs.plan import Kind, Plan, Work, plan_work
from relion_racer.job.inputs.sources import compare_with_micrographs, placed_by_overlaps
from relion_racer.job.options import Inputs
from relion_racer.relion.picks import Picks


def choose_source(picks: Picks, inputs: Inputs, settings: Settings, compare: Comparer) -> Plan:
    """The plan, with the reason for its kind of image."""
    if len(picks) and picks.stacks is not None and picks.micrographs is not None and picks.coordinates_px is not None:
        plan = _of_both(picks, inputs, settings, compare)
    elif inputs.source != "auto":
        plan = replace(plan_work(inputs.source, picks, inputs, settings), reason="as asked")
    elif picks.stacks is None:
        plan = replace(plan_work("micrographs", picks, inputs, settings), reason="since there is no stack")
    else:
        plan = replace(plan_work("stack", picks, inputs, settings), reason="since the input names no micrographs")
    if plan.unreadable and not inputs.skip_bad:
        count = f"{len(plan.unreadable):,} image files have faults; the first: " if plan.unreadable[1:] else ""
        raise UnreadableImageError(count + plan.unreadable[0].error.cause, plan.unreadable[0].error.remedy)
    return _with_places(plan, picks, compare) if plan.kind == "stack" and plan.work else plan


def _with_places(stack: Plan, picks: Picks, compare: Comparer) -> Plan:
    """Boxes whose coordinates can be believed carry them, for the checks of a model."""
    told_apart = with_sources_told_apart(stack, picks, compare)
    if not picks.can_be_placed:
        return told_apart
    stack = replace(told_apart, is_placed=stack.is_placed)
    is_placed, work = placed_by_overlaps(stack, picks, compare) | told_apart.is_placed, []
    for image, rows in stack.work:
        assert isinstance(image, PickedBoxes)
        centres_angst = picks.places_angst[rows] + picks.starts_angst[rows]
        places_angst = np.column_stack([stack.micrograph_numbers[rows], centres_angst])
        work.append(Work(replace(image, known_places_angst=places_angst) if is_placed[rows].all() else image, rows))
    return replace(stack, work=work, is_placed=is_placed)


def _of_both(picks: Picks, inputs: Inputs, settings: Settings, compare: Comparer) -> Plan:
    stack, micrographs = (_attempt(kind, picks, inputs, settings) for kind in ("stack", "micrographs"))
    alike = None
    if isinstance(stack, Plan) and isinstance(micrographs, Plan):
        alike, is_placed = compare_with_micrographs(stack, micrographs, picks, compare)
        stack, micrographs = replace(stack, is_placed=is_placed), replace(micrographs, boxes_px=stack.boxes_px)
    kind, reason = (inputs.source, "as asked") if inputs.source != "auto" else _prefer(stack, micrographs, alike, picks)
    if isinstance(plan := stack if kind == "stack" else micrographs, RacerError):
        raise plan
    if kind == "micrographs" and alike == "mirrored":
        cause = "the stack is mirrored against its micrographs, so origins from --source micrographs would not fit it"
        raise RacerError(cause, "Leave that option out")
    if kind == "micrographs" and (isinstance(stack, RacerError) or stack.unreadable):
        fault = stack if isinstance(stack, RacerError) else stack.unreadable[0].error
        warning = f"{fault.cause}. The micrographs were centred, but RELION needs new boxes: re-extract them."
        plan = replace(plan, warnings=[*plan.warnings, warning])
    if kind == "stack" and alike == "different" and isinstance(micrographs, Plan) and not picks.is_reworked:
        images = micrographs.images
        scale = compare.state.remembered_scale(images[:1], lambda: misplacement(images).scale)
        plan = replace(plan, coordinate_scale=scale)
    can_extract = isinstance(micrographs, RacerError) or not micrographs.unreadable
    return replace(plan, reason=reason, likeness=alike, has_micrographs=can_extract or kind == "micrographs")


def _prefer(
    stack: Plan | RacerError, micrographs: Plan | RacerError, alike: Likeness | None, picks: Picks
) -> tuple[Kind, str]:
    if isinstance(stack, RacerError):
        is_usable = isinstance(micrographs, Plan) and micrographs.images
        return "micrographs" if is_usable else "stack", "since the stack does not fit its table"
    if isinstance(micrographs, RacerError):
        return "stack", "since the micrographs' pixel size is not known (--in_mics would give it)"
    if micrographs.unreadable and (_lost(micrographs) > _lost(stack) or not micrographs.images):
        return "stack", "since not all of the micrographs are at hand"
    if not (picks.stack_size and picks.stack_size.is_stated) and stack.images:
        return "stack", "since old files count origins in its pixels, whose size is not stated"
    if not micrographs.images:
        return "stack", "since no pick lies inside its micrograph"
    if alike in ("mirrored", "different"):
        return "stack", "since its images differ from windows cut from the micrographs"
    return "micrographs", "since their windows are wider than the stack's boxes"


def _attempt(kind: Kind, picks: Picks, inputs: Inputs, settings: Settings) -> Plan | RacerError:
    try:
        return plan_work(kind, picks, inputs, settings)
    except RacerError as error:
        return error


def _lost(plan: Plan) -> int:
    return sum(len(rows) for _, rows in plan.unreadable)
