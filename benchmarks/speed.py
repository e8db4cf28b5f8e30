"""Time each method against RELION's Extract and against merely reading the micrographs.

    python -m benchmarks.speed PROJECT [--gpu]

PROJECT holds particles.star, micrographs_ctf.star and Picks/NAME_autopick.star for each micrograph, and truth.csv
if the errors are wanted. Everything runs as a whole process in a scratch copy, with the files in the page cache.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.projects import link_picks, linked_copy, read_truth, score_job
from relion_racer.relion.micrographs import read_micrographs

_READ = "import sys; b = bytearray(2**22)\nfor n in sys.argv[1:]:\n f = open(n, 'rb', 0)\n while f.readinto(b): pass"
_OTHER_METHODS = ("scm", "profile", "classes")
_EXTRACT = (
    "relion_preprocess --i micrographs_ctf.star --part_star flat/particles.star --part_dir flat/ "
    "--extract --extract_size 144 --scale 64 --norm --bg_radius 24 --invert_contrast"
)


class Cost(NamedTuple):
    """Of one process with its children. The memory is that of the largest."""

    wall_s: float
    cpu_s: float
    peak_gb: float
    log: str


def measure(command: Sequence[str]) -> Cost:
    """Run a command that writes to the directory `out`, which starts empty."""
    shutil.rmtree("out", ignore_errors=True)
    os.mkdir("out")
    started_s = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        log = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed")
    return Cost(time.monotonic() - started_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, log)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("--diameter", help="by default the job is given none")
    parser.add_argument("--gpu", action="store_true", help="run the job on the GPUs")
    parser.add_argument("--repeats", type=int, default=1, help="the quickest of these counts")
    parser.add_argument("--quick", action="store_true", help="time only the default method")
    args = parser.parse_args()
    with linked_copy(args.project):
        names = read_micrographs("micrographs_ctf.star").names
        job = [sys.executable, "-m", "relion_racer", "--o", "out"]
        job += ["--gpu" if args.gpu else "--cpu", *(["--diameter", args.diameter] if args.diameter else [])]
        commands = {"Extract": f"{_EXTRACT} {link_picks()}".split(), "read only": [sys.executable, "-c", _READ, *names]}
        for method, threads in (("scm", 2), ("profile", 2), ("classes", 2), ("auto", 2), ("auto", 1)):
            commands[f"{method}, --j {threads}"] = [
                *job,
                *f"--in_parts particles.star --method {method} --j {threads}".split(),
            ]
        for cores in (2, 1):
            words = f"--in_parts particles.star --extract 144 --rescale 64 --j {cores}".split()
            commands[f"--extract, --j {cores}"] = [*job, *words]
        commands["Extract's stack, --j 2"] = [
            *job,
            *["--in_parts", "flat/particles.star", "--source", "stack", "--j", "2"],
        ]
        commands = {name: x for name, x in commands.items() if not args.quick or not name.startswith(_OTHER_METHODS)}

        print("| Run | Wall, s | Share of Extract | CPU, s | Peak, GB | Error ratio | Phases |\n" + "|---" * 7 + "|")
        costs: dict[str, Cost] = {}
        for name, command in commands.items():
            measure(commands["read only"])  # into the page cache
            costs[name] = cost = min(measure(command) for _ in range(args.repeats))
            phases = re.search(r"^Time: (.*)\.$", cost.log, re.MULTILINE)
            ratio = f"{score_job(read_truth(), Path('out')).ratio:.3f}" if phases and Path("truth.csv").exists() else ""
            print(
                f"| {name} | {cost.wall_s:.1f} | {cost.wall_s / costs['Extract'].wall_s:.3f} | {cost.cpu_s:.1f} "
                f"| {cost.peak_gb:.2f} | {ratio} | {phases[1] if phases else ''} |",
                flush=True,
            )
        print(f"\n--j 2 is {costs['auto, --j 1'].wall_s / costs['auto, --j 2'].wall_s:.2f} times as fast as --j 1.")


if __name__ == "__main__":
    main()
