"""Print the default job's accuracy on simulated particles. It needs no data.

    python -m benchmarks.accuracy [MAP.mrc] [--seed N]

Without a map, the specimens are the four made-up ones. The job is given no parameter.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.projects import measured_diameter_angst, score_job
from relion_racer import RacerError, run_job
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.project import write_project
from relion_racer.simulation.specimens import SHAPES, Specimen, from_map

_USUAL = Conditions(uneven_ice=1, crowding=0.35, junk=0.1)
CASES = {
    "Random picks": _USUAL,
    "Blob picks": replace(_USUAL, blob=0.5),
    "Picks on one end": replace(_USUAL, pick_error=0.04, pick_bias=0.2),
    "Frost, fading, a preferred view": replace(_USUAL, frost=0.1, fading=0.5, preferred=0.6),
}
_MICROGRAPHS, _SHAPE, _PIXELS_PER_DIAMETER = 12, (768, 768), 36


class Trial(NamedTuple):
    """The mean errors of one job's particles, and what the job made of them."""

    before_angst: float
    after_angst: float
    stated_angst: float
    """NaN if nothing was moved."""
    diameter_angst: float
    has_warned: bool

    @property
    def errors(self) -> str:
        """As three cells of a table."""
        return f"{self.before_angst:.1f} | {self.after_angst:.1f} | {self.stated_angst:.1f}".replace("nan", "unmoved")


def run_trial(specimen: Specimen, conditions: Conditions, micrographs: int, rng: np.random.Generator) -> Trial:
    """Simulate a project, and run the default job on it."""
    angpix, log = specimen.diameter_angst / _PIXELS_PER_DIAMETER, io.StringIO()
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(log):
        os.chdir(scratch)
        simulated = (simulate_micrograph(rng, specimen, _SHAPE, angpix, conditions) for _ in range(micrographs))
        true_angst = write_project(simulated, angpix)
        job = run_job("out", in_parts="particles.star", cpu=True)
        ratio, diameter_angst = score_job(true_angst, job).ratio, measured_diameter_angst(job)
        os.chdir("/")
    before_angst, stated = np.nanmean(np.hypot(*true_angst.T)), re.search(r"([\d.]+) Å after", log.getvalue())
    stated_angst = float(stated[1]) if stated else np.nan
    return Trial(before_angst, ratio * before_angst, stated_angst, diameter_angst, "WARNING" in log.getvalue())


def measure(name: str, specimen: Specimen, case: str, seed: int) -> str:
    """One row of the table."""
    trial = run_trial(specimen, CASES[case], _MICROGRAPHS, np.random.default_rng(seed))
    return f"| {name} | {case} | {trial.errors} | {specimen.diameter_angst:.0f} | {trial.diameter_angst:.0f} |"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("map", nargs="?", type=Path, help="protein white")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        specimens = {args.map.stem: from_map(args.map)} if args.map else {name: make() for name, make in SHAPES.items()}
    except RacerError as error:
        parser.error(str(error))
    print("| Specimen | Case | Before, Å | After, Å | Stated, Å | D, Å | Measured D, Å |")
    print("|---" * 7 + "|", flush=True)
    rows = [(name, specimen, case, args.seed) for name, specimen in specimens.items() for case in CASES]
    with ProcessPoolExecutor() as pool:
        for line in pool.map(measure, *zip(*rows, strict=True)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
