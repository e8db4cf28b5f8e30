"""What the user is told about a finished run: its verdict, notes, warnings and the next job."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import numpy as np

from relion_racer.centring.learning.class_centres import typical_length_px
from relion_racer.centring.matching.geometry import DIAMETER_PX
from relion_racer.engine.recipe import TELLING_PARTICLES
from relion_racer.engine.records import Flag, moves_angst
from relion_racer.job.log import counted
from relion_racer.job.outputs.filters import can_find_duplicates
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.pipeline import COORDINATES, PARTICLES, REJECTED

_MANY = 0.15
_BODY_RADIUS = 0.4  # of the diameter: a particle seldom lies with its longest axis toward the box's edge


def verdict(outcome: Outcome) -> str:
    """One sentence on what was done."""
    particles = counted(len(outcome.records), "particle")
    if not len(outcome.records):
        return "There are no particles yet, so the output is empty."
    if outcome.method == "none":
        reasons = {"too few": "there are too few to learn from", "mirrored": "the picks seem mirrored"}
        return f"Left {particles} unmoved: {reasons.get(outcome.recipe.finding, 'no signal was found at the picks')}."
    longest_angst = np.percentile(moves_angst(outcome.searched), 90) if len(outcome.searched) else 0.0
    moves = f"mean shift {outcome.mean_move_angst:.1f} Å, nine in ten under {longest_angst:.1f} Å"
    error = f"; expected error {outcome.mean_uncertainty_angst:.1f} Å" if outcome.has_uncertainties else ""
    return f"Centred {counted(len(outcome.searched), 'particle')} by {outcome.method}: {moves}{error}."


def notes(outcome: Outcome) -> Iterator[str]:
    """Facts that are no cause for alarm."""
    options = outcome.options
    if outcome.method == "scm":
        yield "The method scm suits large, dense particles such as ribosomes. It makes the picks of most others worse."
    if len(outcome.records) and not can_find_duplicates(outcome.picks):
        yield "Duplicates were not counted, since that needs coordinates and the micrographs' pixel size (--in_mics)."
    elif outcome.count(Flag.DUPLICATE) and not options.remove_duplicates:
        yield (
            f"{counted(outcome.count(Flag.DUPLICATE), 'pick')} ended within {options.duplicate_distance_angst:.0f} Å "
            "of a more certain one. Duplicates in different half-sets inflate the FSC: see --remove_duplicates."
        )
    if options.filters:
        reasons = ", ".join(f"{int(rows.sum()):,} {reason}" for reason, rows in outcome.rejections.items())
        yield f"Set aside in {REJECTED}: {reasons}. Kept {int((~outcome.rejected).sum()):,}."


def warnings(outcome: Outcome) -> list[str]:
    """Each names what was seen and what to change. None arises on a healthy run."""
    return [*outcome.picks.warnings, *outcome.plan.warnings, *_about_images(outcome), *_about_signal(outcome)]


def _about_images(outcome: Outcome) -> Iterator[str]:
    plan, diameter_angst = outcome.plan, outcome.settings.diameter_angst
    if plan.unreadable:
        skipped = counted(outcome.count(Flag.UNREADABLE), "particle")
        yield f"Skipped {skipped} of unreadable images. {plan.unreadable[0][0]}."
    if count := outcome.count(Flag.OUTSIDE):
        yield (
            f"Left {counted(count, 'pick')} unmoved that lie outside their images. "
            "Check that the coordinates belong to these micrographs, at this binning."
        )
    if count := outcome.count(Flag.BLANK):
        yield f"Left {counted(count, 'pick')} unmoved whose images are constant. Remove those images."
    if plan.kind == "stack" and outcome.method != "none":
        cut = 0
        for image, rows in zip(plan.images, plan.rows, strict=True):
            centres_angst = image.positions_px * image.file_angpix + outcome.records["shift_angst"][rows]
            room_angst = np.array(image.file.shape) * image.file_angpix / 2 - _BODY_RADIUS * diameter_angst
            cut += int((np.abs(centres_angst) > room_angst).any(axis=1).sum())
        if cut > _MANY * len(outcome.records):
            yield (
                f"The boxes are so tight that their edges cut {cut / len(outcome.records):.0%} of the centred "
                "particles. Re-extract from the micrographs, with re-centring and a larger box."
            )


def _about_signal(outcome: Outcome) -> Iterator[str]:
    recipe, settings = outcome.recipe, outcome.settings
    if recipe.finding == "mirrored":
        yield (
            "There is no signal at the picks, but there is at the picks mirrored in Y, as after an export from "
            "cryoSPARC. Nothing was moved. Import the coordinates again with Y inverted."
        )
    elif recipe.finding == "no signal":
        yield (
            "There is no signal at the picks, or too little to centre them, so nothing was moved. "
            "Check --diameter, the pixel size, and that the picks belong to these images."
        )
    if recipe.seen.contrast not in (0, recipe.contrast):
        yield f"The particles do not look {settings.contrast}, as --contrast says they are. Leave that option out."
    at_limit = outcome.count(Flag.LIMIT) / max(1, len(outcome.searched))
    if at_limit > (2 * _MANY if outcome.method == "scm" else _MANY):
        yield (
            f"{at_limit:.0%} of the moves reached the search limit of "
            f"{settings.reach_angst:.0f} Å. Raise --max_shift, or check --diameter."
        )
    if looks := _wrong_size(outcome):
        yield (
            f"The average particle looks much {looks} than --diameter {settings.diameter_angst:g}. "
            "Measure its longest diameter in Å, and check the pixel size."
        )


def _wrong_size(outcome: Outcome) -> str:
    """A thin particle's average is half its length wide. Only class averages tell it from a small round one."""
    recipe, size = outcome.recipe, outcome.recipe.seen.size_px / DIAMETER_PX
    if recipe.finding != "particles" or recipe.seen.picks < TELLING_PARTICLES:
        return ""
    if size > 1.2:
        return "larger"
    if recipe.model is not None and outcome.method == "classes":
        return "smaller" if size < 0.6 and typical_length_px(recipe.model.averages) < 0.6 * DIAMETER_PX else ""
    return "smaller" if size < 0.4 else ""


def next_job(outcome: Outcome) -> list[str]:
    """The job to run next, with its settings."""
    options, output = outcome.options, outcome.options.directory / PARTICLES
    if options.in_coords:
        return [
            "Next, run Particle extraction with:",
            f"  micrograph STAR file: {options.in_mics}",
            f"  Input coordinates: {options.directory / COORDINATES}",
        ]
    sizes = np.unique([] if outcome.picks.stack_angpix is None else outcome.picks.stack_angpix)
    without_micrographs = [
        "Without micrographs, move the boxes themselves:",
        f"  relion_stack_create --i {shlex.quote(str(output))} --o centred --apply_rounded_offsets_only",
    ]
    return [
        "Next, run Particle extraction, so that Class2D gets centred boxes:",
        "  OR re-extract refined particles? Yes",
        f"  Refined particles STAR file: {output}",
        "  Reset the refined offsets to zero? No",
        "  OR: re-center refined coordinates? Yes, on 0, 0, 0",
        *([f"  Additional arguments: --ref_angpix {sizes.min():g}"] if len(sizes) > 1 else []),  # it insists on one
        *(without_micrographs if outcome.plan.kind == "stack" else []),
    ]
