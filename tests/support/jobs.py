"""Run the job, in this process or as a command, and read what it wrote with starfile."""

import contextlib
import io
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import starfile

from relion_racer.execution.launch import Launch
from relion_racer.job.guard import run_guarded
from relion_racer.job.log import complain
from support.projects import DIAMETER

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "relion_racer"]
ON_THE_PATH = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
PICKS = {"in_parts": None, "in_coords": "Pick/coords_suffix_pick.star", "in_mics": "micrographs.star"}


DEFAULTS = {"o": "Job/", "in_parts": "particles.star", "diameter": DIAMETER, "method": "scm", "cpu": "yes"}
"""The quick method serves tests of the job's mechanics. Those of its results use the fixture `default_method`."""


def arguments(**options):
    """None leaves an option out."""
    options = DEFAULTS | options
    return [word for name, value in options.items() if value is not None for word in (f"--{name}", str(value))]


def markers(directory="Job"):
    return sorted(path.name.removeprefix("RELION_JOB_EXIT_") for path in Path(directory).glob("RELION_JOB_*"))


def written(directory):
    path = Path(directory, "particles.star")
    return path.read_bytes() if os.path.isfile(path) else None


@dataclass
class Job:
    code: int
    log: str
    errors: str
    directory: Path
    earlier: bytes | None = None
    """The particles that an earlier run left there."""

    def succeeded(self):
        assert (self.code, self.errors, markers(self.directory)) == (0, "", ["SUCCESS"])
        return self

    def was_refused(self, *phrases):
        assert self.code == 1
        assert self.errors.startswith("relion-racer: ")
        assert self.errors.count("\n") == 1
        assert "internal error" not in self.errors
        assert markers(self.directory) == ["FAILURE"]
        assert written(self.directory) == self.earlier
        for phrase in phrases:
            assert phrase in self.errors

    @property
    def warnings(self):
        return " ".join(line for line in self.log.splitlines() if line.startswith("WARNING"))

    def table(self, name="particles.star", block="particles"):
        return starfile.read(self.directory / name, always_dict=True)[block]

    @property
    def scores(self):
        return self.table("scores.star", "scores")

    @property
    def shifts(self):
        return self.scores[["racerShiftXAngst", "racerShiftYAngst"]].to_numpy(float)

    @property
    def centres(self):
        """From each coordinate to the centre that the new origins name, in Å."""
        return -self.table()[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy(float)


def attempt(*words, **options):
    log, errors, earlier = io.StringIO(), io.StringIO(), written(options.get("o") or "Job")
    with contextlib.redirect_stdout(log), contextlib.redirect_stderr(errors):
        ending = run_guarded([*arguments(**options), *words], Launch())
        if ending.message:
            complain(ending.message)
    return Job(ending.code, log.getvalue(), errors.getvalue(), Path(options.get("o", "Job")), earlier)


def centre(*words, **options):
    return attempt(*words, **options).succeeded()


def start(launcher=(), env=None, preexec_fn=None, **options):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [*launcher, *COMMAND, *arguments(**options)]
    return subprocess.Popen(command, env=os.environ | (env or {}), preexec_fn=preexec_fn, **pipes)


def finish(process, directory="Job", timeout_s=120):
    try:
        log, errors = process.communicate(timeout=timeout_s)
    finally:
        process.kill()
    return Job(process.returncode, log, errors, Path(directory))


def as_command(**options):
    return finish(start(**options), options.get("o", "Job"))


def wait_for(process, phrase):
    assert any(phrase in line for line in process.stdout), process.stderr.read()


def shell(command, timeout_s=300):
    """Run a command line with the job on the PATH, and return its output."""
    done = subprocess.run(["bash", "-ec", command], capture_output=True, text=True, timeout=timeout_s, env=ON_THE_PATH)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def reference_score(reference, job="Job", truth="truth.csv", more=""):
    return json.loads(shell(f"{sys.executable} {reference}/tools/score.py {truth} {job} {more}"))
