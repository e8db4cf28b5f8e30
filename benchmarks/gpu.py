"""Time the job on a GPU against the same machine's CPUs, on simulated micrographs. It needs no data.

python -m benchmarks.gpu [--picks N ...] [--cores N ...] [--command 'python -m relion_racer']
"""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import shlex
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed import measure
from relion_racer.relion.star import read_star, write_star
from relion_racer.relion.text import as_fields
from relion_racer.simulation.micrographs import Conditions, Micrograph, simulate_micrograph
from relion_racer.simulation.project import write_project
from relion_racer.simulation.specimens import lopsided

_SHAPE, _ANGPIX = (4096, 4096), 1.77
_NOISES = {"strong": 1.0, "faint": 4.0}
_NAME = "rlnMicrographName"
_DISTINCT = 16  # simulating takes longer than centring, and the disk may be small


def _simulated(noise: float, seed: int) -> Micrograph:
    conditions = Conditions(noise, uneven_ice=1, crowding=0.25, junk=0.1)
    return simulate_micrograph(np.random.default_rng(seed), lopsided(), _SHAPE, _ANGPIX, conditions)


def write_links(picks: int) -> None:
    """linked.star with about so many picks, on hard links to the micrographs of particles.star."""
    optics, table = read_star("particles.star")
    (names, places), copies = table.read(names=[_NAME])[1][_NAME], max(1, round(picks / len(table)))
    links = [f"{name[:-4]}_{picks}_{copy}.mrc" for copy in range(copies) for name in names]
    for link, name in zip(links, names * copies, strict=True):
        os.link(name, link)
    column = as_fields(links)[np.add.outer(len(names) * np.arange(copies), places).ravel()]
    write_star(Path("linked.star"), [optics, replace(table, rows=table.rows * copies).changed({_NAME: column})])


def timed(command: list[str], cores: int) -> str:
    """The times and the speed-ups, as cells of the table."""
    job = [*command, *f"--o out --in_parts linked.star --j {cores}".split()]
    cpu, gpu, neither = costs = [measure([*job, *words]) for words in (["--cpu"], ["--gpu", "0"], [])]
    if "The CPU took over" in gpu.log + neither.log:
        raise SystemExit(f"The GPU failed, so its time is that of the CPUs:\n{gpu.log}")
    gpu_s, cpu_s = (float(re.search(r"centring ([\d.]+) s", cost.log)[1]) for cost in (gpu, cpu))
    return " | ".join([*(f"{x.wall_s:.1f}" for x in costs), f"{cpu.wall_s / gpu.wall_s:.2f}", f"{cpu_s / gpu_s:.2f}"])


def main() -> None:
    """Print the table. Faint particles are timed only with the last of the picks and of the cores."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--picks", type=int, nargs="+", default=[40_000, 400_000])
    parser.add_argument("--cores", type=int, nargs="+", default=[4, 16])
    parser.add_argument("--command", type=shlex.split, default=[sys.executable, "-m", "relion_racer"])
    args = parser.parse_args()
    print("| Picks | --j | --cpu, s | --gpu 0, s | Neither, s | Speed-up | Of centring |\n" + "|---" * 7 + "|")
    for kind, noise in _NOISES.items():
        chosen, seeds = slice(-1 if kind == "faint" else 0, None), range(min(_DISTINCT, -(-max(args.picks) // 500)))
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            with ProcessPoolExecutor(max(args.cores)) as pool:
                write_project(pool.map(partial(_simulated, noise), seeds), _ANGPIX)
            for picks in args.picks[chosen]:
                write_links(picks)
                for cores in args.cores[chosen]:
                    print(f"| {picks:,} {kind} | {cores} | {timed(args.command, cores)} |", flush=True)


if __name__ == "__main__":
    main()
