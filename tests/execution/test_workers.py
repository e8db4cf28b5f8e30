"""Worker processes: the result of one thread, and nothing left behind however the job ends."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support.jobs import COMMAND, arguments, centre, finish, markers, start, wait_for
from support.projects import Project

SABOTAGE = """
import os, sys
if "--process-name" in sys.orig_argv:
    from relion_racer.engine.centrer import Centrer
    def call(*_):
        {}
    Centrer.__call__ = call
"""
HALF_A_RESULT = "import inspect; os.write(next(x.frame.f_locals['result_queue'] for x in inspect.stack() \
if 'result_queue' in x.frame.f_locals)._writer.fileno(), bytes([0, 1, 0, 0])); os.kill(os.getpid(), 9)"


@pytest.fixture(autouse=True)
def _project():
    Project().add_molecules(3, (480, 480)).write()


def sabotaged(fault):
    Path("path").mkdir()
    Path("path/sitecustomize.py").write_text(SABOTAGE.format(fault))
    return {"PYTHONPATH": os.path.abspath("path")}


def assert_nothing_is_left(process, children=()):
    deadline_s = time.monotonic() + 5
    while left := [x for x in children if x.is_running() and x.status() != psutil.STATUS_ZOMBIE]:
        assert time.monotonic() < deadline_s, left
        time.sleep(0.05)
    assert not list(Path("/dev/shm").glob(f"*-{process.pid}-*"))


def test_workers_give_the_result_of_one_thread_from_a_script_without_a_main_guard():
    Path("script.py").write_text(
        "import relion_racer\nprint('once')\nrelion_racer.run_job('Job', in_parts='particles.star', j=2, cpu=True)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    job = finish(process := subprocess.Popen([sys.executable, "script.py"], **pipes)).succeeded()
    assert (job.log.count("once\n"), "2 workers" in job.log) == (1, True)
    assert job.scores.equals(centre(o="One", method="auto", diameter=None).scores)
    assert_nothing_is_left(process)


@pytest.mark.parametrize(
    ("stop", "code", "marker"),
    [
        (lambda _: Path("Job/RELION_JOB_ABORT_NOW").touch(), 2, ["ABORTED"]),
        (lambda process: os.killpg(process.pid, signal.SIGINT), 2, ["ABORTED"]),
        (lambda process: os.killpg(process.pid, signal.SIGTERM), 1, ["FAILURE"]),
        (lambda process: process.kill(), -9, []),
    ],
)
def test_a_job_that_is_stopped_while_its_workers_are_stuck_leaves_nothing(stop, code, marker):
    process = start(j=2, env=sabotaged("print('stuck', flush=True); import time; time.sleep(99)"), preexec_fn=os.setsid)
    wait_for(process, "stuck")
    children = psutil.Process(process.pid).children(recursive=True)
    assert len(children) > 2
    stop(process)
    job = finish(process, timeout_s=10)
    assert (job.code, markers(), job.errors.count("\n")) == (code, marker, int(code == 1))
    assert_nothing_is_left(process, children)


@pytest.mark.parametrize("fault", ["os.kill(os.getpid(), 9)", HALF_A_RESULT], ids=["at work", "while it answers"])
def test_a_worker_that_dies_loses_no_result(fault):
    job = finish(process := start(j=2, env=sabotaged(fault)), timeout_s=60).succeeded()
    assert "A worker died" in job.warnings
    assert job.scores.equals(centre(o="One").scores)
    assert_nothing_is_left(process)


def test_a_worker_that_is_refused_memory_ends_the_job_with_the_remedy():
    finish(process := start(j=2, env=sabotaged("raise MemoryError"))).was_refused("out of memory", "Lower --j")
    assert_nothing_is_left(process)


@pytest.mark.parametrize(("options", "phrase"), [("size=1m", "2 workers"), ("ro", "2 threads")])
def test_a_container_with_little_shared_memory_or_none(options, phrase):
    mounted = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs -o {options} none /dev/shm && exec "$@"', "-"]
    if subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("mounting a small file system needs privileges")
    done = subprocess.run([*mounted, *COMMAND, *arguments(j=2)], capture_output=True, text=True)
    assert (done.returncode, done.stderr, phrase in done.stdout) == (0, "", True)
