"""What every earlier release saved is taken up by a continued job, whole, and not recomputed."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from saved_projects import JOBS, SAVED_MICROGRAPHS, write_project
from support.jobs import centre

from relion_racer.engine.saved.archives import Archives
from relion_racer.job import run


def restore(version, name):
    shutil.copytree(saved := Path(__file__).parent / f"state_v{version}" / name, "Job/racer_state")
    return saved


def continued(version, name, **changes):
    return centre(**{"method": None, "diameter": None} | JOBS[version, name] | changes)


def assert_as_saved(job, saved):
    with np.load(saved / "results.npz") as results:
        records = results["records"]
    np.testing.assert_allclose(np.sort(job.shifts, axis=0), np.sort(records["shift_angst"][:, ::-1], axis=0), atol=1e-5)
    np.testing.assert_array_equal(np.sort(job.scores.racerClass), np.sort(records["class"]))


@pytest.mark.parametrize(("version", "name"), JOBS)
def test_finished_images_keep_their_results_and_new_ones_get_the_stored_model(
    version, name, reads, report, monkeypatch
):
    saved, done = restore(version, name), len(write_project(version, name).particles)
    if not (saved / "glimpses.npz").exists():
        monkeypatch.setattr(run, "start_report", lambda *_: list)
    first = continued(version, name)
    assert not reads
    assert_as_saved(first, saved)
    with np.load(saved / "model.npz") as model:
        assert "averages" not in model or mrcfile.read("Job/classes.mrcs").size == model["averages"].size
        assert Path("Job/initial_model.mrc").exists() == ("map 0 density" in model)

    monkeypatch.setattr(run, "start_report", lambda *_: list)
    scores, project = first.scores, write_project(version, name, more=1)
    job = continued(version, name)
    assert reads == {f"Micrographs/m{SAVED_MICROGRAPHS[version]:02d}.mrc"}
    assert job.scores[:done][list(scores)].equals(scores)
    errors = project.errors(job.shifts)
    assert errors[done:].mean() < 1.2 * errors[:done].mean()


@pytest.mark.parametrize(("version", "name"), [(1, "auto"), (3, "one_volume"), (4, "given_map"), (5, "given_map")])
@pytest.mark.parametrize("last", ["glimpses", "model"])
def test_a_migration_that_is_killed_loses_nothing(version, name, last, reads, monkeypatch):
    saved, save = restore(version, name), Archives.save
    last = last if (saved / f"{last}.npz").exists() else "results"
    write_project(version, name)
    with monkeypatch.context() as patches:
        patches.setattr(Archives, "save", lambda own, file, *rest: exit() if file == last else save(own, file, *rest))
        with pytest.raises(SystemExit):
            continued(version, name)
    assert_as_saved(continued(version, name), saved)
    assert not reads


def test_release_0_4s_scores_and_angles_stay_and_its_unconfirmed_map_is_no_longer_offered(reads):
    saved, project = restore(4, "given_map"), write_project(4, "given_map")
    job = continued(4, "given_map")
    with np.load(saved / "results.npz") as results:
        records = results["records"]
    np.testing.assert_allclose(np.sort(job.scores.racerLLR), np.sort(records["score"]), atol=1e-5)
    np.testing.assert_allclose(np.sort(job.scores.racerAnglePsi), np.sort(records["angles_deg"][:, 2]), atol=1e-5)
    assert "release 0.4.0 took it without confirming it" in job.log
    assert "initial_model" not in Path("Job/RELION_OUTPUT_NODES.star").read_text()
    project.take(range(1024, 3072)).write()
    assert len(continued(4, "given_map").scores) == 2048
    assert not reads


def test_release_0_4_1s_one_variance_serves_every_frequency_and_a_map_that_it_confirmed_stays_so(reads):
    restore(5, "given_map")
    old = dict(np.load(path := "Job/racer_state/model.npz")) | {"map_fault": "", "map 0 fault": ""}
    np.savez(path, **old)
    write_project(5, "given_map")
    assert "by the given map" in continued(5, "given_map").log
    assert "initial_model" in Path("Job/RELION_OUTPUT_NODES.star").read_text()
    np.testing.assert_allclose(dict(np.load(path))["noise"], np.full(old["templates"].shape[1], old["misfit"]))
    assert not reads


def test_the_state_is_not_taken_up_under_other_settings():
    restore(1, "scm")
    write_project(1, "scm")
    assert "Continuing" not in continued(1, "scm", max_shift=40).log
