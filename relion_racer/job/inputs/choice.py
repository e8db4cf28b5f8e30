"""Choose between the micrographs, whose windows are wider, and the stack, to which the origins belong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.engine.saved.state import SavedState
from relion_racer.engine.scale import coordinate_scale
from relion_racer.engine.settings import Settings
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.images.agreement import Likeness
from relion_racer.job.inputs.plan import Kind, Plan, plan_work
from relion_racer.job.inputs.sources import compare_with_micrographs, place_by_overlaps
from relion_racer.job.options import Inputs
from relion_racer.relion.picks import Picks


def choose_source(picks: Picks, inputs: Inputs, settings: Settings, state: SavedState) -> Plan:
    """The plan, with the reason for its kind of image. The picks learn the pixel size that it found."""
    if not len(picks):
        return Plan("micrographs", np.zeros(0), "")
    if picks.stacks is not None and picks.micrographs is not None and picks.coordinates_px is not None:
        plan = _of_both(picks, inputs, settings, state)
    elif inputs.source != "auto":
        plan = replace(plan_work(inputs.source, picks, inputs, settings), reason="as asked")
    elif picks.stacks is None:
        plan = replace(plan_work("micrographs", picks, inputs, settings), reason="since there is no stack")
    else:
        plan = replace(plan_work("stack", picks, inputs, settings), reason="since the input names no micrographs")
    if plan.unreadable and not inputs.skip_bad:
        count = f"{len(plan.unreadable):,} image files have faults; the first: " if plan.unreadable[1:] else ""
        raise UnreadableImageError(count + plan.unreadable[0][0])
    if plan.kind == "micrographs" and picks.micrograph_angpix is None:
        picks.micrograph_angpix = plan.angpix
    if plan.kind == "stack" and picks.stack_angpix is None:
        picks.stack_angpix = plan.angpix
    if plan.kind == "stack" and picks.can_be_placed:
        place_by_overlaps(plan, picks, state)
    return plan


def _of_both(picks: Picks, inputs: Inputs, settings: Settings, state: SavedState) -> Plan:
    stack, micrographs = (_attempt(kind, picks, inputs, settings) for kind in ("stack", "micrographs"))
    alike = None
    if isinstance(stack, Plan) and isinstance(micrographs, Plan):
        alike = compare_with_micrographs(stack, micrographs, picks, state)
    kind, reason = (inputs.source, "as asked") if inputs.source != "auto" else _prefer(stack, micrographs, alike, picks)
    if isinstance(plan := stack if kind == "stack" else micrographs, RacerError):
        raise plan
    if kind == "micrographs" and (isinstance(stack, RacerError) or stack.unreadable):
        fault = _cause(str(stack) if isinstance(stack, RacerError) else stack.unreadable[0][0])
        plan.warnings.append(f"{fault}. The micrographs were centred, but RELION needs new boxes: re-extract them.")
    can_extract = isinstance(micrographs, RacerError) or not micrographs.unreadable
    if isinstance(stack, Plan):
        plan.boxes_px = stack.boxes_px
    if kind == "stack" and alike == "different" and isinstance(micrographs, Plan) and not picks.is_reworked:
        plan.coordinate_scale = state.remembered_scale(
            micrographs.images[:1], lambda: coordinate_scale(micrographs.images)
        )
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
    if picks.stack_angpix is None and stack.images:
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


def _cause(message: str) -> str:
    return message.rpartition(". ")[0]


def _lost(plan: Plan) -> int:
    return sum(len(rows) for _, rows in plan.unreadable)
