"""Picks, images and tables that do not belong together, and particles that were placed on purpose."""

import os
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from support.jobs import attempt, centre
from support.projects import Project, edit_mrc, write_mrc

pytestmark = pytest.mark.usefixtures("default_method", "known_size")
WITH_MICROGRAPHS = {"in_mics": "micrographs.star"}
ANGLES = {"rlnAngleRot": 10, "rlnAngleTilt": 50, "rlnAnglePsi": 20, "rlnOriginXAngst": 0, "rlnOriginYAngst": 0}


def replace(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


@pytest.fixture
def project():
    return Project().add_blobs().add_blobs().write_micrographs().write()


def test_a_namesake_does_not_stand_in_for_a_file_that_exists(project):
    os.mkdir("Other")
    shutil.copy("Micrographs/m00.mrc", "Other/m01.mrc")
    replace("micrographs.star", "Micrographs/m01", "Other/m01")
    assert project.errors(centre(**WITH_MICROGRAPHS).centres).max() < 2
    os.remove("Micrographs/m01.mrc")  # its folder still holds that data set
    attempt(**WITH_MICROGRAPHS).was_refused("Micrographs/m01.mrc")


@pytest.mark.parametrize("name", ["Old/job002/Micrographs/{}", "J2/imported/012345678901234567890_{}_patch_aligned"])
def test_a_name_alone_serves_for_a_file_that_is_gone_unless_the_defocus_differs(project, name):
    for row in project.micrographs + project.particles:
        row["rlnDefocusU"] = 900
    for row in project.write_micrographs().particles:
        row["rlnMicrographName"] = name.format(Path(row["rlnMicrographName"]).stem) + ".mrc"
    project.write()
    job = centre(**WITH_MICROGRAPHS)
    assert "Matched 2 micrographs by name alone" in job.log
    assert project.errors(job.centres).max() < 2
    project.set(rlnDefocusU=20000).write()
    attempt(**WITH_MICROGRAPHS).was_refused("cannot be read")


@pytest.mark.parametrize("method", ["profile", "scm"])
def test_each_micrograph_is_judged(method):
    project = Project().add_molecules(7, crowding=0.3).add_molecules(1, crowding=0.3, noise=1.6).write()
    faults = {1: np.flipud, 2: np.negative, 3: lambda _: mrcfile.read("Micrographs/m00.mrc")}
    faults[4] = lambda pixels: project.rng.standard_normal(pixels.shape, np.float32)
    for number, fault in faults.items():
        edit_mrc(f"Micrographs/m0{number}.mrc", fault)
    job = centre(method=method)
    is_bad = np.isin([int(row["rlnMicrographName"][-5]) for row in project.particles], list(faults))
    assert (job.scores.racerFlags.str.contains("no_signal") == is_bad).all()
    assert not job.shifts[is_bad].any()
    assert job.shifts[~is_bad].any(axis=1).all()
    assert "m01.mrc, Micrographs/m02.mrc, Micrographs/m03.mrc, Micrographs/m04.mrc." in job.warnings


@pytest.mark.parametrize("binning", [2, 8])
def test_binned_picks_are_left_whole_and_the_advice_works(binning):
    project = Project().add_molecules(2, crowding=0.3)
    for row in project.particles:
        row["rlnCoordinateX"], row["rlnCoordinateY"] = row["rlnCoordinateX"] / binning, row["rlnCoordinateY"] / binning
    project.write()
    job = centre(method="profile", remove_duplicates="yes", remove_edge="yes", max_uncertainty=1)
    assert f"--coord_scale to the picker's binning, which seems to be {binning}." in job.warnings
    assert job.centres.shape == (len(project.particles), 2)
    assert not job.centres.any()
    job = centre(method="auto", coord_scale=binning)
    assert project.ratio(job.centres) < 0.3
    assert job.table().rlnCoordinateX[0] == project.particles[0]["rlnCoordinateX"] * binning


def test_a_stack_of_another_size_than_stated(project):
    project.extract().optics[0]["rlnImageSize"] = 96
    project.write()
    attempt(source="stack").was_refused("rlnImageSize of 96", "48 px")
    job = centre(**WITH_MICROGRAPHS)
    assert "rlnImageSize" in job.warnings
    assert project.errors(job.centres).max() < 2


def test_a_stack_that_is_gone(project):
    project.extract().write()
    shutil.rmtree("Extract")
    assert "re-extract" in centre(**WITH_MICROGRAPHS).warnings


@pytest.mark.parametrize(("header", "warns"), [(0, False), (1, False), (6.3, False), (12, True)])
def test_a_header_that_contradicts_the_pixel_size(project, header, warns):
    write_mrc("Micrographs/m01.mrc", mrcfile.read("Micrographs/m01.mrc"), header)
    assert ("12 Å in the header of Micrographs/m01.mrc" in centre().warnings) == warns
    assert not centre(angpix=6).warnings


def test_a_header_of_one_is_not_believed_against_the_movies_pixel_size(project):
    for row in project.micrographs:
        write_mrc(row["rlnMicrographName"], mrcfile.read(row["rlnMicrographName"]), 1)
    replace("particles.star", "rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize")
    attempt().was_refused("--angpix")


@pytest.mark.parametrize("signed", [False, True])
def test_bytes_are_read_as_they_were_meant(project, signed):
    for row in project.micrographs:
        edit_mrc(row["rlnMicrographName"], lambda x: (100 * x + 50 + 128 * (not signed)).astype(int).astype(np.int8))
    job = centre()
    assert project.errors(job.centres).max() < 2
    assert ("unsigned bytes" in job.warnings) != signed


def test_tilt_series_images_are_told_from_refined_ctfs(project):
    tilts = np.arange(32) % 8
    project.set(rlnGroupName="group_1", rlnCtfBfactor=-4.0 * tilts, rlnCtfScalefactor=np.cos(tilts / 10)).write()
    attempt().was_refused("tilt-series")
    project.set(rlnCtfBfactor=tilts - 4.0, rlnCtfScalefactor=0.9 + tilts / 30).write()
    centre()


def test_a_cistem_table():
    Path("particles.star").write_text("data_\nloop_\n_cisTEMPositionInStack\n_cisTEMXShift\n1 0.5\n")
    attempt().was_refused("cisTEM", "export")


def test_refined_angles_warn_whatever_the_origins(project):
    project.set(**ANGLES).write()
    assert "refined 3D angles" in centre().warnings


@pytest.mark.parametrize("with_stack", [False, True])
def test_symmetry_copies_are_no_duplicates(project, with_stack):
    project.take([0, *range(32)]).particles[0] = project.particles[0] | {"rlnCoordinateX": 34}  # a true duplicate
    (project.extract() if with_stack else project).set(**ANGLES)
    project.particles = [row | {"rlnAngleRot": angle} for row in project.particles for angle in (0, 120, 240)]
    project.write()
    job = centre(move_refined="yes", **WITH_MICROGRAPHS)
    assert "symmetry" in job.warnings
    assert (len(job.table()), len(job.table("rejected.star"))) == (96, 3)


@pytest.mark.parametrize("source", ["micrographs", "stack"])
@pytest.mark.parametrize(("value", "margin_angst"), [("yes", 90), ("250", 250)])
def test_remove_edge(source, value, margin_angst):
    project = Project().add_blobs().extract()
    edit_mrc("Micrographs/m00.mrc", lambda pixels: pixels[:, :193])
    centres = 6 * np.array([[row[f"rlnCoordinate{axis}"] for axis in "XY"] for row in project.write().particles])
    centres += project.shifts
    is_near = np.minimum(centres, np.array([192, 215]) * 6 - centres).min(axis=1) < margin_angst
    job = centre(method="scm", remove_edge=value, source=source, **WITH_MICROGRAPHS)
    assert 0 < is_near.sum() < 16
    assert list(job.table("rejected.star").rlnImageName) == [
        project.particles[n]["rlnImageName"] for n in is_near.nonzero()[0]
    ]
    assert len(job.table()) == 16 - is_near.sum()
