"""Grids on which a wrong size has the higher likelihood, and filtered ones."""

import numpy as np
import pytest
from scipy import ndimage
from support.jobs import centre
from support.projects import Project, edit_mrc

from relion_racer.centring.learning import schedule
from relion_racer.checks import Checks

GRID = {"shape": (520, 520), "angpix": 5.0, "specimen": "shell", "uneven_ice": 0.5, "noise": 0.6}
CASES = {
    "a packed layer": {"packing": 0.97},
    "frost on it": {"packing": 1.0, "frost": 0.12},
    "picks on a small part": {"packing": 1.05, "blob": 0.25},
}


def run(**options):
    return centre(**{"method": None, "diameter": None} | options)


@pytest.mark.parametrize("case", CASES)
def test_the_particle_is_found_and_not_its_cluster_its_frost_or_its_wall(case):
    project = Project().add_molecules(2, **GRID | CASES[case]).write()
    job = run()
    assert project.ratio(job.shifts) < (0.5 if "frost" in case else 0.2)
    assert job.table("summary.star", "summary")["rlnParticleDiameter"] == pytest.approx(140, rel=0.2)
    assert job.table("summary.star", "returns")["rlnParticleFigureOfMerit"] > 0.75
    assert not job.warnings


@pytest.mark.parametrize("grid", [{"packing": 0.9}, {"packing": 0.93, "junk": 0.3}])
def test_neighbours_that_touch_a_round_particle_do_not_pass_for_its_shape(grid):
    """In the first layer a volume gains by them, and in the second it slides into their gaps."""
    project = Project().add_molecules(2, **GRID | grid, pick_error=0.04).write()
    job = run()
    assert "Method: profile" in job.log
    assert project.ratio(job.shifts) < 0.5


def test_a_kept_diameter_that_takes_in_neighbours_moves_nothing_and_names_the_right_one():
    Project().add_molecules(**GRID | CASES["a packed layer"]).write()
    job = run(diameter=300, keep_diameter="yes")
    assert not job.shifts.any()
    assert "much smaller than --diameter 300: about 1" in job.warnings


@pytest.mark.parametrize(("checks", "phrase"), [((1, 0.8, 1), "Nothing was moved"), ((0.45, 0, 1), "size is unsure")])
def test_the_verdict_is_green_only_if_the_model_passes(monkeypatch, checks, phrase):
    monkeypatch.setattr(schedule, "check", lambda em: Checks(*checks))
    Project().add_blobs().add_blobs().write()
    job = run(method="profile")
    summary, mask = (job.table("summary.star", name)["rlnParticleDiameter"] for name in ("summary", "mask"))
    assert phrase in job.warnings
    assert (job.shifts.any(), mask > 1.5 * summary) == (Checks(*checks).is_possible,) * 2


def test_low_passed_micrographs_are_centred_by_the_detail_that_is_left():
    project = Project().add_molecules(4, (560, 560), 5.0, crowding=0.3, uneven_ice=0.5).write()
    for row in project.micrographs:
        edit_mrc(row["rlnMicrographName"], lambda x: np.round(300 * ndimage.gaussian_filter(x, 2.4)))
    assert project.ratio(run().shifts) < 0.25


def test_the_stated_error_keeps_falling_with_the_noise():
    project = Project().add_molecules(4, noise=0.03).write()
    job = run()
    assert job.scores.racerUncertaintyAngst.median() < 2 * np.median(project.errors(job.shifts))
