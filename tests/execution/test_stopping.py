"""What clusters do to jobs. Each case finds the right marker, and a rerun gives the undisturbed result."""

import fcntl
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support.jobs import PICKS, arguments, attempt, centre, finish, markers, start, wait_for
from support.projects import Project

PHASES = ["relion-racer", "Learning", "Centring", "100%"]
RESULTS = ("particles.star", "scores.star", "classes.mrcs", "summary.star")


@pytest.fixture(scope="module")
def finished_project(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("finished"))
        Project().add_molecules(2).write().write_picks()
        centre(o="Clean", method="profile")
        return Path.cwd()


@pytest.fixture
def undisturbed(finished_project):
    shutil.copytree(finished_project, ".", dirs_exist_ok=True)


def assert_a_rerun_is_clean():
    centre(method="profile")
    for name in RESULTS:
        assert Path("Job", name).read_bytes() == Path("Clean", name).read_bytes()
    assert not list(Path("Job").glob(".*partial"))


WAYS = {
    "abort": (lambda _: Path("Job/RELION_JOB_ABORT_NOW").touch(), 2, "ABORTED"),
    "SIGINT": (lambda process: process.send_signal(signal.SIGINT), 2, "ABORTED"),
    "SIGTERM": (lambda process: process.terminate(), 1, "FAILURE"),
}


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("way", ["abort", "SIGINT", "SIGTERM"])
def test_a_request_to_stop(undisturbed, way, phase):
    stop, code, marker = WAYS[way]
    process = start(method="profile")
    wait_for(process, phase)
    stop(process)
    job = finish(process, timeout_s=5)
    assert (job.code, markers()) == (code, [marker])
    assert job.errors.count("\n") == (way == "SIGTERM")
    assert sorted(os.listdir("Job")) == [f"RELION_JOB_EXIT_{marker}", "racer_state"]
    assert_a_rerun_is_clean()


def outputs():
    files = (
        path for path in Path("Job").rglob("[!.]*.*") if "racer_state" not in path.parts and path.parts[1][0] != "."
    )
    return {path: path.read_bytes() for path in files}


@pytest.mark.parametrize(("phase", "delay_s"), [*((phase, 0) for phase in PHASES[1:]), ("100%", 0.1), ("100%", 0.3)])
def test_kill_9_leaves_the_last_pass_whole(undisturbed, phase, delay_s):
    centre(method="scm")
    earlier, process = outputs(), start(method="profile")
    wait_for(process, phase)
    time.sleep(delay_s)
    process.kill()
    finish(process)
    assert (markers(), outputs()) == ([], earlier)
    assert_a_rerun_is_clean()


@pytest.mark.parametrize("phase", ["Centring", "100%"])
def test_an_aborted_pass_leaves_the_last_one_whole(phase):
    project = Project().add_molecules(2).write_picks()
    centre(method="profile", **PICKS)
    earlier = outputs()
    project.add_molecules(1).write_picks()
    process = start(method="profile", **PICKS)
    wait_for(process, phase)
    Path("Job/RELION_JOB_ABORT_NOW").touch()
    assert (finish(process).code, markers(), outputs()) == (2, ["ABORTED"], earlier)
    assert len(earlier) > 8
    assert not list(Path("Job").rglob(".*partial"))


def test_the_lock_is_on_a_file_since_cluster_file_systems_cannot_lock_a_directory():
    Project().add_blobs().write()
    os.makedirs("Job/racer_state")
    with open("Job/racer_state/lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another job is running" in attempt().errors


@pytest.mark.parametrize("limit_bytes", [100, 20_000, 60_000])
def test_files_that_cannot_grow(limit_bytes):
    Project().add_molecules(2).set(note="x" * 400).write()
    centre(o="Clean", method="profile")
    process = start(method="profile", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes,) * 2))
    finish(process).was_refused("Job/", "cannot be written", "Free some space")
    assert_a_rerun_is_clean()


def test_a_queues_limit_on_the_address_space_is_not_spent_on_idle_threads():
    project = Project().add_blobs().extract(name="Extract/0.mrcs")
    rows = project.particles
    for number in range(1, 200):  # so many headers start all the threads that read them
        os.link("Extract/0.mrcs", f"Extract/{number}.mrcs")
        project.particles = [*project.particles, rows[0] | {"rlnImageName": f"1@Extract/{number}.mrcs"}]
    project.write()
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9,) * 2))
    assert not finish(process).succeeded().warnings


def test_a_full_disk(undisturbed):
    os.mkdir("Job")
    if subprocess.run("mount -t tmpfs -o size=64k none Job", shell=True, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs privileges")
    try:
        attempt(method="profile").was_refused("No space left")
        subprocess.run("mount -o remount,size=8m Job", shell=True, check=True)
        assert_a_rerun_is_clean()
    finally:
        subprocess.run("umount -l Job", shell=True, check=True)


@pytest.mark.parametrize("way", WAYS)
def test_a_job_stuck_outside_python_is_ended_too(way):
    """The main thread waits inside C, as on a dead file server, where Python cannot run a signal's handler."""
    Project().add_blobs().write()
    program = (
        "import ctypes; from relion_racer import cli; from relion_racer.job import run\n"
        "def stick(*_):\n"
        "    lock, libc = ctypes.create_string_buffer(64), ctypes.CDLL(None)\n"
        "    libc.pthread_mutex_lock(lock); print('stuck', flush=True); libc.pthread_mutex_lock(lock)\n"
        "run.train = stick; cli.main()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", program, *arguments()], **pipes)
    wait_for(process, "stuck")
    time.sleep(0.1)
    stop, code, marker = WAYS[way]
    stop(process)
    assert (finish(process, timeout_s=5).code, markers()) == (code, [marker])


@pytest.mark.parametrize("way", ["abort", "SIGTERM"])
def test_a_stop_during_a_slow_swap_leaves_one_whole_pass(way):
    Project().add_blobs().add_blobs().write_picks()
    centre(**PICKS)
    program = (
        "import time; from relion_racer import cli; from relion_racer.execution import stopping\n"
        "from relion_racer.relion import publishing\n"
        "def move(source, target, move=publishing._move):\n"
        "    if str(target) == 'Job/scores.star': print('slow', flush=True); time.sleep(1)\n"
        "    move(source, target)\n"
        "stopping._GRACE_S, publishing._move = 0.1, move; cli.main()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", program, *arguments(**PICKS, remove_edge=400)], **pipes)
    wait_for(process, "slow")
    WAYS[way][0](process)
    assert (finish(process).code, markers()) == (0, ["SUCCESS"])
    stopped = outputs()
    centre(**PICKS, remove_edge=400)
    assert {path: text for path, text in stopped.items() if path.suffix == ".star" and "NODES" not in path.name} == {
        path: text for path, text in outputs().items() if path.suffix == ".star" and "NODES" not in path.name
    }


def test_an_abort_made_while_the_job_was_queued(undisturbed):
    os.mkdir("Job")
    Path("Job/RELION_JOB_ABORT_NOW").touch()
    assert (attempt(method="profile").code, markers()) == (2, ["ABORTED"])


def test_stale_markers_and_the_other_routes_outputs_are_cleared(undisturbed):
    centre(remove_duplicates="yes", **PICKS)
    for name in ("EXIT_FAILURE", "EXIT_ABORTED", "ABORT_NOW"):
        Path(f"Job/RELION_JOB_{name}").touch()
    Path("Job/note.txt").write_text("RELION's own")
    assert_a_rerun_is_clean()
    files = {path.name for path in Path("Job").rglob("*.*") if path.parent.name != "racer_state"}
    assert files >= {*RESULTS, "note.txt", "RELION_OUTPUT_NODES.star"}
    assert "rejected.star" not in files
    Project().add_blobs().extract().write()
    centre()
    assert not [*Path("Job").rglob("*_racer.star"), *Path("Job").glob("autopick.star"), *Path("Job").glob("Micro*")]


def test_a_second_job_in_the_directory_leaves_the_first_alone(undisturbed):
    process = start(method="profile")
    wait_for(process, "Learning")
    second = attempt()
    assert (second.code, markers()) == (1, [])
    assert "another job is running" in second.errors
    finish(process).succeeded()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
@pytest.mark.parametrize(("abort", "marker"), [(False, "SUCCESS"), (True, "ABORTED")])
def test_a_signal_that_was_inherited_ignored_stays_so(number, abort, marker):
    Project().add_molecules(2).write()
    process = start(method="profile", preexec_fn=lambda: signal.signal(number, signal.SIG_IGN))
    wait_for(process, "Learning")
    process.send_signal(number)
    if abort:
        Path("Job/RELION_JOB_ABORT_NOW").touch()
    finish(process)
    assert markers() == [marker]
