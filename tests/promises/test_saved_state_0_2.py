"""What version 0.2.0 saved is taken up by a continued job, and not recomputed."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from release_0_2 import SAVED_JOBS, SAVED_MICROGRAPHS, write_project
from support.jobs import centre

from relion_racer.job import run

SAVED = Path(__file__).parent / "state_v2"


@pytest.mark.parametrize(("name", "classes"), list(zip(SAVED_JOBS, (48, 96, 48, 1), strict=True)))
def test_finished_images_keep_their_results_and_new_ones_get_the_stored_model(
    name, classes, reads, report, monkeypatch
):
    if not (SAVED / name / "glimpses.npz").exists():
        monkeypatch.setattr(run, "start_report", lambda *_: list)
    shutil.copytree(SAVED / name, "Job/racer_state")
    options, done = {"method": None, "diameter": None} | SAVED_JOBS[name], len(write_project(name).particles)
    job = centre(**options)
    assert not reads
    with np.load(SAVED / name / "results.npz") as saved:
        shifts = np.sort(saved["records"]["shift_angst"][:, ::-1], axis=0)
    np.testing.assert_allclose(np.sort(job.shifts, axis=0), shifts, atol=1e-5)
    first = job.scores

    project = write_project(name, SAVED_MICROGRAPHS + 1)
    job = centre(**options)
    assert reads == {f"Micrographs/m{SAVED_MICROGRAPHS:02d}.mrc"}
    assert job.scores[:done].equals(first)
    errors = project.errors(job.centres)
    assert errors[done:].mean() < 1.15 * errors[:done].mean()
    assert job.scores.racerUncertaintyAngst[done:].mean() == pytest.approx(first.racerUncertaintyAngst.mean(), rel=0.3)
    assert mrcfile.read("Job/classes.mrcs").size == classes * 32 * 32
