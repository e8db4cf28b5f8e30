"""The learned methods on particles simulated here, and the steps that they are built from."""

import re

import mrcfile
import numpy as np
import pytest
from support.damage import DAMAGE
from support.jobs import centre
from support.projects import Project, blobs, edit_mrc


def test_both_methods_improve_the_picks_and_classes_are_centred():
    project = Project().add_molecules(8).write()
    jobs = {method: centre(o=method, method=method) for method in ("profile", "auto")}
    profile, classes = (project.ratio(job.centres) for job in jobs.values())
    assert classes < 0.25
    assert profile < 0.8
    averages = mrcfile.read("auto/classes.mrcs")
    assert len(averages) == 48
    assert jobs["auto"].scores.racerClass.nunique() >= 40
    mass = np.maximum(averages, 0)
    moments = np.einsum("kyx,ayx->ka", mass, np.indices(mass.shape[1:]) - mass.shape[1] // 2)
    assert np.abs(moments / mass.sum(axis=(1, 2))[:, None]).mean() < 0.3
    stated, measured = jobs["auto"].scores.racerUncertaintyAngst.mean(), project.errors(jobs["auto"].centres).mean()
    assert 1 / 1.6 < stated / measured < 1.6
    again = centre(method="auto", in_parts="auto/particles.star")
    assert np.hypot(*again.shifts.T).mean() < measured
    assert project.errors(again.centres).mean() < measured


@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.parametrize("count", [1, 4])
def test_good_picks_come_back_no_worse(method, count):
    project = Project().add_molecules(count, pick_error=0.02, noise=2).write()
    assert project.ratio(centre(method=method).centres) < 1.05


@pytest.mark.parametrize(("specimen", "noise"), [("Y", 0.7), ("lopsided", 1.3)])
def test_a_few_dozen_good_picks_are_not_drawn_to_the_densest_part(specimen, noise):
    conditions = {"pick_error": 0.015, "specimen": specimen, "noise": noise, "uneven_ice": 1}
    project = Project(seed=1).add_molecules(**conditions).take(range(35)).write()
    assert project.ratio(centre(method="auto", diameter=None).centres) < 1.05


@pytest.mark.parametrize("method", ["auto", "classes"])
@pytest.mark.parametrize("seed", [0, 1])
def test_classes_left_empty_by_a_few_round_particles_do_not_hold_the_others_back(method, seed, known_size):
    project = Project(seed=seed).add_blobs().add_blobs().write()
    assert project.ratio(centre(method=method).centres) < 0.15
    assert (mrcfile.read("Job/classes.mrcs").max(axis=(-2, -1)) > 0).all()


def test_the_centre_comes_from_the_mass_and_not_from_the_mean_pick(known_size):
    """The picker likes one end of the molecule, so the mean pick is off centre in every view."""
    project = Project().add_molecules(8, pick_error=0.03, pick_bias=0.1, noise=0.6).write()
    assert project.ratio(centre(method="auto").centres) < 0.25


def test_picks_of_empty_ice_are_recognised_and_hardly_moved(known_size):
    project = Project().add_molecules(6, (660, 1320))
    for row in project.micrographs:  # the particles of one sixth of each are lost in noise
        edit_mrc(
            row["rlnMicrographName"],
            lambda x: np.hstack([x[:, :1110], project.rng.normal(0, 0.25, (660, 210))], dtype="f4"),
        )
    project.take(np.argsort([row["rlnCoordinateX"] for row in project.particles])).write()
    x = np.array([row["rlnCoordinateX"] for row in project.particles])
    ice, particles = x > 1150, x < 1070
    job = centre(method="auto")
    assert (job.scores.racerClass[ice] == 0).mean() > 0.7
    assert (job.scores.racerClass[particles] > 0).mean() > 0.98
    assert np.median(np.hypot(*job.shifts[ice].T)) < 2
    assert job.scores.racerUncertaintyAngst[ice].median() > 3 * job.scores.racerUncertaintyAngst[particles].median()


def test_threads_do_not_change_the_result():
    Project().add_molecules(3).write()
    assert centre(method="auto", j=3).scores.equals(centre(o="One", method="auto").scores)


@pytest.mark.parametrize("damage", DAMAGE)
def test_particles_clear_of_damage_keep_their_accuracy(damage, default_method):
    project = Project().add_molecules(4, (800, 800)).write()
    clear = np.array([row["rlnCoordinateX"] > 190 for row in project.particles])
    clean = project.errors(centre(o="Clean", method="auto").centres)[clear].mean()
    for row in project.micrographs:
        edit_mrc(row["rlnMicrographName"], DAMAGE[damage])
    # Learning from 600 particles varies by a tenth with any change to them.
    assert project.errors(centre(method="auto").centres)[clear].mean() < 1.25 * clean


@pytest.mark.parametrize("factor", [None, 0.5, 2])
def test_a_wrong_hint_is_overruled_and_changes_no_shift(factor, default_method):
    Project().add_molecules(3, noise=0.6).write()
    right, job = centre(o="Right", method="auto"), centre(method="auto", diameter=factor and factor * 180)
    np.testing.assert_array_equal(job.shifts, right.shifts)
    assert ("overruled" in job.log, "as given" in right.log) == (factor is not None, True)
    summary = job.table("summary.star", "summary")
    assert summary["rlnParticleDiameter"] == pytest.approx(180, rel=0.2)
    assert summary["rlnImageSize"] * 4 == pytest.approx(1.5 * summary["rlnParticleDiameter"], rel=0.1)
    assert summary["rlnImageSize"] % 2 == 0


@pytest.mark.parametrize("angpix", [1.0, 16.0])
def test_tiny_and_huge_particles_are_measured(angpix):
    """The same pixels, said to be of another size."""
    project = Project().add_blobs((700, 700), 4.0, noise=0.3).write()
    usual = centre(o="Usual", method="profile", diameter=None).table("summary.star", "summary")["rlnParticleDiameter"]
    job = centre(method="profile", diameter=None, angpix=angpix)
    assert job.table("summary.star", "summary")["rlnParticleDiameter"] == pytest.approx(usual * angpix / 4, rel=0.1)
    assert project.ratio(job.centres * 4 / angpix) < 0.15


def test_too_few_particles_and_no_diameter_let_a_pipeline_go_on():
    Project().add_molecules().take(range(5)).write()
    job = centre(method="auto", diameter=None)
    assert "too few" in job.warnings
    assert not job.centres.any()
    assert job.table("summary.star", "summary")["rlnParticleDiameter"] == 0


def test_the_reach_widens_for_poor_picks_unless_it_is_given(known_size):
    project = Project().add_molecules(6, crowding=0.25, pick_error=0.2).write()
    job = centre(method="auto")
    assert project.ratio(job.shifts) < 0.2
    assert np.hypot(*job.shifts.T).max() > 0.45 * 180
    assert np.hypot(*centre(method="auto", max_shift=50).shifts.T).max() < 50.001


@pytest.mark.parametrize(("noise", "state"), [(1, "Centred"), (6, "Little gain")])
def test_the_verdict_agrees_with_the_truth(noise, state, known_size):
    project = Project(seed=1).add_molecules(10, noise=noise).write()
    job = centre(method="auto", j=2)
    stated = re.search(rf"{state} .* about ([\d.]+) Å off before, about ([\d.]+) Å after", job.log)
    assert ("What would help" in job.warnings) == (state == "Little gain")
    picks = job.table("summary.star", "picks")
    assert picks["rlnOverallAccuracyTranslationsAngst"] == pytest.approx(float(stated[1]), abs=0.5)
    assert float(stated[1]) == pytest.approx(project.errors(0).mean(), rel=0.25)
    assert float(stated[2]) == pytest.approx(project.errors(job.shifts).mean(), rel=0.4)


def test_a_barrel_with_perfect_picks_keeps_both_of_its_views():
    rng, ring = np.random.default_rng(0), 7 * np.exp(2j * np.pi * np.arange(12) / 12)
    side = np.array([x + 1j * y for x in (-7, 0, 7) for y in (-12, -4, 4, 12)])
    sites, is_top = 25 + 45 * np.indices((24, 24)).reshape(2, -1).T, rng.random(576) < 0.5
    lobes = (sites @ [1, 1j])[:, None] + np.exp(7j * rng.random((576, 1))) * np.where(is_top[:, None], ring, side)
    mass = blobs((1090, 1090), np.stack([lobes.real, lobes.imag], axis=-1).reshape(-1, 2), 2.0)
    Project().add(rng.standard_normal(mass.shape, np.float32) - mass, sites, sites, 6.0).write()
    job = centre(method="auto", diameter=None)
    assert (job.scores.racerClass[~is_top] > 0).mean() > 0.95
    assert not set(job.scores.racerClass[is_top].mode()) & set(job.scores.racerClass[~is_top].mode())
    assert np.hypot(*job.shifts.T).mean() < 2


@pytest.mark.parametrize("has_rods", [True, False])
def test_picks_beside_a_bright_shell_are_ice_only_if_they_show_nothing(has_rods):
    rng, ring = np.random.default_rng(0), 9 * np.exp(2j * np.pi * np.arange(24) / 24)
    sites, is_shell = 25 + 45 * np.indices((32, 32)).reshape(2, -1).T, rng.random(1024) < 0.5
    centres, turns = (sites @ [1, 1j])[:, None], np.exp(7j * rng.random((1024, 1)))
    shells, rods = (centres + turns * ring)[is_shell], (centres + turns * np.linspace(-7, 7, 5))[~is_shell]
    shells, rods = (blobs((1450, 1450), np.c_[x.real.ravel(), x.imag.ravel()], 2.0) for x in (shells, rods))
    pixels = rng.standard_normal(shells.shape, np.float32) - shells - has_rods * rods
    project = Project().add(pixels, sites, np.round(rng.normal(sites, 2)), 6.0).write()
    job = centre(method="auto", diameter=None)
    assert (job.scores.racerClass[~is_shell] > 0).mean() == pytest.approx(float(has_rods), abs=0.2)
    assert project.errors(job.centres)[is_shell | has_rods].mean() < 6  # from 15 Å
