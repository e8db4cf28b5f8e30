"""Write the job's tables and class averages."""

from __future__ import annotations

import numpy as np

from relion_racer.engine.records import Flag
from relion_racer.images.mrc import write_stack
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.picks import Input
from relion_racer.relion.pipeline import CLASSES, REJECTED, SCORES, SUMMARY
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table


def write_tables(source: Input, outcome: Outcome) -> None:
    """Everything but the report, the nodes file and the marker."""
    directory = outcome.options.directory
    write_star(directory / SCORES, [_scores(outcome)])
    if outcome.recipe.model is not None:
        write_stack(directory / CLASSES, outcome.recipe.model.averages, outcome.settings.angpix)
    if outcome.options.filters:
        source.write_rejected(directory / REJECTED, outcome.rejected)
    source.write(directory, outcome.records["shift_angst"], ~outcome.rejected)
    write_star(directory / SUMMARY, _summary(outcome))


def _scores(outcome: Outcome) -> Table:
    records = outcome.records
    columns = {"racerShiftXAngst": records["shift_angst"][:, 1], "racerShiftYAngst": records["shift_angst"][:, 0]}
    if outcome.has_uncertainties:
        columns["racerUncertaintyAngst"] = records["uncertainty_angst"]
    spellings = [",".join(x.name.lower() for x in Flag if bits & x) or "none" for bits in range(2 * max(Flag))]
    flags = np.array([text.encode() for text in spellings], object)[records["flags"]]
    return Table.of_arrays("scores", columns | {"racerClass": records["class"], "racerFlags": flags})


def _summary(outcome: Outcome) -> list[Table]:
    """A Scheme reads only labels that RELION knows, so each further count is a block of its own under one label."""
    model, rejected = outcome.recipe.model, int(outcome.rejected.sum())
    summary: dict[str, list[object]] = {
        "rlnGroupNrParticles": [len(outcome.records) - rejected],
        "rlnChangesOptimalOffsets": [outcome.mean_move_angst],
        "rlnNrClasses": [0 if model is None else len(model.averages)],
    }
    if outcome.has_uncertainties:
        summary["rlnOverallAccuracyTranslationsAngst"] = [outcome.mean_uncertainty_angst]
    counts = {
        "input": len(outcome.records),
        "centred": 0 if outcome.method == "none" else len(outcome.searched),
        "learned": 0 if model is None else outcome.recipe.seen.picks,
        "duplicates": outcome.count(Flag.DUPLICATE),
        "rejected": rejected,
    }
    blocks = {"summary": summary} | {name: {"rlnGroupNrParticles": [count]} for name, count in counts.items()}
    return [Table.new(name, columns, is_loop=False) for name, columns in blocks.items()]
