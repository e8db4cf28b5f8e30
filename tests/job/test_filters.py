"""No particle is dropped but a duplicate, unless the user asked."""

import os
from pathlib import Path

import numpy as np
import pytest
import starfile
from support.jobs import PICKS, attempt, centre
from support.projects import Project

from relion_racer.images.mrc import ImageFile

pytestmark = pytest.mark.usefixtures("known_size")
ROUTES = {"particles": {}, "picks": PICKS}


def prepare(project):
    project.set(id=np.arange(len(project.particles))).write().write_picks()


def kept_and_rejected(job, route):
    if route == "particles":
        kept = list(job.table().id)
    else:
        files = starfile.read("Job/autopick.star").rlnMicrographCoordinates
        kept = [int(line.split()[2]) for f in files for line in Path(f).read_text().splitlines() if line[:1].isdigit()]
    rejected = job.table("rejected.star")
    assert sorted(kept + list(rejected.id)) == list(range(len(job.scores)))
    assert "rlnMicrographName" in rejected
    return kept, list(rejected.id)


@pytest.mark.parametrize("route", ROUTES)
def test_duplicates_are_counted_and_only_the_most_certain_is_kept(route):
    project = Project().add_molecules(2)
    project.take([*range(200), 150, 160, 170])
    project.particles[200:] = [row | {"rlnCoordinateX": row["rlnCoordinateX"] + 3} for row in project.particles[200:]]
    prepare(project)
    job = centre(method="auto", remove_duplicates="no", **ROUTES[route])
    assert "3 picks ended within 45 Å" in job.log
    assert job.table("summary.star", "summary")["rlnGroupNrParticles"] == 203
    job = centre(method="auto", **ROUTES[route])
    uncertainty = job.scores.racerUncertaintyAngst
    pairs = [(150, 200), (160, 201), (170, 202)]
    assert kept_and_rejected(job, route)[1] == sorted(max(pair, key=uncertainty.get) for pair in pairs)


def test_many_picks_on_one_spot_do_not_hang():
    Project().add_blobs().add_blobs().add_blobs().take([0] * 5000 + list(range(48))).write()
    assert len(centre(remove_duplicates="yes").table()) == 48


def test_duplicates_cannot_be_removed_without_the_micrographs_pixel_size():
    Project().add_blobs().extract().write()
    attempt(remove_duplicates="yes").was_refused("--remove_duplicates", "--in_mics")


@pytest.mark.parametrize("route", ROUTES)
def test_max_uncertainty(route):
    prepare(Project().add_molecules(2))
    uncertainty = centre(method="auto", **ROUTES[route]).scores.racerUncertaintyAngst
    job = centre(method="auto", max_uncertainty=uncertainty.median(), **ROUTES[route])
    assert kept_and_rejected(job, route)[1] == sorted(uncertainty.nlargest(100).index)


@pytest.mark.parametrize("route", ROUTES)
def test_skip_bad(route):
    prepare(project := Project().add_blobs().add_blobs())
    os.truncate("Micrographs/m00.mrc", 2000)
    job = centre(skip_bad="yes", **ROUTES[route])
    assert kept_and_rejected(job, route) == (list(range(16, 32)), list(range(16)))
    assert set(job.scores.racerFlags[:16]) == {"unreadable"}
    assert project.errors(job.shifts)[16:].max() < 1
    assert "m00.mrc is truncated" in job.warnings


@pytest.mark.parametrize("source", ["micrographs", "stack"])
def test_skip_bad_when_every_image_is_missing(source):
    project = Project().add_blobs()
    prepare(project.extract() if source == "stack" else project)
    os.remove("Extract/m0.mrcs" if source == "stack" else "Micrographs/m00.mrc")
    assert len(centre(skip_bad="yes").table("rejected.star")) == 16


def test_a_file_that_shrinks_during_the_run(monkeypatch):
    def shrink(file):
        if "m01" in file.path:
            os.truncate(file.path, 2000)

    monkeypatch.setattr(ImageFile, "prefetch", shrink)
    prepare(Project().add_blobs().add_blobs())
    attempt().was_refused("m01.mrc became shorter", "--skip_bad")
    prepare(Project().add_blobs().add_blobs())
    assert kept_and_rejected(centre(skip_bad="yes"), "particles")[1] == list(range(16, 32))
