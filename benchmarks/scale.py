"""How time and memory grow: with ten times the micrographs, and with a million rows.

    python -m benchmarks.scale PROJECT PARTICLES

PROJECT's particles.star is centred as it is, and with ten links to each micrograph. The rows of PARTICLES, any
particles file, are repeated to a million, and then read, updated and written; the peer merely splits and joins them.
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.projects import linked_copy
from benchmarks.speed import Cost, measure
from relion_racer.relion.star import find_table, read_star, write_star

_COPIES, _ROWS = 10, 10**6
_UPDATE = """
import numpy as np, pathlib
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.publishing import Staging
file = ParticlesFile("million.star")
shifts = np.random.default_rng(0).normal(size=(len(file.picks), 2))
file.write(Staging(*[pathlib.Path("out")] * 2), shifts, np.ones(len(shifts), bool))
"""
_SPLIT = (
    "open('out/copy', 'wb').writelines(b' '.join(x.split()) + b'\\n' for x in open('million.star', 'rb').readlines())"
)


def _show(name: str, cost: Cost, peer: Cost) -> None:
    print(f"| {name} | {cost.wall_s:.1f} | {cost.wall_s / peer.wall_s:.1f} | {cost.peak_gb:.2f} |", flush=True)


def _write_copies() -> int:
    """Write tenfold.star, and return the number of further particles."""
    tables = read_star("particles.star")
    table = find_table(tables, "particles")
    names, index = table.read(names=["rlnMicrographName"])[1]["rlnMicrographName"]
    Path("flat").mkdir()
    for number, name in enumerate(names * _COPIES):
        Path(f"flat/{number}.mrc").symlink_to(Path(name).resolve())
    links = np.array([b"flat/%d.mrc" % (copy * len(names) + n) for copy in range(_COPIES) for n in index], object)
    copies = replace(table, rows=table.rows * _COPIES, changes={"rlnMicrographName": links})
    write_star(Path("tenfold.star"), [copies if other is table else other for other in tables])
    return len(copies) - len(table)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("particles", type=Path)
    args = parser.parse_args()
    lines = args.particles.read_bytes().splitlines(keepends=True)
    first = find_table(read_star(str(args.particles)), "particles").line_numbers[0] - 1
    rows = [line for line in lines[first:] if line.strip()]
    with linked_copy(args.project):
        further = _write_copies()
        job = [sys.executable, "-m", "relion_racer", "--o", "out", "--j", "2", "--cpu"]
        job += ["--remove_duplicates", "no"]  # the links' picks are duplicates
        measure([*job, "--in_parts", "particles.star"])  # into the page cache
        once, tenfold = (measure([*job, "--in_parts", name]) for name in ("particles.star", "tenfold.star"))
        print("| Run | Wall, s | Times its peer | Peak, GB |\n|---|---|---|---|")
        _show("The project", once, once)
        _show("Ten times the micrographs", tenfold, once)
        with open("million.star", "wb") as file:
            file.writelines([*lines[:first], *(rows[number % len(rows)] for number in range(_ROWS))])
        peer = measure([sys.executable, "-c", _SPLIT])
        _show("A million rows, split and joined", peer, peer)
        _show("A million rows, read, updated and written", measure([sys.executable, "-c", _UPDATE]), peer)
        print(f"\nEach further particle took {(tenfold.peak_gb - once.peak_gb) * 1e9 / further:.0f} bytes.")


if __name__ == "__main__":
    main()
