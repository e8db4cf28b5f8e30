"""What version 0.1.0 saved is taken up by a continued job, and not recomputed."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from release_0_1 import SAVED_JOBS, SAVED_MICROGRAPHS, write_project
from support.jobs import centre

from relion_racer.job import run

SAVED = Path(__file__).parent / "state_v1"


def continued(name, **changes):
    return centre(**{"method": None} | SAVED_JOBS[name] | changes)


def saved_shifts(name):
    with np.load(SAVED / name / "results.npz") as saved:
        return np.sort(saved["records"]["shift_angst"][:, ::-1], axis=0)


@pytest.mark.parametrize("name", SAVED_JOBS)
def test_finished_images_keep_their_results_and_new_ones_get_the_stored_model(name, reads, report, monkeypatch):
    if not (SAVED / name / "glimpses.npz").exists():
        monkeypatch.setattr(run, "start_report", lambda *_: list)
    shutil.copytree(SAVED / name, "Job/racer_state")
    done = len(write_project().particles)
    job = continued(name)
    assert not reads
    np.testing.assert_allclose(np.sort(job.shifts, axis=0), saved_shifts(name), atol=1e-5)
    first = job.scores

    project = write_project(SAVED_MICROGRAPHS + 1)
    job = continued(name)
    assert reads == {f"Micrographs/m{SAVED_MICROGRAPHS:02d}.mrc"}
    assert "Continuing with the saved model" in job.log
    assert job.scores[:done].equals(first)
    errors = project.errors(job.centres)
    assert errors[done:].mean() < 1.2 * errors[:done].mean()
    if name != "scm":
        with np.load(SAVED / name / "model.npz") as saved:
            np.testing.assert_array_equal(mrcfile.read("Job/classes.mrcs").ravel(), saved["averages"].ravel())


def test_the_state_is_not_taken_up_under_other_settings(reads):
    shutil.copytree(SAVED / "auto", "Job/racer_state")
    write_project()
    assert "Continuing" not in continued("auto", max_shift=40).log
    assert len(reads) == SAVED_MICROGRAPHS
