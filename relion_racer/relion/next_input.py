"""The particles as RELION's next job needs them, where the user's own table, which stays as it is, would not do."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.file_names import FOR_EXTRACTION, FOR_MOVING, PARTICLES
from relion_racer.relion.picks import Picks
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table
from relion_racer.relion.text import as_field

_BOX, _PREMULTIPLIED = "rlnImageSize", "rlnCtfDataAreCtfPremultiplied"


def for_extraction(staging: Staging, optics: Table | None, table: Table, picks: Picks, boxes_px: HostArray) -> Path:
    """Write what re-extraction takes, if that is not particles.star. `table` has a row for each of the `picks`.

    RELION finds no particle on a micrograph of another name, stops without a box and its pixel size, and in 3.1
    passes on the mark of a premultiplied stack.
    """
    assert picks.micrographs is not None
    own, changes = table.read(names=["rlnMicrographName"])[1]["rlnMicrographName"], {}
    of_optics: dict[str, HostArray] = {}
    names = np.array(list(map(as_field, picks.micrographs.values)), object)[picks.micrographs.places]
    if (np.array(list(map(as_field, own.values)), object)[own.places] != names).any():
        changes["rlnMicrographName"] = names
    if optics is not None and (_BOX not in optics or picks.stacks is None):
        of_optics |= _described_boxes(optics, picks, boxes_px)
    if optics is not None and picks.stacks is None and picks.micrograph_size is not None:
        of_optics["rlnImagePixelSize"] = _by_group(optics, picks, picks.micrograph_size.angpix)
    if optics is not None and picks.premultiplied is not None and picks.premultiplied.any():
        of_optics[_PREMULTIPLIED] = np.zeros(len(optics), int)
    if not changes and not of_optics:
        return staging.home / PARTICLES
    _write(staging.new / FOR_EXTRACTION, optics and replace(optics, changes=of_optics), table, changes)
    return staging.home / FOR_EXTRACTION


def for_moving(
    staging: Staging,
    optics: Table | None,
    table: Table,
    picks: Picks,
    boxes_px: HostArray,
    centres_px: HostArray | None,
) -> list[Path]:
    """Write what relion_stack_create takes: a table for each size of box, whose stacks it knows for stacks.

    It drops the origins, so the coordinates are put on the (n, 2) centres, where those are known.
    """
    assert picks.stacks is not None
    assert picks.image_numbers is not None
    changes = {} if centres_px is None else dict(zip(("rlnCoordinateY", "rlnCoordinateX"), centres_px.T, strict=True))
    files = [name if name.endswith(".mrcs") else f"{name}:mrcs" for name in picks.stacks.values]
    if files != picks.stacks.values:
        rows = zip(np.abs(picks.image_numbers).tolist(), picks.stacks.places.tolist(), strict=True)
        changes["rlnImageName"] = np.array([as_field(f"{n:06d}@{files[place]}") for n, place in rows], object)
    if optics is not None and _BOX not in optics:
        optics = replace(optics, changes=_described_boxes(optics, picks, boxes_px))
    sizes = np.unique(boxes_px[boxes_px > 0])
    if len(sizes) == 1 and boxes_px.all() and not changes and not (optics and optics.changes):
        return [staging.home / PARTICLES]
    paths = []
    for size in sizes.tolist():
        paths.append(staging.home / (name := FOR_MOVING.format(size)))
        keep = boxes_px == size
        _write(
            staging.new / name,
            optics,
            table.subset(keep, table.changes),
            {label: x[keep] for label, x in changes.items()},
        )
    return paths


def _described_boxes(optics: Table, picks: Picks, boxes_px: HostArray) -> dict[str, HostArray]:
    return {_BOX: _by_group(optics, picks, boxes_px), "rlnImageDimensionality": np.full(len(optics), 2)}


def _by_group(optics: Table, picks: Picks, values: HostArray) -> HostArray:
    """The largest of each optics group's values; for a group without any, the largest of all."""
    values = np.nan_to_num(values)
    return np.array([values[picks.optics_rows == row].max(initial=0) or values.max() for row in range(len(optics))])


def _write(path: Path, optics: Table | None, table: Table, changes: dict[str, HostArray]) -> None:
    write_star(path, [*([] if optics is None else [optics]), replace(table, changes={**table.changes, **changes})])
