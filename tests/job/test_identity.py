"""A micrograph is known by its file and its source, and no particle is lost or kept twice for its name."""

import os
import shutil

import numpy as np
import pytest
from support.jobs import centre
from support.maps import centre_with_map
from support.projects import Project, write_mrc

from relion_racer.simulation.specimens import SHAPES

REFINED = {"rlnAngleRot": 10, "rlnAngleTilt": 50}


def data_set(seed=0):
    """Close enough for some boxes to overlap."""
    write_mrc("map.mrc", SHAPES["lopsided"]().density(56, 4.0), 4.0)
    return Project(seed=seed).add_molecules(2, (300, 300), 5.0, crowding=0.3, noise=0.4)


def picked_again(project):
    """The same particles, by a picker that errs the other way."""
    rows = zip(project.particles, 2 * project.shifts / 5, strict=True)
    project.particles = [
        row | {"rlnCoordinateX": row["rlnCoordinateX"] + round(x), "rlnCoordinateY": row["rlnCoordinateY"] + round(y)}
        for row, (x, y) in rows
    ]
    return project


def joined(first, second, group=1):
    optics = first.optics + [second.optics[0] | {"rlnOpticsGroup": 2, "rlnOpticsGroupName": "other"}] * (group == 2)
    Project(optics, [], first.particles + second.set(rlnOpticsGroup=group).particles).write()
    return len(first.particles), len(second.particles)


@pytest.mark.parametrize("group", [1, 2])
@pytest.mark.parametrize("has_micrographs", [True, False])
def test_data_sets_with_equal_names_lose_no_particle_and_have_their_own_yields(group, has_micrographs):
    second = data_set(1).extract(96, "Extract/other{}.mrcs")
    counts = joined(data_set().extract(96), second, group)
    if not has_micrographs:
        shutil.rmtree("Micrographs")
    job = centre_with_map(angpix=5)
    assert len(job.table()) == sum(counts)
    assert list(job.table("yields.star", "yields").rlnMicrographName.str[-6:-4]) == ["00", "00", "01", "01"]


@pytest.mark.parametrize("has_micrographs", [True, False])
def test_two_extractions_of_one_data_set_are_duplicates(has_micrographs):
    second = picked_again(data_set()).extract(80, "Extract/job009/m{}.mrcs")
    for row in second.particles:  # as after CTF refinement
        row["rlnDefocusU"] += second.rng.normal(0, 100)
    count = joined(data_set().extract(96, "Extract/job008/m{}.mrcs"), second, 2)[0]
    if not has_micrographs:
        shutil.rmtree("Micrographs")
    job = centre_with_map(angpix=5)
    assert (len(job.table()), len(job.table("yields.star", "yields"))) == (count, 2)


def test_two_names_of_one_file_are_one_micrograph():
    first, second = data_set(), picked_again(data_set())
    os.symlink("Micrographs", "Link")
    second.set(rlnMicrographName=[row["rlnMicrographName"].replace("Micrographs", "Link") for row in second.particles])
    count = joined(first, second)[0]
    job = centre_with_map()
    assert (len(job.table()), len(job.table("yields.star", "yields"))) == (count, 2)


@pytest.mark.parametrize("images", ["micrographs", "stack"])
def test_refined_particles_keep_their_spots_and_count_in_no_yield(images):
    first, second = data_set(), picked_again(data_set())
    second.take(range(len(second.particles) // 2 - 1)).micrographs.pop()
    if images == "stack":
        first.extract(96), second.extract(96, "Extract/job009/m{}.mrcs")
        shutil.rmtree("Micrographs")
    first.set(**REFINED, rlnOriginXAngst=-first.shifts[:, 0], rlnOriginYAngst=-first.shifts[:, 1])
    first.particles[0] |= dict.fromkeys(REFINED, 0)
    second.take(range(1, len(second.particles))).set(
        **dict.fromkeys([*REFINED, "rlnOriginXAngst", "rlnOriginYAngst"], 0)
    )
    count = joined(first, second)[0]
    job = centre_with_map(angpix=5)
    np.testing.assert_allclose(job.centres[1:], first.shifts[1:], atol=1e-5)
    assert list(job.table("yields.star", "yields").rlnParticleFigureOfMerit) == [1, 1]
    assert f"aligned.star lacks the {count - 1} kept rows" in job.log


def test_no_row_is_set_aside_by_a_diameter_that_the_data_contradict():
    count = len(data_set().write().particles)
    job = centre(diameter=400, remove_edge="yes")
    assert "much smaller than --diameter" in job.warnings
    assert (len(job.table()), "No duplicates were set aside" in job.log) == (count, True)
    assert len(centre(diameter=400, remove_duplicates=100).table()) < count
