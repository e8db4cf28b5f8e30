"""The job to run next, with its settings and its input. It must work, and must not undo what was done to a stack."""

from __future__ import annotations

import shlex
from pathlib import Path

import numpy as np

from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.next_input import for_extraction, for_moving
from relion_racer.relion.nodes import relion_version
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.pickers.as_picks import micrographs_of
from relion_racer.relion.picks import Input
from relion_racer.relion.pipeline import COORDINATES, COORDINATES_LIST, MICROGRAPHS
from relion_racer.relion.star import write_star

_UNCHECKED = "But if the stack was polished or subtracted, run this job with --in_mics, which checks that, first."


def prepare_next_job(outcome: Outcome, source: Input, directory: Path) -> list[str]:
    """Write what that job needs beyond the outputs, and return the lines for the end of the log."""
    if outcome.next_step == "extract":
        return [
            "Next, run Particle extraction with:",
            f"  micrograph STAR file: {directory / MICROGRAPHS}",
            f"  Input coordinates: {directory / (COORDINATES if relion_version(directory) == 3 else COORDINATES_LIST)}",
            *_box(outcome),
        ]
    if outcome.next_step == "run again":
        return ["Next, run this job again with --source stack."]
    if not isinstance(source, ParticlesFile) or outcome.next_step is None or outcome.rejected.all():
        return []
    return (_re_extract if outcome.next_step == "re-extract" else _move_boxes)(outcome, source, directory)


def _box(outcome: Outcome) -> list[str]:
    lines = [f"  Particle box size (pix): {outcome.box_px}"] if outcome.box_px else []
    if outcome.rescaled_box_px != outcome.box_px:
        lines += ["  Rescale particles? Yes", f"  Re-scaled size (pixels): {outcome.rescaled_box_px}"]
    return lines


def _re_extract(outcome: Outcome, source: ParticlesFile, directory: Path) -> list[str]:
    picks, plan, keep = outcome.picks, outcome.plan, ~outcome.rejected
    table = source.centred(outcome.records["shift_angst"], keep)
    particles = for_extraction(directory, source.optics, table, picks.kept(keep), plan.boxes_px[keep])
    micrographs = "  As the micrographs, give the file that these particles were extracted with"
    if picks.micrograph_angpix is not None:  # RELION pairs optics groups by name, so they are the particles' own
        write_star(directory / MICROGRAPHS, micrographs_of(picks, source.optics, source.groups).tables)
        micrographs = f"  micrograph STAR file: {directory / MICROGRAPHS}"
    sizes = np.unique([] if picks.stack_angpix is None else picks.stack_angpix)
    return [
        "Next, run Particle extraction, so that Class2D gets centred boxes:",
        micrographs,
        "  OR re-extract refined particles? Yes",
        f"  Refined particles STAR file: {particles}",
        "  Reset the refined offsets to zero? No",
        "  OR: re-center refined coordinates? Yes, on 0, 0, 0",
        *_box(outcome),
        *([f"  Additional arguments: --ref_angpix {sizes.min():g}"] if len(sizes) > 1 else []),  # it insists on one
        *([_UNCHECKED] if plan.kind == "stack" and plan.likeness is None else []),
    ]


def _move_boxes(outcome: Outcome, source: ParticlesFile, directory: Path) -> list[str]:
    picks, keep, centres_px = outcome.picks, ~outcome.rejected, None
    if outcome.plan.is_placed.all() and picks.coordinates_px is not None and picks.micrograph_angpix is not None:
        moves_angst = picks.starts_angst + outcome.records["shift_angst"]
        centres_px = (picks.coordinates_px + np.round(moves_angst / picks.micrograph_angpix[:, None]))[keep]
    table = source.centred(outcome.records["shift_angst"], keep)
    paths = for_moving(directory, source.optics, table, picks.kept(keep), outcome.plan.boxes_px[keep], centres_px)
    names = ["centred"] if len(paths) == 1 else [f"centred_{number}" for number in range(1, len(paths) + 1)]
    why = (
        "new boxes would lose what was done to this stack" if outcome.is_reworked else "the micrographs are not at hand"
    )
    later = (
        "are on the new centres, for a later extraction"
        if centres_px is not None
        else ("stay off centre, so a later extraction must start from this job's particles.star")
    )
    return [
        f"Next, move the boxes themselves, since {why}. Class2D then takes {' or '.join(f'{x}.star' for x in names)}.",
        *([f"The coordinates there {later}."] if picks.coordinates_px is not None else []),
        *(
            f"  relion_stack_create --i {shlex.quote(str(path))} --o {name} --apply_rounded_offsets_only --one_by_one"
            for path, name in zip(paths, names, strict=True)
        ),
    ]
