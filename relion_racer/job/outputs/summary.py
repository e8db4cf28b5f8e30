"""What the user is told first about a finished run: its verdict, and facts that are no cause for alarm."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relion_racer.centring.model import FEW_WINDOWS, MANY_PICKS
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import UNSEARCHED, Flag, flagged, moves_angst
from relion_racer.job.outputs.filters import duplicate_distance_angst
from relion_racer.job.outputs.maps import about_maps
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.file_names import EXTRACTED, REJECTED, UNUSED_STACKS
from relion_racer.report.contents import Finding
from relion_racer.wording import counted

_NAMED_MICROGRAPHS = 3
_MISFITTING = "the coordinates do not fit the images"
_WHY_UNMOVED = {
    "too few": "there are too few to learn from",
    "no signal": "no signal was found at the picks",
    "impossible": "no model of them passed for single particles",
    "other contrast": "they contradict --contrast",
    "other size": "they contradict the diameter that was to be kept",
    "particles": "they are too faint for any shift to be trusted",
}


def headline(outcome: Outcome) -> str:
    """How it went, and for how many particles."""
    verdict, total = outcome.verdict, len(outcome.records)
    if not total:
        return "There are no particles yet, so the output is empty."
    if verdict.state == "left unmoved":
        reason = _WHY_UNMOVED.get(outcome.fit.finding, _MISFITTING)
        if outcome.fit.finding == "particles" and not len(outcome.searched):
            reason = "none of them could be searched"
        if outcome.count(Flag.REFINED) == total:
            reason = "their origins belong to a 3D refinement"
        if outcome.fit.finding == "particles" and outcome.fit.picks < FEW_WINDOWS and len(outcome.searched):
            reason = "they are too few for any shift to be trusted"
        return f"Left {counted(total, 'particle')} unmoved: {_MISFITTING if outcome.lies_outside else reason}."
    particles, others, kept = counted(len(outcome.searched), "particle"), "", int(outcome.is_kept.sum())
    if (left := int((flagged(outcome.records, UNSEARCHED | Flag.JUNK) & outcome.is_kept).sum())) > MANY_PICKS * kept:
        particles = f"{kept - left:,} of {counted(kept, 'particle')}"
        others = (
            f" The other {left:,} do not show this particle or were not searched, and were left unmoved or nearly so."
        )
    if verdict.state == "unjudged":
        return f"Moved {particles} by the paper's estimator, which cannot tell whether that helped.{others}"
    errors = f"about {_length(verdict.before_angst)} off before, about {_length(verdict.after_angst)} after.{others}"
    if verdict.state == "centred":
        return f"Centred {particles}: {errors}"
    return f"Little gain for {particles}{'' if verdict.was_needed else ', whose picks were good already'}: {errors}"


def _length(length_angst: float) -> str:
    return f"{length_angst:.{int(length_angst < 10)}f} Å"


def findings(outcome: Outcome) -> list[Finding]:
    """What a decision rests on. Each is a line of the log, and of the report's first page."""
    fit, found = outcome.fit, list(_about_quality(outcome))
    if fit.model is not None and outcome.was_moved:
        found.append(Finding("Check", _about_the_checks(fit)))
    if fit.size_angst and outcome.was_moved:
        is_advised = outcome.box_px and outcome.next_step not in ("move boxes", "classify")
        box, size = (
            f"a box of {outcome.box_px} pixels and " * bool(is_advised),
            f"The particles are {fit.size_angst:.0f} Å long",
        )
        if is_unsure := fit.may_show_a_lobe or bool(fit.checks and not fit.checks.is_fair and not fit.uses_given_map):
            size = f"The size is unsure: about {fit.size_angst:.0f} Å, and up to {fit.largest_size_angst:.0f}"
        found.append(Finding("Size", f"{size}. Use {box}a mask of {outcome.mask_angst:.0f} Å.", is_unsure))
    if outcome.rejections:
        reasons = ", ".join(f"{int(rows.sum()):,} {reason}" for reason, rows in outcome.rejections.items())
        found.append(Finding("Kept", f"Set aside in {REJECTED}: {reasons}. Kept {int(outcome.is_kept.sum()):,}."))
    if fit.model is not None and outcome.was_moved:
        found += map(Finding._make, about_maps(outcome))
    return [*found, *_about_boxes(outcome)]


def _about_quality(outcome: Outcome) -> Iterator[Finding]:
    if (yields := outcome.yields) is None:
        return
    good, judged = int(yields.good.sum()), int(yields.judged.sum())
    yield Finding(
        "Fit",
        f"{good:,} of {counted(judged, 'pick')} ({good / max(1, judged):.0%}) fit well, with a score of "
        f"{outcome.score_cut:g} or more. The others may be damaged, crowded, faint or junk.",
    )
    if len(yields.names) > _NAMED_MICROGRAPHS:
        shares, counts = yields.shares, yields.kept
        worst = np.argsort((shares * counts + 1) / (counts + 2), kind="stable")  # a few picks prove little
        named = ", ".join(f"{yields.names[row]} ({shares[row]:.0%})" for row in worst[:_NAMED_MICROGRAPHS])
        yield Finding("Yield", f"The median yield of a micrograph is {np.median(shares):.0%}. The worst: {named}.")


def _about_boxes(outcome: Outcome) -> Iterator[Finding]:
    if (cut := outcome.extracted) and outcome.is_extracted.any():
        rescaled = f", rescaled to {cut.side_px}" * (cut.side_px != cut.box_px)
        particles = counted(int(outcome.is_extracted.sum()), "particle")
        yield Finding("Boxes", f"{EXTRACTED} has {particles} in boxes of {cut.box_px} pixels{rescaled}.")
    if unused := outcome.unused_stacks:
        yield Finding(
            "Old stacks",
            f"{UNUSED_STACKS} lists {counted(len(unused), 'stack')} of earlier passes, such as {unused[0].name}, that "
            "this job's tables no longer name. They can be deleted once no later job needs them.",
        )


def _about_the_checks(fit: Fit) -> str:
    if fit.checks is None:
        return "The model is that of an earlier release, which did not check it. On a crowded grid, start a new job."
    return (
        f"As a test, picks were pushed a third of a diameter off their centres, and {fit.checks.returns:.0%} found "
        "their way back. Over 90% is excellent, and under 75% leaves the particle's size unsure."
    )


def notes(outcome: Outcome) -> Iterator[str]:
    """Each is a line of the log and of the report."""
    fit, filters = outcome.fit, outcome.filters
    is_centred = outcome.was_moved
    if is_centred and len(outcome.searched):
        longest_angst = np.percentile(moves_angst(outcome.searched), 90)
        yield f"The mean shift is {outcome.mean_move_angst:.1f} Å, and nine in ten are under {longest_angst:.1f} Å."
    if fit.model is not None and is_centred:
        remedy = "" if filters.remove_junk else " The report shows some, and --remove_junk would set them aside."
        share = outcome.count(Flag.JUNK) / len(outcome.records)
        others = f" They may show bare ice, contamination or another molecule.{remedy}" * (share > 0)
        yield f"{share:.1%} of the picks do not show this particle, and are flagged as junk.{others}"
    if filters.remove_poor and is_centred and outcome.score_cut is None:
        yield "--remove_poor set nothing aside, since there are no scores. A release before 0.4 gave none."
    if fit.method == "scm":
        yield "The method scm suits large, dense particles such as ribosomes. It makes the picks of most others worse."
    yield from outcome.picks.notes
    if len(outcome.records) and not outcome.picks.can_be_placed:
        yield "Duplicates were not counted, since that needs coordinates and the micrographs' pixel size (--in_mics)."
    elif is_centred and not duplicate_distance_angst(filters, fit) and filters.remove_duplicates is not False:
        yield "No duplicates were set aside, since the diameter is in doubt. --remove_duplicates takes a distance in Å."
    elif outcome.count(Flag.DUPLICATE) and filters.remove_duplicates is False and is_centred:
        yield (
            f"{counted(outcome.count(Flag.DUPLICATE), 'pick')} ended within "
            f"{duplicate_distance_angst(filters, fit):.0f} Å of a more certain one. "
            "They were kept, as asked, and will inflate the FSC if they fall into different half-sets."
        )
    if is_centred and filters.remove_edge is True and not fit.least_size_angst:
        yield "--remove_edge had no margin, since the diameter is in doubt. Give it a distance in Å."
    if not is_centred and any(filters._replace(skip_bad=False)):
        yield "The filters set nothing aside, since nothing was centred."
