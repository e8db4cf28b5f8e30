"""The particles with this job's angles and scores, from which a local 3D search or a selection can start."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from relion_racer.arrays import HostArray
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table

SCORE = "rlnParticleFigureOfMerit"
"""A label that RELION's Subset selection can cut on, and that no picker fills."""
_ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")


def write_aligned(
    path: Path, optics: Table | None, table: Table, angles_deg: HostArray, scores: HostArray, maps: HostArray | None
) -> None:
    """Without priors: RELION would centre its searches on those, and never update them."""
    changes = {**table.changes, **dict(zip(_ANGLES, angles_deg.T, strict=True)), SCORE: scores}
    changes |= {} if maps is None else {"rlnClassNumber": maps}
    kept = replace(table, changes={}).relabelled({label: label for label in table.labels if "Prior" not in label})
    write_star(path, [*([] if optics is None else [optics]), replace(kept, heading=table.heading, changes=changes)])
