"""Xmipp's `.pos` files: STAR with its own labels, and a block each for manual and automatic picks."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from dataclasses import replace

from relion_racer.errors import RacerError
from relion_racer.relion.pickers.plain import MICROGRAPH, X, Y
from relion_racer.relion.table import Table
from relion_racer.relion.unsupported import TOMOGRAPHY, refusal

_LABELS = {"xcoor": X, "ycoor": Y, "micrograph": MICROGRAPH}


def is_xmipp(tables: Sequence[Table]) -> bool:
    """A micrograph without picks has only the header."""
    return any({"xcoor", "ycoor", "pickingMicrographState"} & set(table.labels) for table in tables)


def from_xmipp(tables: Sequence[Table], notes: list[str]) -> Table:
    """All the picks in one table, without those that were disabled."""
    path, blocks = tables[0].path, [table for table in tables if table.rows and table.name != "header"]
    labels = {old: new for old, new in _LABELS.items() if new != MICROGRAPH or any(old in x for x in blocks)}
    joined = replace(Table.new("", {}), path=path, labels=list(labels.values()), line_numbers=array("I"))
    for block in blocks:
        if missing := [label for label in labels if label not in block]:
            raise RacerError(f"{path} lacks Xmipp's column {missing[0]} in data_{block.name}", "Restore the file")
        values = block.read(["enabled", "zcoor"])[0]
        if "zcoor" in values and values["zcoor"].any():
            raise refusal(path, TOMOGRAPHY, "Xmipp's zcoor")
        if "enabled" in values and (disabled := int((values["enabled"] <= 0).sum())):
            notes.append(f"Picks that were disabled in Xmipp are left out, such as {disabled:,} in {path}.")
            block = block.take((values["enabled"] > 0).nonzero()[0])
        joined.rows += block.relabelled(labels).rows
        joined.line_numbers += block.line_numbers
    return joined
