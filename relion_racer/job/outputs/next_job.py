"""The job to run next, with its settings and its input. It must work, and must not undo what was done to a stack."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from itertools import count

import numpy as np

from relion_racer.job.outputs.outcome import BOX_DIAMETERS, Outcome
from relion_racer.relion.file_names import COORDINATES, COORDINATES_LIST, MICROGRAPHS
from relion_racer.relion.next_input import for_extraction, for_moving
from relion_racer.relion.nodes import relion_version
from relion_racer.relion.pickers.as_picks import micrographs_of
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star

_UNCHECKED = "But if the stack was polished or subtracted, run this job with --in_mics, which checks that, first."
_WITHOUT_CTF = (
    "These micrographs have no CTF. If they are denoised or filtered copies, boxes must be cut from the originals: "
    "run this job again with those as --in_mics."
)


def prepare_next_job(outcome: Outcome, staging: Staging) -> list[str]:
    """Write what that job needs beyond the outputs, and return the lines for the end of the log."""
    if outcome.next_step is None or (outcome.rejected.all() and outcome.next_step != "extract"):
        return []
    lines = list(
        {"extract": _extract, "re-extract": _re_extract, "move boxes": _move_boxes}[outcome.next_step](outcome, staging)
    )
    if relion_version(staging.home) in (3, None) and any(x.file.dtype.name == "float16" for x in outcome.plan.images):
        lines.append("The images are float16, which RELION 3.1 cannot read. That job needs RELION 4.0 or later.")
    return lines


def _extract(outcome: Outcome, staging: Staging) -> Iterator[str]:
    home, version = staging.home, relion_version(staging.home)
    yield "Next, run Particle extraction with:"
    yield f"  micrograph STAR file: {home / MICROGRAPHS}"
    if version is None:
        yield f"  Input coordinates: {home / COORDINATES_LIST} (RELION 4.0, 5.0) or {home / COORDINATES} (3.1)"
    else:
        yield f"  Input coordinates: {home / (COORDINATES if version == 3 else COORDINATES_LIST)}"
    yield from _box(outcome)
    if outcome.picks.ctf is None and len(outcome.picks):
        yield _WITHOUT_CTF


def _box(outcome: Outcome) -> Iterator[str]:
    if outcome.box_px:
        yield f"  Particle box size (pix): {outcome.box_px}" + " (a guess)" * (not outcome.fit.size_angst)
    else:
        side_angst = BOX_DIAMETERS * outcome.boxed_size_angst
        yield f"  Particle box size (pix): an even number that spans {side_angst:.0f} Å on the micrographs"
    if outcome.rescaled_box_px != outcome.box_px:
        yield from ("  Rescale particles? Yes", f"  Re-scaled size (pixels): {outcome.rescaled_box_px}")
    yield f"  Invert contrast? {'Yes' if outcome.inverts else 'No'}"


def _re_extract(outcome: Outcome, staging: Staging) -> Iterator[str]:
    picks, plan, keep = outcome.picks, outcome.plan, ~outcome.rejected
    optics, table = outcome.source.as_particles(outcome.records["shift_angst"], keep)
    boxes_px = plan.boxes_px if picks.stacks else np.full(len(picks), outcome.box_px)
    yield "Next, run Particle extraction, so that Class2D gets centred boxes:"
    if not outcome.writes_picks and outcome.micrograph_angpix is not None:
        # RELION pairs optics groups by name, so they are the particles' own.
        write_star(staging.new / MICROGRAPHS, micrographs_of(picks, optics).tables)
    if outcome.micrograph_angpix is None:
        yield "  As the micrographs, give the file that these particles were extracted with"
    else:
        yield f"  micrograph STAR file: {staging.home / MICROGRAPHS}"
    yield "  OR re-extract refined particles? Yes"
    yield f"  Refined particles STAR file: {for_extraction(staging, optics, table, picks.kept(keep), boxes_px[keep])}"
    yield "  Reset the refined offsets to zero? No"
    yield "  OR: re-center refined coordinates? Yes, on 0, 0, 0"
    yield from _box(outcome)
    size = picks.stack_size or picks.micrograph_size
    if size and len(sizes := np.unique(size.angpix[np.isfinite(size.angpix)])) > 1:  # it insists on one
        yield f"  Additional arguments: --ref_angpix {sizes.min():g}"
    if plan.kind == "stack" and plan.likeness is None:
        yield _UNCHECKED


def _move_boxes(outcome: Outcome, staging: Staging) -> Iterator[str]:
    picks, plan, keep, centres_px = outcome.picks, outcome.plan, ~outcome.rejected, None
    if plan.is_placed.all() and picks.coordinates_px is not None and picks.micrograph_size is not None:
        moves_angst = picks.starts_angst + outcome.records["shift_angst"]
        centres_px = (picks.coordinates_px + np.round(moves_angst / picks.micrograph_size.angpix[:, None]))[keep]
    optics, table = outcome.source.as_particles(outcome.records["shift_angst"], keep)
    paths = for_moving(staging, optics, table, picks.kept(keep), plan.boxes_px[keep], centres_px)
    # Later jobs may be using the boxes that an earlier pass's advice made.
    roots = (staging.home / ("centred" + f"_{number}" * (number > 1)) for number in count(1))
    unused = (root for root in roots if not any(root.with_suffix(x).exists() for x in (".star", ".mrcs")))
    outputs = [next(unused) for _ in paths]
    tables = " or ".join(f"{output}.star" for output in outputs)
    why = (
        "new boxes would lose what was done to this stack" if outcome.is_reworked else "the micrographs are not at hand"
    )
    yield f"Next, move the boxes themselves, since {why}. Class2D then takes {tables}."
    if plan.likeness in ("mirrored", "different"):
        yield "The origins are known to fit only these boxes, so do not extract the particles again with them."
    elif centres_px is not None:
        yield "The coordinates there are on the new centres, for a later extraction."
    elif picks.coordinates_px is not None:
        yield "The coordinates there stay off centre, so a later extraction must start from this job's particles.star."
    for path, output in zip(paths, outputs, strict=True):
        files = f"--i {shlex.quote(str(path))} --o {shlex.quote(str(output))}"
        yield f"  relion_stack_create {files} --apply_rounded_offsets_only --one_by_one"
