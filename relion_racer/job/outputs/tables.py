"""Write the job's tables and class averages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX
from relion_racer.engine.records import Flag
from relion_racer.errors import one_line
from relion_racer.files import writing
from relion_racer.images.mrc import write_stack
from relion_racer.images.resample import lanczos_block, resample_columns, resample_rows
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.file_names import (
    CLASSES,
    CLASSES_TABLE,
    REJECTED,
    SCORES,
    SUMMARY,
    UNUSED_STACKS,
    VERDICT,
    YIELDS,
)
from relion_racer.relion.next_input import SCORE
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table


def write_tables(staging: Staging, outcome: Outcome) -> None:
    """The particles or picks, their scores, the yields, the classes and the summary."""
    write_star(staging.new / SCORES, [_scores(outcome)])
    if outcome.fit.model is not None:
        _write_classes(staging, outcome.fit.model.averages, outcome)
    if any(outcome.filters) or not outcome.is_kept.all():
        outcome.source.write_rejected(staging.new / REJECTED, ~outcome.is_kept)
    if outcome.yields is not None:
        write_star(staging.new / YIELDS, [outcome.yields.table()])
    outcome.source.write(staging, outcome.records["shift_angst"], outcome.is_kept)
    if outcome.unused_stacks:
        with writing(staging.new / UNUSED_STACKS) as path:
            path.write_bytes(b"".join(bytes(stack) + b"\n" for stack in outcome.unused_stacks))
    write_star(staging.new / SUMMARY, _summary(outcome))


def write_verdict(staging: Staging, lines: Sequence[str]) -> None:
    """The end of the log, for front ends: a continued job's log holds all its runs."""
    with writing(staging.new / VERDICT) as path:
        path.write_text("".join(f"{one_line(line)}\n" for line in lines), encoding="utf-8")


def _write_classes(staging: Staging, averages: HostArray, outcome: Outcome) -> None:
    """At 24 pixels to the diameter in use, and with a table by which RELION's GUI displays them."""
    fit, side_px = outcome.fit, averages.shape[-1]
    if (step := fit.diameter_angst / fit.grid_angst) != 1:
        blocks = (lanczos_block((np.arange(side_px) - side_px // 2) * step + side_px // 2, step, side_px),)
        averages = resample_columns(resample_rows(averages, blocks), blocks)
    write_stack(staging.new / CLASSES, averages, fit.diameter_angst / DIAMETER_PX)
    counts = np.bincount(outcome.searched["class"], minlength=len(averages) + 1)
    columns: dict[str, list[object]] = {
        "rlnReferenceImage": [f"{number:06d}@{staging.home / CLASSES}" for number in range(1, len(counts))],
        "rlnClassDistribution": (counts[1:] / max(1, counts.sum())).tolist(),
    }
    write_star(staging.new / CLASSES_TABLE, [Table.new("", columns)])


def _scores(outcome: Outcome) -> Table:
    records = outcome.records
    columns = {"racerShiftXAngst": records["shift_angst"][:, 1], "racerShiftYAngst": records["shift_angst"][:, 0]}
    if outcome.has_uncertainties:
        columns["racerUncertaintyAngst"] = records["uncertainty_angst"]
    spellings = [",".join(x.name.lower() for x in Flag if bits & x) or "none" for bits in range(2 * max(Flag))]
    flags = np.array([text.encode() for text in spellings], object)[records["flags"]]
    columns |= {"racerClass": records["class"], "racerFlags": flags}
    if outcome.score_cut is not None:
        columns["racerScore"] = outcome.scores
    if outcome.fit.maps and np.isfinite(records["angles_deg"]).any():
        angles_deg = np.nan_to_num(records["angles_deg"]).T
        columns |= dict(zip(("racerAngleRot", "racerAngleTilt", "racerAnglePsi"), angles_deg, strict=True))
    table = outcome.source.identities().named("scores")
    leading = (*columns, *table.leading)
    columns |= {"racerLLR": np.nan_to_num(records["score"])} if outcome.score_cut else {}
    dropped = tuple(label for label in table.dropped if label not in columns)
    return replace(table.changed(columns), leading=leading, dropped=dropped)


def _search_range_px(outcome: Outcome) -> float:
    """On the micrographs: twice the mean error that is left holds 95% of the offsets."""
    left_angst, angpix = outcome.verdict.after_angst or outcome.fit.unknown_angst, outcome.micrograph_angpix
    return 0.0 if angpix is None else 2 * left_angst / float(np.nanmin(angpix))


def _summary(outcome: Outcome) -> list[Table]:
    """A Scheme reads only labels that RELION knows, so each further count is a block of its own under one label."""
    model, rejected = outcome.fit.model, int((~outcome.is_kept).sum())
    summary: dict[str, list[object]] = {
        "rlnGroupNrParticles": [len(outcome.records) - rejected],
        "rlnChangesOptimalOffsets": [outcome.mean_move_angst],
        "rlnNrClasses": [0 if model is None else len(model.averages)],
        "rlnParticleDiameter": [float(outcome.fit.size_angst)],
        "rlnImageSize": [outcome.box_px if outcome.fit.size_angst else 0],
    }
    if outcome.has_uncertainties:
        summary["rlnOverallAccuracyTranslationsAngst"] = [outcome.mean_uncertainty_angst]
    counts = {
        "input": len(outcome.records),
        "centred": len(outcome.searched) * outcome.was_moved,
        "learned": 0 if model is None else outcome.fit.picks,
        "duplicates": outcome.count(Flag.DUPLICATE),
        "fit_well": int(outcome.fits_well.sum()),
        "extracted": int(outcome.is_extracted.sum()),
        "declined": int(outcome.collection.judged[::-1][: outcome.declined].sum()) if outcome.collection else 0,
        "junk": outcome.count(Flag.JUNK),
        "rejected": rejected,
        "final": len(outcome.searched) if outcome.fit.is_final else 0,
    }
    blocks: dict[str, Any] = {"summary": summary} | {
        name: {"rlnGroupNrParticles": [count]} for name, count in counts.items()
    }
    before_angst = outcome.verdict.before_angst or outcome.fit.unknown_angst
    blocks["picks"] = {"rlnOverallAccuracyTranslationsAngst": [before_angst]}
    blocks["cut"] = {SCORE: [outcome.score_cut or 0.0]}
    blocks["returns"] = {SCORE: [outcome.fit.checks.returns if outcome.fit.checks else 0.0]}
    blocks["mask"] = {"rlnParticleDiameter": [outcome.mask_angst]}
    blocks["inverted"] = {"rlnGroupNrParticles": [len(outcome.records) * outcome.inverts]}
    blocks["search"] = {"rlnOffsetRange": [_search_range_px(outcome)]}
    blocks["model"] = {"rlnCurrentResolution": [outcome.fit.resolution_angst]}
    return [Table.new(name, columns, is_loop=False) for name, columns in blocks.items()]
