"""Print the accuracy table: the mean distance from the true centres, after over before.

    python -m benchmarks.accuracy PROJECT:DIAMETER [PROJECT:DIAMETER ...]

Each project holds particles.star and truth.csv. Our methods run as whole jobs that are given only the diameter.
The paper's comparisons get the same phase-flipped windows, of side 2 D, and search as far as `classes` does.
"""

from __future__ import annotations

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np
from relion_racer.engine.state import SavedState

from benchmarks import comparisons
from benchmarks.projects import linked_copy, read_truth, score, score_job
from relion_racer import run_job
from relion_racer.centring.learning.sizing.survey import phase_flipped
from relion_racer.centring.matching.geometry import DEFAULT_MAX_SHIFT, DIAMETER_PX
from relion_racer.engine.settings import Settings
from relion_racer.execution.devices import CPU
from relion_racer.job.inputs.choice import choose_source
from relion_racer.job.options import Options
from relion_racer.relion.particles import ParticlesFile

_RADIUS_PX, _REACH_PX = DIAMETER_PX // 2, DEFAULT_MAX_SHIFT * DIAMETER_PX
COMPARISONS = {
    "Centre of mass": comparisons.centre_of_mass,
    "Global median": lambda x: comparisons.lowest_within(comparisons.global_median_landscape(x), _REACH_PX),
    "Local median": lambda x: comparisons.lowest_within(comparisons.local_median_landscape(x, _RADIUS_PX), _REACH_PX),
    "Gaussian": lambda x: comparisons.cross_correlation(x, comparisons.gaussian(_RADIUS_PX), _REACH_PX),
    "RFA": lambda x: comparisons.reference_free_alignment(x, _REACH_PX),
}
METHODS = ("scm", "profile", "classes", "auto")


def _windows(settings: Settings) -> np.ndarray:
    """Of every pick in input order, protein positive, as the job `out` saw them."""
    state, picks = (
        SavedState(Path("out/racer_state"), settings, print),
        ParticlesFile("particles.star", None, None).picks,
    )
    plan, _ = choose_source(picks, Options(Path("out"), settings.diameter_angst), settings, state)
    windows = np.random.default_rng(0).random((len(picks), 2 * DIAMETER_PX, 2 * DIAMETER_PX))
    for image, rows in zip(plan.images, plan.rows, strict=True):
        windows[rows] = phase_flipped(image.load(CPU.reference()).windows(np.arange(len(rows)), 2 * DIAMETER_PX))[0]
    return windows * state.load_recipe().contrast


def measure(diameter_angst: float) -> list[str]:
    """The cells of one row, for the project in the working directory."""
    truth, scores = read_truth(), []
    for method in METHODS:
        with contextlib.redirect_stdout(io.StringIO()):
            run_job("out", in_parts="particles.star", diameter=diameter_angst, method=method, j=2)
        scores.append(score_job(truth, Path("out")))
    settings = Settings(diameter_angst)
    windows = _windows(settings)
    others = [score(truth, method(windows) * settings.angpix).ratio for method in COMPARISONS.values()]
    quarters = ", ".join(f"{stated:.1f}/{measured:.1f}" for stated, measured in scores[-1].quarters)
    ratios = [*(f"{ratio:.2f}" for ratio in others), *(f"{found.ratio:.3f}" for found in scores)]
    return [*ratios, f"{scores[-1].harmed:.3f}", quarters]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("projects", nargs="+", metavar="PROJECT:DIAMETER")
    projects = [text.rpartition(":") for text in parser.parse_args().projects]
    heads = ["Set", "D, Å", *COMPARISONS, *METHODS, "Harmed", "Stated/measured error by quarter, Å"]
    print(f"| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|")
    for path, _, diameter in projects:
        with linked_copy(Path(path)):
            print(f"| {' | '.join([Path(path).name, diameter, *measure(float(diameter))])} |", flush=True)


if __name__ == "__main__":
    main()
