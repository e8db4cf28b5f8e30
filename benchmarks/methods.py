"""Print the methods side by side: the mean distance from the true centres, after over before.

    python -m benchmarks.methods PROJECT:DIAMETER [PROJECT:DIAMETER ...]

Each project holds particles.star and truth.csv. Our methods run as whole jobs, and only `scm` is given the diameter.
The paper's comparisons get it too, with phase-flipped windows of side 2 D, and search as far as `classes` usually does.
"""

from __future__ import annotations

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np

from benchmarks import comparisons
from benchmarks.projects import linked_copy, measured_diameter_angst, read_truth, score, score_job
from relion_racer import run_job
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.noise.whitening import phase_flipped
from relion_racer.engine.saved.state import SavedState
from relion_racer.engine.settings import Settings
from relion_racer.execution.node import Node
from relion_racer.execution.team import Team
from relion_racer.job.inputs.choice import choose_source
from relion_racer.job.inputs.comparisons import Comparer
from relion_racer.job.options import Inputs
from relion_racer.relion.particles import ParticlesFile

_RADIUS_PX, _OFFSET_RANGE_PX = DIAMETER_PX // 2, Geometry().offset_range_px
COMPARISONS = {
    "Centre of mass": comparisons.centre_of_mass,
    "Global median": lambda x: comparisons.lowest_within(comparisons.global_median_landscape(x), _OFFSET_RANGE_PX),
    "Local median": lambda x: comparisons.lowest_within(
        comparisons.local_median_landscape(x, _RADIUS_PX), _OFFSET_RANGE_PX
    ),
    "Gaussian": lambda x: comparisons.cross_correlation(x, comparisons.gaussian(_RADIUS_PX), _OFFSET_RANGE_PX),
    "RFA": lambda x: comparisons.reference_free_alignment(x, _OFFSET_RANGE_PX),
}
METHODS = ("scm", "profile", "classes", "auto")


def _windows(angpix: float) -> np.ndarray:
    """Of every pick in input order, protein positive, as the job `out` saw them."""
    state, picks = SavedState(Path("out/racer_state"), Settings(), print), ParticlesFile("particles.star").picks
    with Team(Node(1)) as team:
        plan = choose_source(picks, Inputs("particles.star"), Settings(), Comparer(state, team))
    windows = np.random.default_rng(0).random((len(picks), 2 * DIAMETER_PX, 2 * DIAMETER_PX))
    for image, rows in plan.work:
        windows[rows] = phase_flipped(image.load(angpix).windows(np.arange(len(rows)), 2 * DIAMETER_PX))[0]
    return windows * state.load_fit(plan.images).contrast


def measure(diameter_angst: float) -> list[str]:
    """The cells of one row, for the project in the working directory."""
    truth, scores, angpix = read_truth(), [], diameter_angst / DIAMETER_PX
    for method in METHODS:
        with contextlib.redirect_stdout(io.StringIO()):
            given_angst = diameter_angst if method == "scm" else None
            run_job("out", in_parts="particles.star", diameter=given_angst, method=method, j=2)
        scores.append(score_job(truth, Path("out")))
    windows, measured_angst = _windows(angpix), measured_diameter_angst(Path("out"))
    others = [score(truth, method(windows) * angpix).ratio for method in COMPARISONS.values()]
    quarters = ", ".join(f"{stated:.1f}/{measured:.1f}" for stated, measured in scores[-1].quarters)
    ratios = [*(f"{ratio:.2f}" for ratio in others), *(f"{found.ratio:.3f}" for found in scores)]
    return [*ratios, f"{measured_angst:.0f}", f"{scores[-1].harmed:.3f}", quarters]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("projects", nargs="+", metavar="PROJECT:DIAMETER")
    projects = [text.rpartition(":") for text in parser.parse_args().projects]
    heads = ["Set", "D, Å", *COMPARISONS, *METHODS, "Measured D, Å", "Harmed", "Stated/measured by quarter, Å"]
    print(f"| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|")
    for path, _, diameter in projects:
        with linked_copy(Path(path)):
            print(f"| {' | '.join([Path(path).name, diameter, *measure(float(diameter))])} |", flush=True)


if __name__ == "__main__":
    main()
