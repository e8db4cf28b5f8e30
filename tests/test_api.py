"""The Python API, with the examples of its page."""

import re
import signal
import threading
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from support.advice import read_particles
from support.jobs import ROOT, centre, markers
from support.projects import OPTICS, Project

import relion_racer
from relion_racer import RacerError, centre_image, centre_stack, run_job, scm_landscape
from relion_racer.job import run

CTF = OPTICS | {"rlnDefocusU": 1e4}


def test_the_public_names():
    assert relion_racer.__all__ == ["Centres", "RacerError", "centre_image", "centre_stack", "run_job", "scm_landscape"]


@pytest.mark.parametrize(
    ("method", "used"), [("auto", None), ("classes", "classes"), ("profile", "profile"), ("scm", "scm")]
)
def test_centre_stack(method, used):
    project = Project().add_blobs((500, 500), noise=0.3).extract(56)
    images = mrcfile.read("Extract/m0.mrcs")
    centres = centre_stack(images, 30, method=method, threads=2)
    assert project.ratio(6 * centres.shifts_px[:, ::-1]) < 0.2
    error_px = project.errors(6 * centres.shifts_px[:, ::-1]).mean() / 6
    assert centres.method in ([used] if used else ["classes", "profile"])
    assert (
        centres.uncertainties_px is None if method == "scm" else 0.5 < centres.uncertainties_px.mean() / error_px < 2.5
    )
    np.testing.assert_array_equal(images, mrcfile.read("Extract/m0.mrcs"))


def test_with_each_images_ctf_a_raw_stack_gets_the_jobs_shifts_scores_and_junk():
    project = Project().add_molecules(4, noise=0.6, junk=0.2).extract(72, "Extract/{}.mrcs").write()
    images = np.concatenate([mrcfile.read(f"Extract/{number}.mrcs") for number in range(4)])
    centres = centre_stack(images, ctf=read_particles("particles.star"), angpix=4.0)
    expected = centre(method="auto", diameter=None, source="stack").scores
    assert project.ratio(4 * centres.shifts_px[:, ::-1]) < 0.3
    assert centres.diameter_px == pytest.approx(45, rel=0.2)
    assert np.corrcoef(centres.scores, expected.racerScore)[0, 1] > 0.9
    assert (centres.is_junk == expected.racerFlags.str.contains("junk")).mean() > 0.95
    assert centres.is_junk[np.isnan(project.shifts[:, 0])].mean() > 0.3
    assert centres.is_junk[np.isfinite(project.shifts[:, 0])].mean() < 0.03


@pytest.mark.parametrize("count", [0, 3])
def test_too_few_images_are_left_alone(count):
    centres = centre_stack(np.random.default_rng(0).random((count, 32, 32)), 20)
    assert (centres.method, centres.shifts_px.tolist()) == ("none", [[0, 0]] * count)


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda: centre_image(np.zeros((2, 9, 9)), 2), "shape"),
        (lambda: centre_image(np.full((9, 9), np.nan), 2), "NaN"),
        (lambda: scm_landscape(np.zeros((9, 9)), 5), "radius_px"),
        (lambda: scm_landscape(np.zeros((9, 9)), 2, rings="round"), "rings"),
        (lambda: centre_stack(np.zeros((9, 9)), 8), "shape"),
        (lambda: centre_stack(np.zeros((1, 9, 9)), 180), "diameter_px"),
        (lambda: centre_stack(np.zeros((1, 9, 9)), 8, method="best"), "method"),
        (lambda: centre_stack(np.zeros((1, 9, 9)), ctf=CTF), "needs angpix"),
        (lambda: centre_stack(np.zeros((1, 9, 9)), ctf={"rlnDefocusU": 1e4}, angpix=1), "lacks rlnVoltage"),
        (lambda: centre_stack(np.zeros((1, 9, 9)), ctf=CTF | {"rlnDefocusU": [1e4] * 2}, angpix=1), "one for each"),
        (lambda: centre_stack(np.zeros((1, 9, 9)), ctf=CTF | {"rlnVoltage": 3e5}, angpix=1), "must lie between"),
    ],
)
def test_bad_arguments(call, phrase):
    with pytest.raises(ValueError, match=phrase):
        call()


def test_run_job_raises_and_leaves_its_marker():
    with pytest.raises(RacerError, match="No such file"):
        run_job("Job", in_parts="absent.star", diameter=180)
    assert markers() == ["FAILURE"]


def test_run_job_in_another_thread():
    Project().add_blobs().write()
    thread = threading.Thread(target=lambda: run_job("Job", in_parts="particles.star", diameter=180, skip_bad=True))
    thread.start()
    thread.join()
    assert markers() == ["SUCCESS"]
    assert Path("Job/rejected.star").exists()


def test_a_signal_reaches_the_calling_program_too(monkeypatch):
    Project().add_blobs().write()
    monkeypatch.setattr(run, "train", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run_job("Job", in_parts="particles.star", diameter=180)
    assert markers() == ["ABORTED"]


def test_the_examples_of_the_manual_run():
    Project().add_molecules(2).write()
    examples, names = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL), {}
    assert len(examples) == 4
    for example in examples:
        exec(example, names)
    assert markers("External/job001") == ["SUCCESS"]
