"""Choose between the micrographs, whose windows are wider, and the stack, to which the origins belong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.geometry import DIAMETER_PX
from relion_racer.engine.settings import Settings
from relion_racer.engine.state import SavedState
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.execution.devices import CPU
from relion_racer.images.agreement import agreement
from relion_racer.images.picked import PickedImage
from relion_racer.job.inputs.plan import Kind, Plan, plan_work
from relion_racer.job.options import Options
from relion_racer.relion.picks import Picks

_PROBES = 4
_PROBED_PICKS = 8
_LEAST_AGREEMENT = 0.993  # subtracting a part of the particle leaves all the noise, and so a high correlation


def choose_source(picks: Picks, options: Options, settings: Settings, state: SavedState) -> tuple[Plan, str]:
    """The plan, and the reason for its kind of image."""
    if not len(picks):
        return Plan("micrographs", np.zeros(0), ""), ""
    plan, reason = _choose(picks, options, settings, state)
    if plan.unreadable and not options.skip_bad:
        count = f"{len(plan.unreadable):,} image files have faults; the first: " if plan.unreadable[1:] else ""
        raise UnreadableImageError(count + plan.unreadable[0][0])
    return plan, reason


def _choose(picks: Picks, options: Options, settings: Settings, state: SavedState) -> tuple[Plan, str]:
    if options.source != "auto":
        return plan_work(options.source, picks, options, settings), "as asked"
    if picks.stacks is None:
        return plan_work("micrographs", picks, options, settings), "there is no stack"
    if picks.micrographs is None or picks.coordinates_px is None:
        return plan_work("stack", picks, options, settings), "the input names no micrographs"
    stack, micrographs = _attempt("stack", picks, options, settings), _attempt("micrographs", picks, options, settings)
    if isinstance(stack, RacerError):
        if isinstance(micrographs, RacerError) or not micrographs.images:
            raise stack
        return micrographs, f"the stack cannot be used: {_cause(str(stack))}"
    if isinstance(micrographs, RacerError):
        return stack, f"the micrographs cannot be used: {_cause(str(micrographs))}"
    if micrographs.unreadable and (_lost(micrographs) > _lost(stack) or not micrographs.images):
        return stack, _cause(micrographs.unreadable[0][0])
    if picks.stack_angpix is None and stack.images:
        return stack, "old files count origins in its pixels, whose size is not stated"
    if not micrographs.images:
        return stack, "no pick lies inside a readable micrograph"
    if not _windows_match(micrographs, stack, picks, state):
        return stack, "windows cut from the micrographs do not match its images"
    return micrographs, "their windows are wider than the stack's boxes"


def _attempt(kind: Kind, picks: Picks, options: Options, settings: Settings) -> Plan | RacerError:
    try:
        return plan_work(kind, picks, options, settings)
    except RacerError as error:
        return error


def _cause(message: str) -> str:
    return message.rpartition(". ")[0]


def _lost(plan: Plan) -> int:
    return sum(len(rows) for _, rows in plan.unreadable)


def _windows_match(micrographs: Plan, stack: Plan, picks: Picks, state: SavedState) -> bool:
    """Compare a few boxes of the first stack of each pixel size with the micrograph at their coordinates."""
    owners = np.full(len(picks), -1)
    for number, rows in enumerate(micrographs.rows):
        owners[rows] = number
    probes: dict[tuple[float, float], tuple[PickedImage, PickedImage]] = {}
    for boxes, rows in zip(stack.images, stack.rows, strict=True):
        owner = owners[rows].max()
        if owner >= 0 and (key := (boxes.file_angpix, micrographs.images[owner].file_angpix)) not in probes:
            chosen = np.flatnonzero(owners[rows] == owner)[:_PROBED_PICKS]
            probes[key] = _probe(boxes.subset(chosen), micrographs.images[owner], picks, rows[chosen])
    pairs = list(probes.values())[:_PROBES]
    return state.remembered_match([image.digest for pair in pairs for image in pair], lambda: all(map(_match, pairs)))


def _probe(
    boxes: PickedImage, micrograph: PickedImage, picks: Picks, rows: HostArray
) -> tuple[PickedImage, PickedImage]:
    assert picks.coordinates_px is not None
    centred = replace(boxes, positions_px=np.zeros((len(rows), 2)), ctf=None)
    return centred, replace(micrograph, positions_px=picks.coordinates_px[rows], ctf=None)


def _match(pair: tuple[PickedImage, PickedImage]) -> bool:
    rows = np.arange(len(pair[0]))
    windows = [image.load(CPU.reference()).windows(rows, DIAMETER_PX) for image in pair]
    return bool(np.median(agreement(*windows)) > _LEAST_AGREEMENT)
