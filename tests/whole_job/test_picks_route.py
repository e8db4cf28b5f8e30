"""Picks in, and picks out."""

import os
from pathlib import Path

import numpy as np
import pytest
import starfile
from support.jobs import PICKS, attempt, centre
from support.projects import Project, table_text

pytestmark = pytest.mark.usefixtures("default_method", "known_size")
XY = ["rlnCoordinateX", "rlnCoordinateY"]
NAMES = [f"MotionCorr/job002/Movies/{letter}.mrc" for letter in "ba"]


@pytest.fixture
def project():
    project = Project().add_blobs(name=NAMES[0]).add_blobs(name=NAMES[1])
    return project.set(rlnAutopickFigureOfMerit="1.2e-08").write_picks()


def written(label=XY):
    listing = starfile.read("Job/autopick.star")
    return np.vstack([starfile.read(path)[label] for path in listing.rlnMicrographCoordinates])


def picked(project):
    return np.array([[row[label] for label in XY] for row in project.particles])


def assert_centred(project):
    assert np.abs(written() - picked(project) - project.shifts / 6).max() < 0.8  # half a pixel of this is rounding
    assert (written() % 1 == 0).all()


def test_the_suffix_form_gives_both_forms(project):
    job = centre(**PICKS)
    assert_centred(project)
    assert project.errors(job.shifts).max() < 2
    assert starfile.read("Job/autopick.star").to_numpy().tolist() == [
        [NAMES[0], "Job/Movies/b_racer.star"],
        [NAMES[1], "Job/Movies/a_racer.star"],
    ]
    assert Path("Job/coords_suffix_racer.star").read_text() == "micrographs.star\n"
    assert Path("Job/Movies/a_racer.star").read_text().count("1.2e-08") == len(project.particles) // 2
    assert list(job.table("micrographs.star", "micrographs").rlnMicrographName) == NAMES
    assert "Input coordinates: Job/autopick.star" in job.log


def test_the_list_form_and_our_own_output_as_input(project):
    centre(o="First", **PICKS)
    assert np.abs(centre(**PICKS | {"in_coords": "First/autopick.star"}).shifts).max() < 4
    assert_centred(project)


@pytest.mark.parametrize(
    ("suffix", "heading", "line"),
    [
        (".box", "", "{left}\t{top}\t41\t41\t-3"),
        (".BOX", "", "{left} {top} 40 40"),
        (".txt", "", "{x} {y}"),
        (".coord", "x y score\r\n", "{x} {y} 0.5\r"),
    ],
)
def test_box_and_plain_files(project, suffix, heading, line):
    for letter, picks in zip("ba", np.split(picked(project), 2), strict=True):
        lines = [line.format(x=x, y=y, left=x - 20, top=y - 20) for x, y in picks]
        Path(f"Pick/Movies/{letter}{suffix}").write_text(heading + "\n".join(lines))
    Path(f"Pick/coords_suffix{suffix}").write_text("Movies/*")
    centre(**PICKS | {"in_coords": f"Pick/coords_suffix{suffix}"})
    assert_centred(project)


@pytest.mark.parametrize("text", [None, "", "\ndata_\n", table_text("", [], XY)])
def test_a_micrograph_without_picks(project, text):
    os.remove("Pick/Movies/b_pick.star")
    os.remove(NAMES[0])
    if text is not None:
        Path("Pick/Movies/b_pick.star").write_text(text)
    job = centre(method="scm", **PICKS)  # 16 picks are too few to learn from
    assert project.take(range(16, 32)).errors(job.shifts).max() < 2
    assert Path("Job/Movies/b_racer.star").exists() == (text is not None)


def test_no_pick_file_at_all_is_a_warning(project):
    Path("Pick/coords_suffix_other.star").touch()
    assert "no pick file" in centre(**PICKS | {"in_coords": "Pick/coords_suffix_other.star"}).warnings


def test_origins_are_taken_into_the_coordinates_and_priors_follow(project):
    project.set(rlnOriginXAngst=12, rlnOriginYAngst=0, rlnOriginXPriorAngst=3, rlnOriginYPriorAngst=0).write_picks()
    centre(**PICKS)
    assert_centred(project)
    assert not written(["rlnOriginXAngst"]).any()
    priors = written(["rlnOriginXPriorAngst", "rlnOriginYPriorAngst"])
    np.testing.assert_allclose(6 * written() - priors, 6 * picked(project) - [3, 0])


def test_a_rerun_clears_the_picks_of_a_micrograph_that_has_gone(project):
    centre(**PICKS)
    del project.micrographs[0]
    project.write_micrographs()
    centre(**PICKS)
    assert os.listdir("Job/Movies") == ["a_racer.star"]


def test_names_that_climb_or_are_absolute_stay_inside_the_job(monkeypatch):
    Path("project").mkdir()
    monkeypatch.chdir("project")
    names = ["../up.mrc", os.path.abspath("whole.mrc")]
    project = Project().add_blobs(name=names[0]).add_blobs(name=names[1]).write_micrographs()
    rows = [{"rlnMicrographName": name, "rlnMicrographCoordinates": f"{n}.star"} for n, name in enumerate(names)]
    Path("list.star").write_text(table_text("coordinate_files", rows))
    for number in range(2):
        Path(f"{number}.star").write_text(table_text("", project.particles[16 * number :][:16], XY))
    centre(**PICKS | {"in_coords": "list.star"})
    assert_centred(project)
    assert all(Path("Job") in path.parents for path in Path().rglob("*_racer.star"))
    assert len(list(Path("Job").rglob("*[pe]_racer.star"))) == 2


def test_micrographs_that_would_share_a_pick_file(project):
    project.add_blobs(name="MotionCorr/job003/Movies/a.mrc").write_micrographs()
    attempt(**PICKS).was_refused("job003/Movies/a.mrc", "share one pick file")


def test_a_bad_line_in_a_pick_file(project):
    Path("Pick/coords_suffix.txt").touch()
    Path("Pick/Movies/a.txt").write_text("10 20\n30\n")
    attempt(**PICKS | {"in_coords": "Pick/coords_suffix.txt"}).was_refused("a.txt, line 2")
