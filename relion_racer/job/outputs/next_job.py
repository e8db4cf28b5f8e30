"""The job to run next, with its settings. It must work, and must not undo what was done to the particles."""

from __future__ import annotations

import shlex
from pathlib import Path

import numpy as np

from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.nodes import relion_version
from relion_racer.relion.pipeline import COORDINATES, COORDINATES_LIST, MICROGRAPHS, PARTICLES

_UNCHECKED = "But if the stack was polished or subtracted, run this job with --in_mics, which checks that, first."


def next_job(outcome: Outcome, directory: Path) -> list[str]:
    """Lines for the end of the log."""
    plan, picks, particles = outcome.plan, outcome.picks, directory / PARTICLES
    box = [f"  Particle box size (pix): {outcome.box_px}"] if outcome.box_px else []
    if (directory / COORDINATES).exists():
        return [
            "Next, run Particle extraction with:",
            f"  micrograph STAR file: {directory / MICROGRAPHS}",
            f"  Input coordinates: {directory / (COORDINATES if relion_version(directory) == 3 else COORDINATES_LIST)}",
            *box,
        ]
    if picks.stacks is None:
        return []
    if plan.likeness == "mirrored" and plan.kind == "micrographs":
        return ["Next, run this job again with --source stack."]
    is_reworked = plan.likeness in ("mirrored", "different") or (picks.is_reworked and plan.likeness is None)
    if is_reworked or not plan.has_micrographs:
        why = "new boxes would lose what was done to this stack" if is_reworked else "the micrographs are not at hand"
        return [
            f"Next, move the boxes themselves, since {why}. Class2D then takes centred.star:",
            f"  relion_stack_create --i {shlex.quote(str(particles))} --o centred --apply_rounded_offsets_only",
        ]
    sizes = np.unique([] if picks.stack_angpix is None else picks.stack_angpix)
    return [
        "Next, run Particle extraction, so that Class2D gets centred boxes:",
        "  OR re-extract refined particles? Yes",
        f"  Refined particles STAR file: {particles}",
        "  Reset the refined offsets to zero? No",
        "  OR: re-center refined coordinates? Yes, on 0, 0, 0",
        *box,
        *([f"  Additional arguments: --ref_angpix {sizes.min():g}"] if len(sizes) > 1 else []),  # it insists on one
        *([_UNCHECKED] if plan.kind == "stack" and plan.likeness is None else []),
    ]
