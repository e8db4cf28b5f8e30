"""logfile.pdf."""

import os
from pathlib import Path

import numpy as np
import pytest
from support.jobs import PICKS, centre, shell
from support.projects import Project

from relion_racer.report.contents import Contents
from relion_racer.report.renderer import Renderer

pytestmark = pytest.mark.usefixtures("report", "known_size")


def pages():
    return [" ".join(page.split()) for page in shell("pdftotext -layout Job/logfile.pdf -").split("\f")[:-1]]


def test_it_shows_the_verdict_first_and_prints_paths_as_they_are():
    name = r"données_$x^2$_\alpha_Łódź"
    Project().add_molecules(2, name=name + "/{}.mrc").write(f"{name}.star")
    centre(method="auto", in_parts=f"{name}.star")
    first, *rest = pages()
    for phrase in (
        "relion-racer: centred Centred 200 particles: about",
        "The average particle",
        "The centred classes",
        "Map initial_model.mrc",
    ):
        assert phrase in first
    for phrase in ("Shifts and uncertainties", "each micrograph", f"{name}/", f"{name}.star", "The largest moves"):
        assert phrase in " ".join([first, *rest])


def test_no_letter_of_a_path_is_lost_or_taken_for_a_code():
    Project().add_blobs().write_picks()
    centre(**PICKS, o="样品{nb}**a**__b__/א")
    shell("mkdir Job; cp 样品*/*/logfile.pdf Job")
    assert r"file: \u6837\u54c1{nb}**a**__b__/\u05d0/micrographs.star" in pages()[0]


def test_warnings_are_on_the_first_page():
    Project().add_molecules(2, noise=1e4).write()
    centre(method="auto")
    assert "read the warnings" in pages()[0]
    assert "Warning: There is no signal" in pages()[0]


@pytest.mark.parametrize(("count", "phrase"), [(0, "no particles yet"), (1, "Moved 1 particle by the paper's")])
def test_almost_no_input(count, phrase):
    Project().add_blobs().take(range(count)).write()
    assert not centre().warnings
    assert phrase in pages()[0]


@pytest.mark.parametrize("fault", ["raise ImportError('broken')", "import os; os.abort()"])
def test_a_failure_to_draw_is_only_a_warning(monkeypatch, fault):
    Path("path").mkdir()
    Path("path/matplotlib.py").write_text(fault)
    monkeypatch.syspath_prepend(os.path.abspath("path"))
    project = Project().add_blobs().write()
    job = centre()
    assert "report could not be drawn" in job.warnings
    assert project.errors(job.centres).max() < 1
    assert "logfile.pdf" not in Path("Job/RELION_OUTPUT_NODES.star").read_text()


def test_its_size_is_bounded():
    rng = np.random.default_rng(0)
    shifts, means = rng.normal(0, 10, (10**6, 2)), rng.normal(0, 1, (50_000, 3))
    words = "centred", "Done.", [], [], [], [], [], {}
    contents = Contents(
        *words, 180, 7.5, shifts, np.abs(shifts[:, 0]), means, rng.random(50_000), 9, None, np.ones(1), [], [], []
    )
    with Renderer(Path()) as renderer:
        assert len(renderer.draw(contents).result()) < 200_000
