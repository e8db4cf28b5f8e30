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

pytestmark = pytest.mark.gpu
EMULATED = ["env", f"PYTHONPATH={ROOT / 'tests'}", sys.executable, "-m", "emulated_gpu"]


def run_with(command, *words, **options):
    done = subprocess.run([*command, *words, *arguments(cpu=None, j=2, **options)], capture_output=True, text=True)
    return Job(done.returncode, done.stdout, done.stderr, Path(options.get("o", "Job"))).succeeded()


def traffic(job):
    return json.loads(job.log.splitlines()[-1])


def gap_angst(job, **options):
    return np.hypot(*(job.shifts - centre(o="Cpu", **options).shifts).T).mean()


@pytest.mark.parametrize("kind", ["memory", "cuFFT", "cuBLAS", "launch", "death"])
def test_any_cuda_failure_gives_one_warning_and_the_cpus_result(emulator, kind):
    Project().add_molecules(2, noise=0.5).write()
    job = run_with(EMULATED, "--fault", kind, gpu=0, method="profile")
    assert job.warnings.count("GPU 0") == 1
    assert re.search(r"GPU 0 (failed \(.*Error|.*died).*no result was lost", job.warnings)
    assert gap_angst(job, method="profile") < 0.01


def test_with_little_memory_the_gpu_takes_smaller_batches(emulator):
    Project().add_molecules(12).write()
    job = run_with(EMULATED, "--fault", "20MB", gpu=0)
    assert not job.warnings
    assert traffic(job)[0]["waits"] > 2
    assert gap_angst(job) < 0.01


def test_a_batch_has_no_sort_one_large_upload_and_few_launches_and_waits(emulator):
    """A larger batch needs no more of these. The first one also uploads the model's tables."""
    Project().add_molecules(10).write()
    _, *batches = traffic(run_with(EMULATED, "--batch", "400", gpu=0, method="classes"))
    assert batches
    for batch in batches:
        assert (batch["sorts"], batch["large_uploads"]) == (0, 1)
        assert batch["uploaded_bytes"] < 1.02 * 4 * batch["floats"]
        assert 0 < batch["launches"] <= 750
        assert batch["uploads"] <= 40
        assert batch["waits"] <= 4


def test_unasked_a_gpu_takes_a_job_that_is_large_enough(emulator):
    Project().add_molecules(3).write()
    job = run_with(EMULATED, method="profile")
    assert re.search("Device: (GPU 0|a GPU, once it has started)", job.log)
    assert gap_angst(job, method="profile") < 0.001
    Project().add_blobs().write()
    job = run_with(EMULATED)
    assert "would not repay" in job.log
    assert not traffic(job)


def test_the_kernels_for_rows_equal_the_array_code(emulator):
    program = """
import emulated_gpu.owner, cupy, numpy as np
from relion_racer.rowwise import gather_each, highest, put_each
rng = np.random.default_rng(0)
scores, values = rng.permutation(900).reshape(9, 100).astype("f4") - 800, rng.random((9, 3, 100), "f4").mT
def steps(xp):
    best, target = highest(xp.asarray(scores), 8), xp.zeros(values.shape, "f4")
    put_each(target, best, found := gather_each(xp.asarray(values), best))
    return best, found, target
assert all((own.get() == plain).all() for own, plain in zip(steps(cupy), steps(np)))
near_ties = (1 + 1e-6 * rng.random((9, 100))).astype("f4")
assert (highest(cupy.asarray(near_ties), 8).get() == highest(near_ties, 8)).all()
assert highest(cupy.full((2, 100), np.nan, "f4"), 8).get().max() < 100
"""
    subprocess.run([*EMULATED[:2], "EMULATED_GPU={}", sys.executable, "-c", program], check=True)


def test_check_times_each_gpu(emulator):
    text = subprocess.run([*EMULATED, "--batch", "64", "check"], capture_output=True, text=True, check=True).stdout
    assert len(re.findall(r"searches [\d,]+ particles a second, [\d.]+ times one CPU core", text)) == 2
