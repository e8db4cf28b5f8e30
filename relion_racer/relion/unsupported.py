"""Refuse, by name, data that has no single 2D centre or that another program keeps in its own way."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_racer.errors import RacerError
from relion_racer.relion.star import job_options
from relion_racer.relion.table import Table
from relion_racer.relion.text import read_lines

TOMOGRAPHY, TILTS, FILAMENTS = "tomography particles", "tilt-series images", "helical segments or filaments"

_LABELS = {
    TOMOGRAPHY: (
        *("rlnTomoName", "rlnTomoParticleName", "rlnTomoParticlesFile"),
        *("rlnCoordinateZ", "rlnCenteredCoordinateZAngst"),
    ),
    TILTS: ("rlnTomoNominalStageTiltAngle", "rlnTomoTiltSeriesStarFile", "rlnTomoYTilt", "wrpAngleTilt"),
    FILAMENTS: ("rlnHelicalTubeID", "rlnHelicalTrackLengthAngst", "rlnHelicalTrackLength", "rlnAnglePsiFlipRatio"),
}
_TOMOGRAPHY_VALUES = {"rlnImageDimensionality": 3, "rlnTomoSubTomosAre2DStacks": 1}
_PROBED_ROWS = 2000


def refusal(path: str, kind: str, sign: str) -> RacerError:
    """The message for data of this kind, and what showed it."""
    remedy = "Extract them with RELION as they are" if kind == FILAMENTS else "Give single particles"
    return RacerError(f"{path} holds {kind} ({sign}), which are not supported", f"{remedy}")


def refuse_unsupported(tables: Iterable[Table]) -> None:
    """Stop at the first sign."""
    for table in tables:
        if any(label.lower().startswith("cistem") for label in table.labels):
            raise RacerError(f"{table.path} is a cisTEM table", "In cisTEM, export the refinement package to RELION")
        if any(label.startswith("wrpCoordinate") for label in table.labels):
            raise RacerError(f"{table.path} is a table of Warp or M", "Export the particles from there for RELION")
        for kind, sign in _signs(replace(table, rows=table.rows[:_PROBED_ROWS])):
            raise refusal(table.path, kind, sign)


def _signs(table: Table) -> Iterator[tuple[str, str]]:
    yield from ((kind, label) for kind, labels in _LABELS.items() for label in labels if label in table)
    weights = ("rlnCtfBfactor", "rlnCtfScalefactor") if "rlnGroupName" in table else ()
    values, names = table.read([*_TOMOGRAPHY_VALUES, *weights, "rlnAngleTiltPrior"], ["rlnGroupName"])
    yield from ((TOMOGRAPHY, x) for x, value in _TOMOGRAPHY_VALUES.items() if np.any(values.get(x) == value))
    if "rlnAnglePsiPrior" in table and len(table) and np.all(values.get("rlnAngleTiltPrior", 0) == 90):
        yield FILAMENTS, "rlnAnglePsiPrior, with a tilt prior of 90°"  # alone, it may come from 2D classes
    if "rlnGroupName" in names and any(".tomostar" in name for name in names["rlnGroupName"].values):
        yield TILTS, "rlnGroupName names a tomostar file"
    if len(table) > 2 and weights and all(label in values for label in weights):
        # The dose and the tilt only ever weaken an image. CTF refinement scatters both values to either side.
        decay, scale = (values[label] for label in weights)
        if np.ptp(decay) and np.ptp(scale) and scale.max() <= 1 and decay.min() * decay.max() >= 0:
            yield TILTS, "rlnCtfBfactor and rlnCtfScalefactor follow a dose and a tilt"


def refuse_start_end_picks(path: str) -> None:
    """RELION's picks of filaments' ends look like any others. Only their node's label, or their job, tells."""
    directory, node = Path(path).parent, os.fsencode(os.path.relpath(path))
    for record in (Path("default_pipeline.star"), directory / "job_pipeline.star"):
        rows: list[list[bytes]] = []
        with suppress(RacerError):
            rows = [line.split() for _, line in read_lines(str(record))]
        if any(row[0] == node and row[1].endswith(b"helixstartend") for row in rows if len(row) > 1):
            raise refusal(path, FILAMENTS, f"start and end picks, as {record} says")
    options = job_options(directory)
    for switches in (("do_startend",), ("do_topaz", "do_topaz_filaments")):
        if all(options.get(switch) == "Yes" for switch in switches):
            raise refusal(path, FILAMENTS, f"start and end picks, as {switches[-1]} in {directory / 'job.star'} says")
