"""Several ranks, under the real mpirun."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
from support.jobs import centre, finish, markers, start, wait_for
from support.projects import Project

SABOTAGE = """
import os
if os.environ.get("OMPI_COMM_WORLD_RANK") == "1":
    from relion_racer.engine.centrer import Centrer
    Centrer.__call__ = lambda *_: {}
"""


@pytest.fixture(autouse=True)
def _project():
    Project().add_molecules(3, (480, 480)).write()


def on_the_path(name, text):
    Path("path").mkdir()
    Path("path", name).write_text(text)
    return {"PYTHONPATH": os.path.abspath("path")}


def assert_no_rank_is_left():
    found = subprocess.run(["pgrep", "-f", "--", f"--o {os.getcwd()}"], capture_output=True)
    assert not found.stdout


def run_ranks(mpirun, count=2, **options):
    return start([*mpirun, "-n", str(count)], o=os.path.abspath("Job"), method="auto", **options)


@pytest.mark.parametrize(("ranks", "cores"), [(3, 1), (2, 2)])
def test_ranks_give_the_result_of_one_thread(mpirun, ranks, cores):
    job = finish(run_ranks(mpirun, ranks, j=cores)).succeeded()
    assert job.log.count("Read 147 particles") == 1
    assert f"Rank {ranks - 1}" in job.log
    assert job.scores.equals(centre(o="One", method="auto").scores)


@pytest.mark.parametrize(
    ("fault", "phrase"), [("1 / 0", "rank 1 failed: ZeroDivisionError"), ("os.kill(os.getpid(), 9)", "SIGTERM")]
)
def test_a_rank_that_fails_ends_them_all(mpirun, fault, phrase):
    job = finish(run_ranks(mpirun, env=on_the_path("sitecustomize.py", SABOTAGE.format(fault))), timeout_s=60)
    assert job.code != 0
    assert markers() == ["FAILURE"]
    assert phrase in job.errors
    assert not Path("Job/particles.star").exists()
    assert_no_rank_is_left()


def test_a_rank_that_falls_silent_ends_them_all(mpirun):
    text = SABOTAGE.format(f"os.kill(os.getpid(), {signal.SIGSTOP:d})")
    text += "else:\n    from relion_racer.execution import ranks\n    ranks.SILENCE_S = 8\n"
    assert "rank 1 has been silent" in finish(run_ranks(mpirun, env=on_the_path("sitecustomize.py", text))).errors
    assert markers() == ["FAILURE"]


def test_an_abort_ends_them_all(mpirun):
    process = run_ranks(mpirun)
    wait_for(process, "Learning")
    Path("Job/RELION_JOB_ABORT_NOW").touch()
    assert (finish(process, timeout_s=5).code, markers()) == (2, ["ABORTED"])
    assert_no_rank_is_left()


def test_a_mistyped_option_is_reported_once(mpirun):
    assert finish(run_ranks(mpirun, diamter=1)).errors.count("nearest is --diameter") == 1
    assert markers() == ["FAILURE"]


def test_several_ranks_without_mpi4py_are_refused(mpirun):
    job = finish(run_ranks(mpirun, env=on_the_path("mpi4py.py", "raise ImportError('absent')")))
    assert job.errors.count("Install the extra mpi") == 1
    assert (markers(), job.log) == (["FAILURE"], "")


def test_copies_that_mpi_does_not_join_are_refused(mpirun):
    job = finish(start(env={"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}))
    job.was_refused("2 ranks", "--mpi=pmix")


def test_a_batch_script_with_several_tasks_is_one_process():
    finish(start(env={"SLURM_PROCID": "0", "SLURM_NTASKS": "4"})).succeeded()
