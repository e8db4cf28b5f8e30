"""`relion-racer check`: test the installation. Its output is meant to be pasted into a bug report."""

from __future__ import annotations

import argparse
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module, metadata, util
from typing import Any

from relion_racer import __version__
from relion_racer.errors import RacerError
from relion_racer.job.guard import describe
from relion_racer.job.log import say

Finding = tuple[str, str]
"""A status, and what was found."""

_OK, _ABSENT, _PROBLEM = "ok", "absent", "PROBLEM"
_PACKAGES = (
    "numpy",
    "scipy",
    "mrcfile",
    "matplotlib",
    "loky",
    "psutil",
    "threadpoolctl",
    "tqdm",
    "webencodings",
    "fpdf2",
)
_MPI_TIMEOUT_S = 60
_WORST_RATIO = 0.5
_TIMED_WINDOWS = 4096


def main(arguments: Sequence[str]) -> int:
    """Run every check, and return 1 if any finds a problem. What is optional and absent is no problem."""
    argparse.ArgumentParser("relion-racer check", description="Test the installation.").parse_args(arguments)
    say(f"relion-racer {__version__}, Python {platform.python_version()} ({sys.executable}), {platform.platform()}")
    checks: dict[str, Callable[[], Iterator[Finding]]] = {"Packages": _packages, "CPU": _cpu, "GPU": _gpus}
    checks |= {"MPI": _mpi, "RELION": _relion}
    problems = 0
    for name, check in checks.items():
        findings: list[Finding] = []
        try:
            findings.extend(check())
        except Exception as error:
            findings.append((_PROBLEM, describe(error)))
        for status, text in findings:
            say(f"{name:9}{status:8}{text}.")
            problems += status == _PROBLEM
    say(f"Problems found: {problems}." if problems else "No problems found.")
    return int(problems > 0)


def _packages() -> Iterator[Finding]:
    for package in _PACKAGES:
        import_module(package.removesuffix("2"))
    gpu_packages = metadata.packages_distributions().get("cupy", [])
    yield _OK, ", ".join(f"{package} {metadata.version(package)}" for package in (*_PACKAGES, *gpu_packages))


def _cpu() -> Iterator[Finding]:
    import numpy as np

    from relion_racer.compiled.library import core_in_use
    from relion_racer.simulation.trial import standard_load, trial_shifts

    truth_px, found_px = standard_load().shifts_px, trial_shifts(np.zeros(1, np.float32))[-1]
    before, after = (np.hypot(*errors.T).mean() for errors in (truth_px, found_px - truth_px))
    text = f"{os.cpu_count()} cores, {core_in_use()}; a small centring left {after / before:.2f} of the error"
    yield (_OK, text) if after / before < _WORST_RATIO else (_PROBLEM, f"{text}. Reinstall NumPy and SciPy")


def _gpus() -> Iterator[Finding]:
    import numpy as np

    from relion_racer.execution.gpu import Gpu, gpu_count, prove
    from relion_racer.execution.tasks import CPU_BATCH_WINDOWS
    from relion_racer.simulation.trial import trial_shifts

    try:
        count = gpu_count()
    except RacerError as error:
        yield _ABSENT, f"jobs will use the CPU, because {error}"
        return
    core = _search_rate(np.zeros(1, np.float32), CPU_BATCH_WINDOWS)
    for gpu in map(Gpu, range(count)):
        try:
            yield _OK, f"{gpu} agrees with the CPU to {prove(gpu, trial_shifts):.4f} px"
            rate = gpu.attempt(_search_rate)
            yield _OK, f"it searches {rate:,.0f} particles a second, {rate / core:.1f} times one CPU core's {core:,.0f}"
        except RacerError as error:
            yield _PROBLEM, str(error)


def _search_rate(reference: Any, batch_windows: int) -> float:
    """Windows a second on the standard load, uploads and waits included. A first pass compiles and plans."""
    from relion_racer.centring.estimate.estimator import Estimator
    from relion_racer.execution.tasks import in_batches
    from relion_racer.simulation.trial import standard_load

    model, windows, _ = standard_load(_TIMED_WINDOWS)
    estimator = Estimator(model, reference)
    estimator(windows.take(slice(batch_windows)))
    started_s = time.perf_counter()
    in_batches(lambda batch, _: estimator(batch), windows, reference, batch_windows)
    return windows.size / (time.perf_counter() - started_s)


def _mpi() -> Iterator[Finding]:
    """In a process of its own, since a broken MPI may abort or hang."""
    if util.find_spec("mpi4py") is None:
        yield _ABSENT, "mpi4py is needed only for several nodes. For those, install the extra mpi"
        return
    program = (
        "from mpi4py import MPI; print(*MPI.get_vendor()); assert MPI.COMM_WORLD.allreduce(1) == MPI.COMM_WORLD.size"
    )
    remedy = "Load the cluster's MPI module, or reinstall mpi4py against it"
    try:
        done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=_MPI_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        yield _PROBLEM, f"MPI did not start within {_MPI_TIMEOUT_S} s. {remedy}"
        return
    if done.returncode:
        cause = next((line for line in reversed(done.stderr.splitlines()) if line.strip("- ")), "no message")
        yield _PROBLEM, f"MPI does not start ({cause.strip()}). {remedy}"
    else:
        launchers = ", ".join(filter(shutil.which, ("mpirun", "srun"))) or "none on the PATH"
        yield _OK, f"mpi4py {metadata.version('mpi4py')} on {done.stdout.strip()}; launchers: {launchers}"


def _relion() -> Iterator[Finding]:
    if found := shutil.which("relion_preprocess"):
        yield _OK, found
    else:
        yield _ABSENT, "not on the PATH. The job runs without it; load RELION for the jobs before and after"
