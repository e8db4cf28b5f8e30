"""A continued job does only the new work, and never keeps a stale result."""

import os
import re
import shutil
import signal
import zipfile
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from support.jobs import attempt, centre
from support.projects import Project, edit_mrc

from relion_racer.centring.learning import schedule
from relion_racer.engine import first_look, sampling, training
from relion_racer.images.mrc import ImageFile
from relion_racer.job import centring
from relion_racer.job.inputs import comparisons


def shrink_the_sample(monkeypatch):
    for module, name in ((training, "ENOUGH_PARTICLES"), (training, "USUAL_WINDOWS"), (schedule, "USUAL_WINDOWS")):
        monkeypatch.setattr(module, name, 300)
    monkeypatch.setattr(first_look, "SURVEY_WINDOWS", 300)
    monkeypatch.setattr(schedule.Trainer, "rung_windows", lambda *_: 300)
    monkeypatch.setattr(schedule, "wanted_windows", lambda _: 300)
    monkeypatch.setattr(sampling, "SAMPLED_IMAGES", 3)
    monkeypatch.setattr(sampling.choose_sample, "__defaults__", (3, 100))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("finished"))
        shrink_the_sample(patch)
        project = Project().add_molecules(4).write()
        centre(method="profile")
        return project, Path.cwd()


@pytest.fixture
def project(finished, monkeypatch):
    """Finished, with a model that counts as resting on enough particles, and on three of the four micrographs."""
    shrink_the_sample(monkeypatch)
    shutil.copytree(finished[1], ".", dirs_exist_ok=True)
    return deepcopy(finished[0])


def assert_equals_a_fresh_run(job, **options):
    assert job.scores.equals(centre(o="Fresh", method="profile", **options).scores)


def test_ten_percent_more_micrographs_are_all_that_is_read(reads, report):
    project = Project().add_molecules(20).write()
    first = centre(method="auto", diameter=None)
    first_centres = first.centres
    project.add_molecules(2).write()
    reads.clear()
    job = centre(method="auto", diameter=None)
    assert reads == {"Micrographs/m20.mrc", "Micrographs/m21.mrc"}
    assert "Centring 2 image files; 20 are already done" in job.log
    np.testing.assert_array_equal(job.centres[:2000], first_centres)
    errors = project.errors(job.centres)
    assert errors[2000:].mean() < 1.2 * errors[:2000].mean()
    assert re.findall("Diameter.*", job.log) == re.findall("Diameter.*", first.log)
    assert job.table("summary.star", "final") == {"rlnGroupNrParticles": 2200}


def test_a_stack_is_not_compared_with_its_micrographs_again(reads):
    Project().add_blobs().extract(56).write()
    centre(in_mics="micrographs.star")
    reads.clear()
    centre(in_mics="micrographs.star", j=2, remove_duplicates="yes")
    assert not reads


@pytest.mark.parametrize("first_count", [3, 100])
def test_a_model_of_too_few_particles_is_learned_again(first_count):
    project = Project().add_molecules(2)
    Project(project.optics, [], project.particles[:first_count]).write()
    assert centre(method="profile").table("summary.star", "final") == {"rlnGroupNrParticles": 0}
    project.write()
    assert_equals_a_fresh_run(centre(method="profile"))


@pytest.mark.parametrize(
    "options",
    [
        {"diameter": 170},
        {"keep_diameter": 1},
        {"max_shift": 30},
        {"angpix": 4.1},
        {"ctf_phase_flipped": 1},
    ],
)
def test_a_changed_parameter_redoes_everything(project, options, known_size):
    job = centre(method="profile", **options)
    assert "The saved model is learned again" in job.log
    assert_equals_a_fresh_run(job, **options)


def by_defocus(project):
    """The first of these taught the model, and the last did not."""
    return np.argsort([row["rlnDefocusU"] for row in project.micrographs])


@pytest.mark.parametrize("change", ["pick", "defocus", "image"])
@pytest.mark.parametrize("rank", [0, 3])
def test_a_change_to_one_image_redoes_only_that(project, reads, change, rank):
    before, number = centre(method="profile").shifts, by_defocus(project)[rank]
    name = f"Micrographs/m0{number}.mrc"
    if change == "image":
        edit_mrc(name, lambda pixels: np.roll(pixels, 2, axis=0))
    else:
        project.particles[100 * number]["rlnCoordinateX" if change == "pick" else "rlnDefocusU"] += 3
    project.write()
    shifts = centre(method="profile").shifts
    assert reads == {name}
    assert set(np.flatnonzero((shifts != before).any(axis=1)) // 100) <= {number}
    os.remove("Job/racer_state/results.npz")
    np.testing.assert_array_equal(centre(method="profile").shifts, shifts)


@pytest.mark.parametrize("left", ["all but one", "only one that did not teach it", "nine in ten picks"])
def test_a_final_model_and_its_results_stay_when_the_input_shrinks(project, left):
    before, numbers = centre(method="profile").scores, np.arange(400) // 100
    classes, (first, *_, last) = Path("Job/classes.mrcs").read_bytes(), by_defocus(project)
    is_left = {"all but one": numbers != first, "nine in ten picks": np.arange(400) % 10 > 0}.get(left, numbers == last)
    project.take(np.flatnonzero(is_left)).write()
    job = centre(method="profile")
    assert "Continuing with the saved model" in job.log
    assert Path("Job/classes.mrcs").read_bytes() == classes
    columns = ["racerShiftXAngst", "racerShiftYAngst", "racerScore"]
    np.testing.assert_allclose(job.scores[columns], before[is_left][columns], atol=0.3 * ("picks" in left))


@pytest.mark.parametrize(("change", "reason"), [("picks", "most of the picks"), ("data", "none of the images")])
def test_other_picks_or_other_data_get_a_model_of_their_own(project, change, reason):
    if change == "picks":
        project.set(rlnCoordinateX=[row["rlnCoordinateX"] + 1 for row in project.particles]).write()
    else:
        Project(seed=1).add_molecules(3, name="Other/{}.mrc").write()
    job = centre(method="profile")
    assert f"learned again, and replaces its map and its centres, since {reason}" in job.log
    assert_equals_a_fresh_run(job)


def test_comparisons_that_were_stopped_are_taken_up_and_show_their_progress(monkeypatch, reads):
    Project().add_blobs().add_blobs().add_blobs().extract().write()
    monkeypatch.setattr(comparisons, "_QUICK_PAIRS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(comparisons.Progress, "advance", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert "SIGTERM" in attempt(in_mics="micrographs.star").errors
    log = centre(in_mics="micrographs.star").log
    assert "Comparing the stacks with their micrographs" in log
    assert "100%  2 of 2 pairs" in log


def flip_a_byte(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)


def from_the_future(path):
    with np.load(path) as saved:
        arrays = dict(saved)
    np.savez(path, **arrays | {"version": 99})


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("name", ["model", "results"])
@pytest.mark.parametrize(
    ("damage", "phrase"),
    [
        (flip_a_byte, "is damaged"),
        (lambda path: os.truncate(path, 300), "is damaged"),
        (lambda path: np.savez(path, version=np.array(Trap(), object)), "is damaged"),
        (from_the_future, "has format version 99"),
    ],
)
def test_bad_state_is_recomputed_with_a_line_in_the_log(project, name, damage, phrase):
    before = Path("Job/particles.star").read_bytes()
    damage(Path(f"Job/racer_state/{name}.npz"))
    assert f"{name}.npz {phrase}" in centre(method="profile").log
    assert Path("Job/particles.star").read_bytes() == before
    assert not Path("sprung").exists()


def test_the_state_has_a_version_and_no_pickle(project):
    for path in Path("Job/racer_state").glob("*.npz"):
        assert zipfile.is_zipfile(path)
        with np.load(path, allow_pickle=False) as saved:
            assert dict(saved)["version"] == 6


def test_a_failed_run_keeps_its_finished_micrographs(monkeypatch):
    monkeypatch.setattr(centring, "CHECKPOINT_S", 0)
    Project().add_blobs().add_blobs().add_blobs().add_blobs().write()
    with monkeypatch.context() as patch:
        patch.setattr(ImageFile, "prefetch", lambda file: "m03" in file.path and os.rename(file.path, "away.mrc"))
        attempt().was_refused("m03.mrc")
    os.rename("away.mrc", "Micrographs/m03.mrc")
    assert "Centring 1 image file; 3 are already done" in centre().log


def test_a_saved_model_gives_the_first_runs_records_to_the_last_bit():
    Project().add_molecules(4).write()
    centre(method="auto", diameter=None)
    first = Path("Job/racer_state/results.npz").rename("first.npz")
    assert "Continuing with the saved model" in centre(method="auto", diameter=None).log
    with np.load(first) as before, np.load("Job/racer_state/results.npz") as after:
        assert before["records"].tobytes() == after["records"].tobytes()
