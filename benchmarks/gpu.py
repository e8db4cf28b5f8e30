"""Time the job on a GPU against the same machine's CPUs, on simulated micrographs. It needs no data.

python -m benchmarks.gpu [--micrographs N] [--threads N ...] [--command 'python -m relion_racer']
"""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import shlex
import sys
import tempfile
from itertools import product

import numpy as np

from benchmarks.speed import measure
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.project import write_project
from relion_racer.simulation.specimens import lopsided

_SHAPE, _ANGPIX = (2048, 2048), 3.0
_DISTINCT = 8  # simulating takes longer than centring, so the others are these under new noise


def write_micrographs(count: int) -> None:
    """Of about 350 picks each."""
    rng, conditions = np.random.default_rng(0), Conditions(uneven_ice=1, crowding=0.25, junk=0.1)
    distinct = [simulate_micrograph(rng, lopsided(), _SHAPE, _ANGPIX, conditions) for _ in range(min(count, _DISTINCT))]
    repeated = (distinct[number % _DISTINCT] for number in range(count))
    noisy = (x._replace(pixels=x.pixels + rng.standard_normal(_SHAPE, "f4") * x.pixels.std() / 4) for x in repeated)
    write_project(noisy, _ANGPIX)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--micrographs", type=int, default=96)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--command", type=shlex.split, default=[sys.executable, "-m", "relion_racer"])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        os.chdir(scratch)
        write_micrographs(args.micrographs)
        print("| Method | Threads | CPU, s | GPU, s | Speed-up | Centring alone |\n" + "|---" * 6 + "|", flush=True)
        for method, threads in product(("auto", "scm"), args.threads):
            job = [*args.command, *f"--o out --in_parts particles.star --method {method} --j {threads}".split()]
            gpu, cpu = measure([*job, "--gpu", "0"]), measure([*job, "--cpu"])
            if "WARNING: GPU" in gpu.log:
                raise SystemExit(f"The GPU failed, so its time is that of the CPUs:\n{gpu.log}")
            gpu_s, cpu_s = (float(re.search(r"centring ([\d.]+) s", cost.log)[1]) for cost in (gpu, cpu))
            ratios = f"{cpu.wall_s / gpu.wall_s:.2f} | {cpu_s / gpu_s:.2f}"
            print(f"| {method} | {threads} | {cpu.wall_s:.1f} | {gpu.wall_s:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
