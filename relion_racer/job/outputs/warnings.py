"""The warnings about a finished run. Each names what was seen and what to change, and none arises on a healthy run."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relion_racer.centring.model import MANY_PICKS
from relion_racer.engine.records import Flag, flagged
from relion_racer.images.ctf import underfocused
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.job.outputs.sizes import advised_box_angst
from relion_racer.relion.file_names import EXTRACTED
from relion_racer.wording import counted, some_of

_BODY_RADIUS = 0.4  # of the diameter: a particle seldom lies with its longest axis toward the box's edge
_MIX_UPS = {
    "mirrored": "mirrored in Y, as after an export from cryoSPARC. Import the coordinates again with Y inverted",
    "mirrored in X": "mirrored in X. Import the coordinates again with X inverted",
    "exchanged": "with X and Y exchanged. Swap the two columns, or name them in a heading",
    "stretched": "stretched as if the micrographs' width and height were exchanged. Export the coordinates again",
}


def warnings_about(outcome: Outcome) -> list[str]:
    """All of them, the gravest first."""
    about_files = [*outcome.picks.warnings, *outcome.plan.warnings]
    topics = (_about_signal, _about_the_collection, _about_images, _about_boxes, _about_particles)
    return [text for about in topics for text in about(outcome)] + about_files


def _about_signal(outcome: Outcome) -> Iterator[str]:
    fit, settings, verdict = outcome.fit, outcome.fit.settings, outcome.verdict
    lacks_a_map = outcome.given_map is None
    if fit.map_fault and outcome.given_map:
        seen = f", where the particles look {fit.measured_angst:.0f} Å long" * bool(fit.measured_angst)
        yield (
            f"The given map was not used, since {fit.map_fault}. Check its molecule and its voxel size (--ref_angpix): "
            f"it is {outcome.given_map.diameter_angst:.0f} Å long{seen}. The job went on without it."
        )
    if fit.finding in _MIX_UPS:
        mix_up = _MIX_UPS[fit.finding]
        yield f"Nothing was moved. There is no signal at the picks, but there is at the picks {mix_up}."
    elif fit.finding == "binned":
        yield (
            "Nothing was moved. The picks' scale does not fit the micrographs, as when they come from binned images "
            f"or are in Å. Set --coord_scale to the picker's binning, which seems to be {fit.coordinate_scale:g}."
        )
    elif fit.finding == "offset":
        yield (
            f"Nothing was moved. The picks all lie off their particles by one vector, as the corners of boxes do. Add "
            f"about {fit.coordinate_offset_px.real:.0f} pixels to X and {fit.coordinate_offset_px.imag:.0f} to Y, "
            "or export the centres."
        )
    elif fit.finding == "impossible":
        yield (
            "Nothing was moved. At every size that was tried, the centres overlapped or drew many picks each, as "
            "clusters of neighbours and frost do. Pick again with a larger distance between picks and away from frost."
        )
    elif fit.finding == "other contrast":
        yield f"Nothing was moved. The particles do not look {settings.contrast}, as --contrast says. Leave it out."
    elif fit.finding == "no signal":
        yield (
            "There is no signal at the picks, or too little to centre them, so nothing was moved. "
            "Check that the picks belong to these images, at this binning (--coord_scale)."
        )
    elif fit.method == "none" and not outcome.lies_outside and not settings.diameter_angst and outcome.plan.work:
        yield "There are too few particles to measure or centre, so nothing was moved. Continue the job with more."
    if "round profile" in verdict.doubts:
        yield "Little gain: one round profile does not place these particles well. What would help is --method auto."
    if "too few" in verdict.doubts:
        yield (
            f"Little gain: {fit.picks} particles are too few to learn their shape from. What would help is more of "
            f"them{', or a map as --in_3dref' * lacks_a_map}. Keep a wide offset search in 2D classification."
        )
    if "too faint" in verdict.doubts:
        more = "" if fit.is_final else "more particles to learn from (continue the job when there are), "
        yield (
            f"Little gain: the particles are too faint to be centred well. What would help is {more}micrographs at a "
            "higher defocus, or cleaner picks. Keep a wide offset search in 2D classification."
        )
    if "mostly junk" in verdict.doubts:
        yield (
            f"{verdict.junk_share:.0%} of the picks show no particle that the job has learned, and the verdict holds "
            "only for the rest. Check in the report that the classes are your molecule, and that the junk is junk."
        )
    if fit.checks is not None and "weak model" in verdict.doubts:
        yield (
            f"Only {fit.checks.returns:.0%} of the picks that were displaced as a test found their way back, so the "
            "model is weak and its size is unsure. Check in the report that the classes show one whole molecule, and "
            "keep a wide offset search in 2D classification." + " A map as --in_3dref would help." * lacks_a_map
        )
    if "one lobe" in verdict.doubts:
        yield (
            "The classes may show only the densest part of a larger molecule, so the size and the centre are unsure. "
            "Compare the size with what you know." + " A map as --in_3dref would settle both." * lacks_a_map
        )
    if "at the limit" in verdict.doubts:
        limit = f"the search limit of {fit.offset_range_angst:.0f} Å"
        yield f"{verdict.limit_share:.0%} of the moves reached {limit}. Raise --max_shift."
    fixed_angst, measured_angst = settings.fixed_diameter_angst, fit.measured_angst
    if fixed_angst and fit.contradicts_the_diameter:
        yield (
            f"The particles look much {'larger' if measured_angst > fixed_angst else 'smaller'} than --diameter "
            f"{fixed_angst:g}: about {measured_angst:.0f} Å. Leave out --diameter"
            f"{' and --keep_diameter' * settings.keep_diameter}, and check the pixel size."
        )


def _about_the_collection(outcome: Outcome) -> Iterator[str]:
    if outcome.collection and (count := outcome.declined):
        names, shares = outcome.collection.names, outcome.collection.shares
        yield (
            f"The yield has fallen from {np.median(shares[:-count]):.0%} to {np.median(shares[-count:]):.0%} in the "
            f"newest {counted(count, 'micrograph')}: {some_of(names[-count:])}, up to {names[-1]}. They may show "
            "another molecule, other ice or a fault of the microscope. Look at them before you collect more."
        )


def _about_boxes(outcome: Outcome) -> Iterator[str]:
    if not outcome.extracted or (angpix := outcome.micrograph_angpix) is None:
        return
    if lacking := int((outcome.is_kept & ~outcome.is_extracted).sum()):
        yield f"{EXTRACTED} lacks {counted(lacking, 'pick')} whose boxes would hold nothing of a micrograph."
    if (box_angst := outcome.extracted.box_px * np.nanmin(angpix)) < outcome.fit.least_size_angst:
        yield (
            f"The boxes span {box_angst:.0f} Å, and so cut particles of {outcome.fit.size_angst:.0f} Å. --extract "
            f"counts the micrographs' pixels: continue the job with --extract {outcome.box_px}."
        )


def _about_images(outcome: Outcome) -> Iterator[str]:
    plan, without_signal = outcome.plan, flagged(outcome.records, Flag.NO_SIGNAL)
    if without_signal.any():
        names = [image.file.path for image, rows in plan.work if without_signal[rows].any()]
        yield (
            f"Left {counted(int(without_signal.sum()), 'pick')} unmoved, since they show no particles where the others "
            f"do, in {some_of(list(dict.fromkeys(names)))}. Such an image is empty, mirrored, inverted or exchanged "
            "with another. Check it, or leave it out; scores.star flags its picks as no_signal."
        )
    if outcome.unreadable:
        skipped = counted(outcome.count(Flag.UNREADABLE), "particle")
        yield f"Skipped {skipped} of unreadable images. {outcome.unreadable[0].error}."
    if count := outcome.count(Flag.OUTSIDE):
        yield (
            f"Left {counted(count, 'pick')} unmoved that lie outside their images. "
            "Check that the coordinates belong to these micrographs, at this binning (--coord_scale)."
        )
    if count := outcome.count(Flag.BLANK):
        yield f"Left {counted(count, 'pick')} unmoved whose images are constant, or repeated. Remove those images."
    if names := [x.file.path for x in plan.images if x.ctf is not None and (underfocused(x.ctf) != x.ctf).any()]:
        yield (
            f"The defocus is negative for {some_of(list(dict.fromkeys(names)))}. This job took it for positive, but "
            "RELION will not: correct its sign, or leave those out."
        )
    if plan.coordinate_scale != 1:
        yield (
            "The coordinates do not fit the micrographs, so only the stack was used. Set --coord_scale to "
            f"{plan.coordinate_scale:g}, which seems to be the factor that they lack."
        )
    if outcome.unfiltered:
        yield (
            f"--remove_duplicates and --remove_edge passed over {counted(outcome.unfiltered, 'particle')}, since their "
            "coordinates could not be shown to fit. Check the coordinates and their scale, and give --in_mics."
        )
    if plan.likeness == "mirrored":
        yield (
            "The stack, or a part of it, is mirrored against its micrographs, as after an export from cryoSPARC, "
            "so the new origins fit only the stack. Do not re-extract."
        )
    if plan.kind == "stack" and outcome.fit.method != "none" and (share := _share_cut(outcome)) > MANY_PICKS:
        side = f"of at least {advised_box_angst(outcome.fit):.0f} Å"
        remedy = f"Re-extract them in a box {side}."
        if outcome.next_step == "classify":
            remedy = "So their centres are less sure. Leave out --source stack, and the micrographs are used."
        elif outcome.next_step != "re-extract":
            remedy = f"Moving the boxes cannot mend that: make this stack again with boxes {side}, and centre that."
        yield f"The boxes are so tight that their edges cut {share:.0%} of the centred particles. {remedy}"


def _share_cut(outcome: Outcome) -> float:
    cut = 0
    for image, rows in outcome.plan.work:
        centres_angst = image.positions_px * image.file_angpix + outcome.records["shift_angst"][rows]
        room_angst = np.array(image.file.shape) * image.file_angpix / 2 - _BODY_RADIUS * outcome.fit.diameter_angst
        cut += int((np.abs(centres_angst) > room_angst).any(axis=1).sum())
    return cut / len(outcome.records)


def _about_particles(outcome: Outcome) -> Iterator[str]:
    if count := outcome.count(Flag.REFINED):
        yield (
            f"Left {counted(count, 'particle')} unmoved that have refined 3D angles: their origins belong to your "
            "map. Centre particles before 2D classification, or set --move_refined to replace those origins."
        )
    elif np.any(outcome.picks.has_angles):
        yield (
            "Refined origins were replaced, as --move_refined asks, so the 3D angles no longer fit your map."
            + " The copies from symmetry expansion now share one centre." * (outcome.picks.copies is not None)
        )
