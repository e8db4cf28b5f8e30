"""Whole jobs on the real CuPy: emulated, with its failures and its traffic."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.jobs import ROOT, Job, arguments, centre
from support.projects import Project

from relion_racer.execution.devices import BATCH_WINDOWS

pytestmark = pytest.mark.gpu
EMULATED = ["env", f"PYTHONPATH={ROOT / 'tests'}", sys.executable, "-m", "emulated_gpu"]


def run_with(command, *words, **options):
    done = subprocess.run([*command, *words, *arguments(cpu=None, j=2, **options)], capture_output=True, text=True)
    return Job(done.returncode, done.stdout, done.stderr, Path(options.get("o", "Job"))).succeeded()


def traffic(job):
    return json.loads(job.log.splitlines()[-1])


def gap_angst(job, **options):
    return np.hypot(*(job.shifts - centre(o="Cpu", **options).shifts).T).mean()


@pytest.mark.parametrize("kind", ["memory", "cuFFT", "cuBLAS", "Thrust", "launch"])
def test_any_cuda_failure_gives_one_warning_and_the_cpus_result(emulator, kind):
    Project().add_molecules(2, noise=0.5).write()
    job = run_with(EMULATED, "--fault", kind, gpu=0, method="profile")
    assert job.log.count("WARNING: GPU") == 1
    assert re.search(r"GPU 0 failed \(.*Error.*no result was lost", job.warnings)
    assert gap_angst(job, method="profile") < 0.01


def test_with_little_memory_the_gpu_takes_smaller_batches(emulator):
    Project().add_molecules(12).write()
    whole = traffic(run_with(EMULATED, gpu=0, o="Whole"))
    job = run_with(EMULATED, "--fault", "20MB", gpu=0)
    assert not job.warnings
    assert traffic(job)["waits"] > whole["waits"]
    assert gap_angst(job) < 0.01


def test_windows_travel_in_large_batches_across_micrographs(emulator):
    """A job with a final model is continued with one batch, and then with two. Here a batch is 500 picks."""
    project, counts = Project().add_molecules(21).write(), []
    centre(method="auto", j=2)
    for micrographs in (5, 10):
        project.add_molecules(micrographs).write()
        job = run_with(EMULATED, "--batch", "500", gpu=0, method="auto")
        assert "21 are already done" in job.log or counts
        counts.append(traffic(job))
    batch = {name: counts[1][name] - counts[0][name] for name in counts[0]}
    assert 0 < batch["uploaded_bytes"] <= 6e6
    for name, most in {"launches": 150, "uploads": 10, "waits": 3}.items():  # a larger batch needs no more of these
        assert 0 < batch[name] * 500 / BATCH_WINDOWS <= most, name


def test_a_gpu_that_was_not_asked_for_only_helps(emulator):
    Project().add_molecules(3).write()
    job = run_with(EMULATED, method="profile")
    assert "helped by GPU 0" in job.log
    assert gap_angst(job, method="profile") < 0.01
    Project().add_blobs().write()
    job = run_with(EMULATED)
    assert "would not repay" in job.log
    assert traffic(job)["launches"] == 0


def test_check_times_each_gpu(emulator):
    text = subprocess.run([*EMULATED, "--batch", "64", "check"], capture_output=True, text=True, check=True).stdout
    assert len(re.findall(r"searches [\d,]+ particles a second, [\d.]+ times one CPU core", text)) == 2
