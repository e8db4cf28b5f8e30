"""Choose between the micrographs, whose windows are wider, and the stack, to which the origins belong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.engine.misplacement import misplacement
from relion_racer.engine.saved.state import SavedState
from relion_racer.engine.settings import Settings
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.images.agreement import Likeness
from relion_racer.images.boxes import PickedBoxes
from relion_racer.job.inputs.plan import Kind, Plan, Work, plan_work
from relion_racer.job.inputs.sources import compare_with_micrographs, placed_by_overlaps
from relion_racer.job.options import Inputs
from relion_racer.relion.picks import Picks


def choose_source(picks: Picks, inputs: Inputs, settings: Settings, state: SavedState) -> Plan:
    """The plan, with the reason for its kind of image."""
    if len(picks) and picks.stacks is not None and picks.micrographs is not None and picks.coordinates_px is not None:
        plan = _of_both(picks, inputs, settings, state)
    elif inputs.source != "auto":
        plan = replace(plan_work(inputs.source, picks, inputs, settings), reason="as asked")
    elif picks.stacks is None:
        plan = replace(plan_work("micrographs", picks, inputs, settings), reason="since there is no stack")
    else:
        plan = replace(plan_work("stack", picks, inputs, settings), reason="since the input names no micrographs")
    if plan.unreadable and not inputs.skip_bad:
        count = f"{len(plan.unreadable):,} image files have faults; the first: " if plan.unreadable[1:] else ""
        raise UnreadableImageError(count + plan.unreadable[0].error.cause, plan.unreadable[0].error.remedy)
    return _with_places(plan, picks, state) if plan.kind == "stack" and picks.can_be_placed else plan


def _with_places(stack: Plan, picks: Picks, state: SavedState) -> Plan:
    """Boxes whose coordinates can be believed carry them, for the checks of a model."""
    is_placed, work = placed_by_overlaps(stack, picks, state), []
    for image, rows in stack.work:
        assert isinstance(image, PickedBoxes)
        places_angst = picks.places_angst[rows] + np.pad(picks.starts_angst[rows], [(0, 0), (1, 0)])
        work.append(Work(replace(image, known_places_angst=places_angst) if is_placed[rows].all() else image, rows))
    return replace(stack, work=work, is_placed=is_placed)


def _of_both(picks: Picks, inputs: Inputs, settings: Settings, state: SavedState) -> Plan:
    stack, micrographs = (_attempt(kind, picks, inputs, settings) for kind in ("stack", "micrographs"))
    alike = None
    if isinstance(stack, Plan) and isinstance(micrographs, Plan):
        alike, is_placed = compare_with_micrographs(stack, micrographs, picks, state)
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
        plan = replace(plan, coordinate_scale=state.remembered_scale(images[:1], lambda: misplacement(images).scale))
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
