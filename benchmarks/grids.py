"""Run the default job on grids that are drawn at random, and leave none out. It needs no data.

    python -m benchmarks.grids FIRST LAST

Each number draws a made-up specimen, a packing, a picker, the noise, some flaws and a count. A grid is harmed if its
picks end a twentieth and 1 Å farther off, and misjudged if a verdict without warnings states under half of the error.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.accuracy import Trial, run_trial
from relion_racer.simulation.micrographs import Conditions
from relion_racer.simulation.specimens import SHAPES

_FLAWS = {"frost": 0.2, "junk": 1.0, "fading": 0.6, "preferred": 0.9, "pick_bias": 0.15}
"""The most of each. A grid has each in one case of four."""


def run_grid(number: int) -> tuple[str, Trial]:
    """What was drawn, and how it went."""
    rng = np.random.default_rng(number)
    name, micrographs = str(rng.choice(list(SHAPES))), int(rng.integers(2, 11))
    layers = [("crowding", rng.uniform(0.1, 0.6)), ("packing", rng.uniform(0.9, 1.1))]
    pickers = [("pick_error", rng.uniform(0.02, 0.15)), ("blob", rng.uniform(0.3, 0.9))]
    drawn = dict([layers[int(rng.random() < 1 / 3)], pickers[int(rng.random() < 1 / 3)]], noise=2 ** rng.uniform(-1, 1))
    drawn |= {flaw: rng.uniform(0, most) for flaw, most in _FLAWS.items() if rng.random() < 1 / 4}
    trial = run_trial(SHAPES[name](), Conditions(uneven_ice=1, **drawn), micrographs, rng)
    return ", ".join([name, *(f"{label} {value:.2f}" for label, value in drawn.items())]), trial


def main() -> None:
    """Print a row for each grid, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    args = parser.parse_args()
    numbers, trials = range(args.first, args.last + 1), []
    print("| Number | Grid | Before, Å | After, Å | Stated, Å | Warned |\n" + "|---" * 6 + "|", flush=True)
    with ProcessPoolExecutor() as pool:
        for number, (grid, trial) in zip(numbers, pool.map(run_grid, numbers), strict=True):
            trials.append(trial)
            print(f"| {number} | {grid} | {trial.errors} | {'yes' if trial.has_warned else 'no'} |", flush=True)
    harmed = sum(x.after_angst > 1.05 * x.before_angst + 1 for x in trials)
    misjudged = sum(not x.has_warned and x.after_angst > 2 * x.stated_angst + 1 for x in trials)
    warned = sum(x.has_warned for x in trials)
    before, after = np.median([(x.before_angst, x.after_angst) for x in trials], axis=0)
    print(
        f"\n{harmed} of {len(trials)} grids were harmed, {misjudged} misjudged, and {warned} "
        f"had a warning. The median error went from {before:.1f} to {after:.1f} Å."
    )


if __name__ == "__main__":
    main()
