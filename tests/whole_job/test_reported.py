"""Inputs that run, with a word on what was found."""

from pathlib import Path

import numpy as np
import pytest
from support.jobs import centre
from support.projects import Project, edit_mrc, table_text


def test_a_healthy_run_reads_well_and_warns_of_nothing():
    Project().add_molecules(2).write()
    job = centre(method=None, j=2)
    for phrase in (
        "Read 200 particles on 2 micrographs",
        "Pixel size: 4 Å, from particles.star",
        "Device: CPU, 2 workers",
    ):
        assert phrase in job.log
    for phrase in ("Method: classes", "100%", " left", "mean shift", "Input coordinates: Job/autopick.star"):
        assert phrase in job.log
    assert not job.warnings
    summary = job.table("summary.star", "summary")
    assert summary["rlnGroupNrParticles"] == 200
    assert summary["rlnChangesOptimalOffsets"] == pytest.approx(np.hypot(*job.shifts.T).mean(), abs=1e-3)
    assert not Path("Job/rejected.star").exists()


def test_no_ctf_columns():
    project = Project().add_blobs().write()
    job = centre()
    assert "no phase flipping" in job.log
    assert project.errors(job.centres).max() < 1


@pytest.mark.parametrize("method", ["auto", "scm"])
@pytest.mark.parametrize("with_labels", [False, True])
def test_no_particles(method, with_labels):
    project = Project().add_blobs()
    empty = table_text("particles", [], project.particles[0]) if with_labels else ""
    Path("particles.star").write_text(table_text("optics", project.optics) + empty)
    job = centre(method=method, remove_duplicates="yes")
    assert "no particles" in job.log
    assert len(job.table(block="optics")) == 1
    assert job.table("summary.star", "summary")["rlnGroupNrParticles"] == 0
    centre(o="Again", in_parts="Job/particles.star")


@pytest.mark.parametrize("count", [1, 2, 5, 6, 7, 19])
def test_too_few_to_learn_from_are_left_unmoved(count):
    Project().add_molecules().take(range(count)).write()
    job = centre(method="auto")
    assert "too few" in job.log
    assert job.centres.shape == (count, 2)
    assert not job.centres.any()


@pytest.mark.parametrize("method", ["auto", "scm"])
def test_pure_noise_is_left_unmoved(method):
    Project().add_molecules(2, noise=1e4).write()
    job = centre(method=method)
    assert "no signal" in job.warnings
    assert "mirrored" not in job.warnings
    assert not job.centres.any()


@pytest.mark.parametrize(
    ("mix_up", "phrase"),
    [
        (lambda x, y: (x, 659 - y), "mirrored in Y"),
        (lambda x, y: (659 - x, y), "mirrored in X"),
        (lambda x, y: (y, x), "X and Y exchanged"),
    ],
)
def test_mixed_up_axes_are_recognised(mix_up, phrase):
    project = Project()
    for row in project.add_molecules(4, crowding=0.25).particles:
        x, y = row["rlnCoordinateX"], row["rlnCoordinateY"]
        row["rlnCoordinateX"], row["rlnCoordinateY"] = mix_up(x, y)
    project.write()
    job = centre(method="auto")
    assert phrase in job.warnings
    assert not job.centres.any()


@pytest.mark.parametrize("method", ["auto", "scm"])
def test_many_moves_at_the_limit(method):
    Project().add_molecules(2).write()
    job = centre(method=method, max_shift=15)
    assert "Raise --max_shift" in job.warnings
    assert np.hypot(*job.shifts.T).max() < 15.001
    assert job.scores.racerFlags.str.contains("limit").mean() > 0.3


@pytest.mark.parametrize(("diameter", "looks"), [(80, "larger"), (400, "smaller")])
def test_a_wrong_diameter_that_is_kept(diameter, looks):
    Project().add_molecules(3).write()
    assert (
        f"much {looks} than --diameter {diameter}"
        in centre("--keep_diameter", method="auto", diameter=diameter).warnings
    )


@pytest.mark.parametrize("value", [0, 7.3, np.nan])
def test_a_constant_image_and_a_pick_outside_are_unmoved_and_flagged(value):
    project = Project().add_blobs().add_blobs()
    edit_mrc("Micrographs/m01.mrc", lambda pixels: np.full_like(pixels, value))
    project.particles[0]["rlnCoordinateX"] = 5000
    project.write()
    job, half = centre(), len(project.particles) // 2
    assert list(job.scores.racerFlags) == ["outside"] + ["none"] * (half - 1) + ["blank"] * half
    assert not job.centres[[0, *range(half, 2 * half)]].any()
    assert project.errors(job.centres)[1:half].max() < 1
    assert "outside their images" in job.warnings
    assert "constant" in job.warnings


def test_a_tight_stack():
    Project().add_molecules(3).extract(46).write()
    assert "Re-extract" in centre(method="auto").warnings


def test_refined_origins():
    project = Project().add_blobs().set(rlnAngleRot=10, rlnAngleTilt=50, rlnOriginXAngst=1, rlnOriginYAngst=2).write()
    assert "Refined origins were replaced" in centre(move_refined="yes").warnings
    project.set(rlnAngleRot=0, rlnAngleTilt=0).write()  # as after 2D classification
    assert not centre().warnings
