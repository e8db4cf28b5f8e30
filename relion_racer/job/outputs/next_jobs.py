"""What to run after this job. Each piece of advice can be followed as it stands, and none undoes another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.verdict import POOR_YIELD
from relion_racer.job.outputs.maps import map_grid
from relion_racer.job.outputs.new_boxes import Columns, NewBoxes
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.advice import Advice
from relion_racer.relion.file_names import (
    ALIGNED,
    ALIGNED_TO,
    EXTRACTED,
    INITIAL_MODELS,
    MICROGRAPHS,
    PARTICLES,
    SCORED,
)
from relion_racer.relion.next_input import SCORE
from relion_racer.relion.publishing import Staging
from relion_racer.wording import counted

_HIGHEST_SELECTED = 9999  # Subset selection's default
_LOCAL_SEARCH = {
    "Angular sampling interval": "7.5 degrees",
    "Perform local angular searches?": True,
    "Local angular search range": 20,  # the gap between the views that were tried
}
_UNCHECKED = "But if the stack was polished or subtracted, run this job with --in_mics, which checks that, first."
_WITHOUT_CTF = (
    "These micrographs have no CTF. If they are denoised or filtered copies, boxes must be cut from the originals: "
    "run this job again with those as --in_mics."
)
_OR_HERE = "Or continue this job with --extract, which cuts these boxes sooner and keeps their scores and angles."
_FLIPPED = "The boxes are phase-flipped, as their micrographs are, so give each such job --ctf_phase_flipped."
_FLOAT16 = "The images are float16, which RELION 3.1 cannot read. That job needs RELION 4.0 or later."


class NextJobs(NamedTuple):
    """The advice, and the names of the particles files that were written for it."""

    next: Advice | None
    later: list[Advice]
    tables: list[str]

    def later_lines(self) -> list[str]:
        """For the log, each after an empty line."""
        return [line for advice in self.later for line in ("", *advice.lines())]

    def next_lines(self) -> list[str]:
        """Likewise, for its very end."""
        return ["", *self.next.lines()] if self.next else []


class _Boxes(NamedTuple):
    """A step that makes centred boxes, and how a later job's settings name those."""

    advice: Advice
    particles: str = "that job's particles.star"


def prepare_next_jobs(outcome: Outcome, staging: Staging) -> NextJobs:
    """Write the tables that later jobs read, and say how to run those jobs."""
    boxes = NewBoxes(outcome, staging)
    is_known = outcome.next_step in ("re-extract", "classify") and outcome.micrograph_angpix is not None
    if outcome.writes_picks or (is_known and outcome.is_kept.any()):
        boxes.write_micrographs()
    if outcome.extracted:
        boxes.write(EXTRACTED, outcome.is_extracted, {} if outcome.score_cut is None else {SCORE: outcome.scores})
    scored = _write_scored(outcome, boxes)
    if not outcome.is_worth_boxing:
        return NextJobs(None, [], boxes.tables)
    if outside := outcome.far_outside:
        purpose = f"Next, since Extract would stop at the {counted(outside, 'pick')} far outside the micrographs"
        return NextJobs(Advice(purpose, "this job again", {"remove_edge": 1}, is_next=True), [], boxes.tables)
    first = _next(outcome, boxes)
    later = [*_of_micrographs(outcome, staging), *_of_particles(outcome, boxes, scored), *_in_3d(outcome, boxes, first)]
    return NextJobs(first.advice, list(_shortened(later, first.advice)), boxes.tables)


def _shortened(later: list[Advice], first: Advice) -> Iterator[Advice]:
    """A step is printed by how it differs from an earlier one, if it sets all that this does."""
    in_full = {first.job: first}
    for advice in later:
        like = in_full.get(advice.job) if advice.settings and advice.job != "Subset selection" else None
        if like is not None and like.settings.keys() <= advice.settings.keys():
            yield replace(advice, like=like)
        else:
            in_full[advice.job] = advice
            yield advice


def _write_scored(outcome: Outcome, boxes: NewBoxes) -> str | None:
    """The kept particles that have a score, if RELION can give them boxes. Returns the table's name."""
    can_have_boxes = outcome.picks.stacks or outcome.extracted or outcome.can_re_extract
    if outcome.score_cut is None or not len(outcome.searched) or not can_have_boxes:
        return None
    boxes.write(name := ALIGNED if outcome.has_angles else SCORED, outcome.is_centred, _scored_columns(outcome))
    return name


def _scored_columns(outcome: Outcome) -> Columns:
    columns = {SCORE: outcome.scores}
    if outcome.has_angles:
        columns |= zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), outcome.records["angles_deg"].T, strict=True)
    return columns | ({"rlnClassNumber": outcome.map_numbers} if len(outcome.fit.maps) > 1 else {})


def _next(outcome: Outcome, boxes: NewBoxes) -> _Boxes:
    plan, picks, purpose, made = outcome.plan, outcome.picks, "Next, for centred boxes", "the next job's particles.star"
    if outcome.extracted:
        return _Boxes(_in_2d(outcome, boxes), str(boxes.home / EXTRACTED))
    if outcome.next_step == "extract":
        advice = boxes.from_picks(purpose if outcome.was_moved else "Next")
        remarks = [_WITHOUT_CTF] if picks.ctf is None else [_OR_HERE]
    elif outcome.next_step == "re-extract":
        advice = boxes.re_extraction(purpose, boxes.for_extraction(PARTICLES, outcome.is_kept, {}), has_angles=False)
        remarks = [_UNCHECKED] if plan.kind == "stack" and plan.likeness is None else [_OR_HERE]
    else:
        purpose = f"Next, move the boxes themselves, since {_why_moved(outcome)}"
        advice, tables = boxes.moved(purpose, PARTICLES, outcome.is_kept, {})
        made, remarks = _for_the_map(outcome, tables), [f"Class2D then takes {' or '.join(map(str, tables.values()))}."]
        remarks += _about_moved_coordinates(outcome, boxes)
    if boxes.version in (3, None) and any(image.file.dtype.name == "float16" for image in plan.images):
        remarks.append(_FLOAT16)
    return _Boxes(replace(advice, remarks=remarks, is_next=True), made)


def _in_2d(outcome: Outcome, boxes: NewBoxes) -> Advice:
    settings: dict[str, object] = {"Input images STAR file": boxes.home / EXTRACTED}
    settings["Do CTF-correction?"] = outcome.picks.ctf is not None
    if outcome.mask_angst:
        settings["Mask diameter (A)"] = _mask_angst(outcome)
    remarks = [_WITHOUT_CTF] * (outcome.picks.ctf is None)
    remarks += [_FLIPPED] * any(
        image.treatment == "flipped" and outcome.plan.kind != "stack" for image in outcome.plan.images
    )
    remarks += [_FLOAT16] * bool(outcome.extracted and outcome.extracted.float16 and boxes.version in (3, None))
    return Advice("Next", "2D classification", settings, remarks=remarks, is_next=True)


def _mask_angst(outcome: Outcome) -> int:
    side_px, angpix = map_grid(outcome)
    return round(min(outcome.mask_angst, side_px * angpix))


def _why_moved(outcome: Outcome) -> str:
    if outcome.is_reworked:
        return "new boxes would not show what this stack does"
    return (
        "Extract would mistake the micrographs' names" if outcome.plan.has_micrographs else "no micrographs are at hand"
    )


def _about_moved_coordinates(outcome: Outcome, boxes: NewBoxes) -> Iterator[str]:
    if outcome.plan.likeness in ("mirrored", "different"):
        yield "The origins are known to fit only these boxes, so do not extract the particles again with them."
    elif boxes.moved_coordinates:
        yield "The coordinates there have moved with the boxes, for a later extraction."
    elif outcome.picks.coordinates_px is not None:
        yield "The coordinates there stay off centre, so a later extraction must not start from them."


def _for_the_map(outcome: Outcome, made: dict[int, Path]) -> str:
    """Of the tables for each side of box, the one that the map's fits."""
    return str(made.get(map_grid(outcome)[0], next(iter(made.values()))))


def _selection(purpose: str, kind: str, path: Path, least: float, highest: float = 1) -> Advice:
    """RELION cuts only on labels that it knows, in a table of particles or of micrographs."""
    settings = {f"OR select from {kind}.star": path, "Select based on metadata values?": True}
    settings |= {"Metadata label for subset selection": SCORE, "Minimum metadata value": f"{least:g}"}
    settings |= {"Maximum metadata value": int(highest) + 1} if highest > _HIGHEST_SELECTED else {}
    return Advice(purpose, "Subset selection", settings)


def _of_micrographs(outcome: Outcome, staging: Staging) -> Iterator[Advice]:
    if outcome.yields is not None and (staging.new / MICROGRAPHS).exists():
        least = round(POOR_YIELD * float(np.median(outcome.yields.shares)), 2)
        if poor := int((outcome.yields.shares.round(6) < least).sum()):
            purpose = f"To leave out the {counted(poor, 'micrograph')} with under half of the usual yield"
            advice = _selection(purpose, "micrographs", staging.home / MICROGRAPHS, least)
            yield advice.remarking("Then give its micrographs.star to Particle extraction, in place of this job's.")


def _of_particles(outcome: Outcome, boxes: NewBoxes, name: str | None) -> Iterator[Advice]:
    if name is None or outcome.score_cut is None or outcome.filters.remove_poor:
        return
    path, has_boxes = boxes.home / name, outcome.next_step in ("move boxes", "classify")
    path = path if has_boxes else boxes.for_extraction(name, outcome.is_centred, _scored_columns(outcome))
    purpose = f"To keep only the {counted(int(outcome.fits_well.sum()), 'particle')} that fit well"
    advice = _selection(purpose, "particles", path, outcome.score_cut, float(outcome.scores.max()))
    if lacking := int(outcome.is_kept.sum()) - len(outcome.searched):
        advice = advice.remarking(
            f"{path} lacks the {lacking:,} kept rows that were not searched, such as refined ones."
        )
    yield advice.remarking(_about_selected_boxes(outcome, boxes))


def _about_selected_boxes(outcome: Outcome, boxes: NewBoxes) -> str:
    if outcome.extracted:
        return "Then classify the selected particles. --remove_poor does the same within this job."
    if outcome.next_step == "move boxes":
        return "The selected particles have the new origins, and the old boxes."
    remark = "Then have the next job re-extract the selected particles"
    if outcome.next_step == "re-extract":
        return f"{remark} instead."
    option = f"{boxes.unit_option} and " if boxes.has_several_pixel_sizes else ""
    return f"{remark}, with {option}re-centring."


def _in_3d(outcome: Outcome, boxes: NewBoxes, first: _Boxes) -> Iterator[Advice]:
    """From each map that may be used. Angles belong to one map, so each of two specimens gets a table of its own."""
    maps = outcome.fit.maps
    if not outcome.was_moved or (outcome.next_step != "move boxes" and outcome.micrograph_angpix is None):
        return  # without the micrographs' pixel size, the map cannot be given the new boxes' one
    if len(maps) == 1 and not maps[0].fault:
        advice = _classification("Later, for a 3D structure", outcome, boxes, 0, first.particles)
        yield advice.remarking(
            "3D auto-refine takes the same. For a symmetry, first run relion_align_symmetry on the map. "
            "A new job with that as --in_3dref then gives angles that fit it."
        )
    if ALIGNED not in boxes.tables or (outcome.next_step == "extract" and len(maps) == 1):
        return  # picks get no second extraction, unless two specimens must be parted
    for number, model in enumerate(maps):
        name = ALIGNED if len(maps) == 1 else ALIGNED_TO.format(number + 1)
        rows = outcome.is_centred & ((outcome.map_numbers == number + 1) | (len(maps) == 1))
        if not model.fault and rows.any():
            if name != ALIGNED:
                boxes.write(name, rows, _scored_columns(outcome))
            purpose, particles = "Later, for a local search from this job's angles", str(boxes.home / name)
            if not outcome.extracted:
                yield (start := _with_angles(outcome, boxes, name, rows)).advice
                purpose, particles = "Then, on those boxes", start.particles
            search = _classification(purpose, outcome, boxes, number, particles)
            yield replace(search, settings={**search.settings, **_LOCAL_SEARCH})


def _with_angles(outcome: Outcome, boxes: NewBoxes, name: str, rows: HostArray) -> _Boxes:
    purpose, columns = "Later, for a local search from the angles in", _scored_columns(outcome)
    if outcome.next_step == "move boxes":
        advice, tables = boxes.moved(f"{purpose} {boxes.home / name}, move its boxes", name, rows, columns)
        return _Boxes(advice, _for_the_map(outcome, tables))
    path = boxes.for_extraction(name, rows, columns)
    return _Boxes(boxes.re_extraction(f"{purpose} {path}", path, has_angles=True))


def _classification(purpose: str, outcome: Outcome, boxes: NewBoxes, number: int, particles: str) -> Advice:
    fit = outcome.fit
    settings = {
        "Input images STAR file": particles,
        "Reference map": boxes.home / INITIAL_MODELS[number],
        "Ref. map is on absolute greyscale?": False,
        "Initial low-pass filter (A)": round(max(fit.maps[number].resolution_px * fit.angpix, fit.size_angst / 8)),
        "Symmetry": "C1",
        "Mask diameter (A)": _mask_angst(outcome),
    }
    if boxes.version in (3, None):
        settings["Has reference been CTF-corrected?"] = True if boxes.version else "Yes (only RELION 3.1 asks)"
    return Advice(purpose, "3D classification", settings)
