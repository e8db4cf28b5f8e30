"""Projects with known centres: a RELION project with truth.csv, one row for each row of particles.star.

Its columns are pick_x_angst, pick_y_angst, true_x_angst and true_y_angst; the last two are empty where unknown.
"""

from __future__ import annotations

import csv
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from relion_racer.relion.micrographs import read_micrographs, stem
from relion_racer.relion.star import find_table, read_star

HARM_ANGST = 10.0


class Score(NamedTuple):
    """How a set of shifts compares with the truth."""

    ratio: float
    """The mean distance from the true centres, after over before."""
    harmed: float
    """The share of particles that end more than `HARM_ANGST` farther off."""
    quarters: np.ndarray | None = None
    """(4, 2): the stated and the measured error of each quarter, the most certain first."""


@contextmanager
def linked_copy(project: Path) -> Iterator[None]:
    """Work in a scratch directory of links to the project, which may be read-only."""
    entries, before = list(project.resolve().iterdir()), Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        for entry in entries:
            if entry.name not in ("out", "flat"):
                Path(scratch, entry.name).symlink_to(entry)
        os.chdir(scratch)
        try:
            yield
        finally:
            os.chdir(before)


def link_picks() -> str:
    """Put the files of Picks/ where Extract looks for them, and return its arguments."""
    for name in read_micrographs("micrographs_ctf.star").names:
        link = Path(f"flat/{stem(name)}_autopick.star")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(Path("Picks", link.name).resolve())
    return "--coord_dir flat/ --coord_suffix _autopick.star"


def read_truth(path: str | Path = "truth.csv") -> np.ndarray:
    """(n, 2) true shifts in Å as rows and columns, NaN where unknown."""
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    return np.array([[float(r[f"true_{a}_angst"] or "nan") - float(r[f"pick_{a}_angst"]) for a in "yx"] for r in rows])


def score(true_angst: np.ndarray, found_angst: np.ndarray, stated_angst: np.ndarray | None = None) -> Score:
    """Compare (n, 2) shifts, and their stated uncertainties."""
    known = np.isfinite(true_angst[:, 0])
    before, after = np.hypot(*true_angst[known].T), np.hypot(*(found_angst - true_angst)[known].T)
    quarters = None
    if stated_angst is not None:
        pairs = np.column_stack([stated_angst[known], after])[np.argsort(stated_angst[known])]
        quarters = np.array([part.mean(axis=0) for part in np.array_split(pairs, 4)])
    return Score(after.mean() / before.mean(), np.mean(after > before + HARM_ANGST), quarters)


def measured_diameter_angst(job: Path) -> float:
    """From a job's summary."""
    summary = find_table(read_star(str(job / "summary.star")), "summary")
    return float(summary.read(["rlnParticleDiameter"])[0]["rlnParticleDiameter"][0])


def score_job(true_angst: np.ndarray, job: Path) -> Score:
    """Score the shifts of all the rows, those that were set aside too."""
    labels = ["racerShiftYAngst", "racerShiftXAngst", "racerUncertaintyAngst"]
    columns, _ = read_star(str(job / "scores.star"))[0].read(labels)
    return score(true_angst, np.column_stack([columns[x] for x in labels[:2]]), columns.get(labels[2]))
