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
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.speed import measure
from relion_racer.relion.star import read_star, write_star
from relion_racer.relion.text import as_fields
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.project import write_project
from relion_racer.simulation.specimens import lopsided

_SHAPE, _ANGPIX = (4096, 4096), 1.77
_CONDITIONS = Conditions(uneven_ice=1, crowding=0.25, junk=0.1)
_NAME = "rlnMicrographName"
_DISTINCT = 8  # simulating takes longer than centring, and the disk may be small


def write_linked_project(picks: int) -> None:
    """particles.star with about so many picks, on hard links to a few micrographs."""
    rng, count = np.random.default_rng(0), min(_DISTINCT, -(-picks // 500))
    write_project((simulate_micrograph(rng, lopsided(), _SHAPE, _ANGPIX, _CONDITIONS) for _ in range(count)), _ANGPIX)
    optics, table = read_star("particles.star")
    (names, places), copies = table.read(names=[_NAME])[1][_NAME], max(1, round(picks / len(table)))
    links = [f"{name[:-4]}_{picks}_{copy}.mrc" for copy in range(copies) for name in names]
    for link, name in zip(links, names * copies, strict=True):
        os.link(name, link)
    column = as_fields(links)[np.add.outer(len(names) * np.arange(copies), places).ravel()]
    write_star(Path("particles.star"), [optics, replace(table, rows=table.rows * copies).changed({_NAME: column})])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--picks", type=int, nargs="+", default=[40_000, 400_000])
    parser.add_argument("--cores", type=int, nargs="+", default=[4, 16])
    parser.add_argument("--command", type=shlex.split, default=[sys.executable, "-m", "relion_racer"])
    args = parser.parse_args()
    print("| Picks | --j | --cpu, s | --gpu 0, s | Neither, s | Speed-up | Of centring |\n" + "|---" * 7 + "|")
    for picks in args.picks:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            write_linked_project(picks)
            for cores in args.cores:
                job = [*args.command, *f"--o out --in_parts particles.star --j {cores}".split()]
                cpu, gpu, neither = costs = [measure([*job, *words]) for words in (["--cpu"], ["--gpu", "0"], [])]
                if "The CPU took over" in gpu.log + neither.log:
                    raise SystemExit(f"The GPU failed, so its time is that of the CPUs:\n{gpu.log}")
                gpu_s, cpu_s = (float(re.search(r"centring ([\d.]+) s", cost.log)[1]) for cost in (gpu, cpu))
                times = " | ".join(f"{cost.wall_s:.1f}" for cost in costs)
                print(
                    f"| {picks:,} | {cores} | {times} | {cpu.wall_s / gpu.wall_s:.2f} | {cpu_s / gpu_s:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
