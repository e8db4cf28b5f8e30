"""The user's map is used where the images confirm it, and nowhere else."""

import re
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from scipy import ndimage
from support.jobs import reference_score
from support.maps import ANGPIX, centre_with_map, density_of, write_map
from support.projects import Project, link_reference_set
from support.shortfalls import falls_short, reach


@pytest.mark.parametrize("form", ["plain", "sharpened and of the other hand"])
def test_a_few_dozen_particles_end_on_the_maps_centre_of_mass(form):
    project, density = Project().add_molecules(noise=0.8).take(range(40)).write(), np.roll(density_of("lopsided"), 4, 0)
    write_map(density if form == "plain" else (density - 0.7 * ndimage.gaussian_filter(density, 3))[:, ::-1])
    job = centre_with_map()
    assert project.ratio(job.shifts) < 0.25
    assert not job.warnings
    assert float(re.search(r"given map, moved by ([\d.]+) Å", job.log)[1]) == pytest.approx(16, abs=4)
    with mrcfile.open("Job/initial_model.mrc") as file:
        assert file.data.shape[0] == job.table("summary.star", "summary")["rlnImageSize"]
        if form == "plain":
            np.testing.assert_allclose(ndimage.center_of_mass(file.data), len(file.data) // 2, atol=0.3)


def test_a_continued_job_keeps_its_early_model_and_notices_another_map():
    project = Project().add_molecules(6, noise=0.6).write()
    write_map(density_of("lopsided"))
    assert centre_with_map().table("summary.star", "final")["rlnGroupNrParticles"] == 600
    project.add_molecules().write()
    assert "6 are already done" in centre_with_map().log
    write_map(np.roll(density_of("lopsided"), 1, 0))
    assert "Learning from" in centre_with_map().log


@pytest.mark.parametrize(("specimen", "angpix"), [("barrel", ANGPIX), ("lopsided", 1.3 * ANGPIX)])
def test_a_wrong_map_is_named_and_the_job_does_as_well_as_without_it(specimen, angpix, known_size):
    project = Project().add_molecules(4, noise=0.6).write()
    write_map(density_of(specimen), angpix=angpix)
    job = centre_with_map()
    assert "The given map was not used" in job.warnings
    assert project.ratio(job.shifts) < 0.25


def is_offered(job):
    return "initial_model" in Path("Job/RELION_OUTPUT_NODES.star").read_text() or "Reference map" in job.log


@pytest.mark.parametrize("kind", ["a ball", "low-passed", "too faint"])
def test_a_map_whose_detail_cannot_show_is_unconfirmed_and_changes_nothing(kind, known_size):
    Project().add_molecules(noise=4 if kind == "too faint" else 0.8).take(range(40)).write()
    is_coarse = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(64, ANGPIX)] * 3), axis=0) < 1 / 60
    ball = ndimage.gaussian_filter(2.0 * (np.linalg.norm(np.indices((64,) * 3) - 32, axis=0) < 16), 3)
    write_map(
        {"a ball": ball, "low-passed": np.fft.ifftn(np.fft.fftn(density_of("lopsided")) * is_coarse).real}.get(
            kind, density_of("lopsided")
        )
    )
    job, without = centre_with_map(), centre_with_map(in_3dref=None, o="Without")
    assert "it is unconfirmed" in job.warnings
    assert ("is the given map" in job.log, job.scores.equals(without.scores)) == (False, True)
    assert Path("Job/summary.star").read_text() == Path("Without/summary.star").read_text()


@pytest.mark.parametrize("factor", [0.88, 1.12])
def test_a_voxel_size_that_is_a_little_off_is_measured(factor, known_size):
    Project().add_molecules(noise=0.6).take(range(60)).write()
    write_map(density_of("lopsided"), angpix=factor * ANGPIX)
    measured = re.search(r"with a voxel size of about ([\d.]+\d)", centre_with_map().warnings)[1]
    assert float(measured) == pytest.approx(ANGPIX, rel=0.04)
    assert is_offered(centre_with_map(ref_angpix=measured))


def test_a_map_that_one_job_has_condemned_is_not_believed_by_the_next(known_size):
    Project().add_molecules(2, noise=0.6, preferred=0.95).write()
    assert "should not be used" in centre_with_map(in_3dref=None, o="First").log
    job = centre_with_map(in_3dref=shutil.copy("First/initial_model.mrc", "copy.mrc"))
    assert "the job that made it found that the particles lie in too few views" in job.warnings
    assert not is_offered(job)


def test_a_right_map_serves_a_grid_that_is_mostly_empty():
    project = Project().add_molecules(11, noise=0.6).add_molecules(17, (660, 400), noise=0.6, contrast=0).write()
    write_map(density_of("lopsided"))
    job = centre_with_map()
    assert ("given map" in job.warnings, project.ratio(job.shifts) < 0.25) == (False, True)


def test_a_map_finds_nothing_in_empty_ice():
    Project().add_molecules(3, contrast=0, blob=0.7, uneven_ice=0.5).write()
    write_map(density_of("lopsided"))
    job = centre_with_map()
    assert ("was not used" in job.warnings, job.shifts.any()) == (True, False)


@falls_short("Four of these picks lie 50 Å off, in a tight box; the whole set's model misses them too")
def test_the_first_150_real_particles_with_the_published_map(reference):
    link_reference_set(reference, "betagal_stack")
    truth, lines = (Path(name).read_text().rstrip().splitlines() for name in ("truth.csv", "particles.star"))
    Path("few.csv").write_text("\n".join(truth[:151]))
    Path("few.star").write_text("\n".join(lines[: len(lines) - len(truth) + 151]))
    job = centre_with_map(in_parts="few.star", in_3dref=reference / "maps/betagal.mrc")
    ratio = reference_score(reference, truth="few.csv")["ratio"]
    assert not job.warnings
    assert ratio < 0.5  # without a map it is 0.9
    reach(0.30, ratio)


@pytest.mark.parametrize("name", ["betagal", "proteasome", "igg", "hsp90"])
def test_sixty_real_particles_confirm_only_their_own_map(reference, name):
    link_reference_set(reference, "betagal_stack")
    lines = Path("particles.star").read_text().rstrip().splitlines()
    Path("few.star").write_text("\n".join(lines[: len(lines) - 2374 + 60]))
    job = centre_with_map(in_parts="few.star", in_3dref=reference / f"maps/{name}.mrc")
    assert (is_offered(job), "given map was not used" in job.warnings) == (name == "betagal", name != "betagal")
    assert "good already" not in job.log


def test_a_wrong_map_of_the_right_size_is_found_out_by_real_particles(reference, known_size):
    link_reference_set(reference, "betagal_stack")
    job = centre_with_map(in_3dref=reference / "maps/proteasome.mrc")
    assert "The given map was not used" in job.warnings
    assert reference_score(reference)["ratio"] < 0.24
