"""The learned methods on particles simulated here, and the steps that they are built from."""

import mrcfile
import numpy as np
import pytest
from support.damage import DAMAGE
from support.jobs import centre
from support.projects import Project, edit_mrc

from relion_racer.centring.learning.calibration import Opinions, find_consensus
from relion_racer.centring.matching.model import Mixture, PickPrior, poses
from relion_racer.centring.matching.search import _render_poses
from relion_racer.centring.matching.steerable import as_real, basis


def test_each_method_improves_on_the_last_and_classes_are_centred():
    project = Project().add_molecules(8).write()
    jobs = {method: centre(o=method, method=method) for method in ("profile", "auto")}
    profile, classes = (project.ratio(job.centres) for job in jobs.values())
    assert classes < 0.25 < profile < 0.8
    averages = mrcfile.read("auto/classes.mrcs")
    assert len(averages) in (15, 16)
    assert jobs["auto"].scores.racerClass.nunique() >= 14
    mass = np.maximum(averages, 0)
    moments = np.einsum("kyx,ayx->ka", mass, np.indices(mass.shape[1:]) - mass.shape[1] // 2)
    assert np.abs(moments / mass.sum(axis=(1, 2))[:, None]).mean() < 0.3
    stated, measured = jobs["auto"].scores.racerUncertaintyAngst.mean(), project.errors(jobs["auto"].centres).mean()
    assert 1 / 1.6 < stated / measured < 1.6
    assert np.hypot(*centre(method="auto", in_parts="auto/particles.star").shifts.T).mean() < 0.6 * measured


@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.parametrize("count", [1, 4])
def test_good_picks_come_back_no_worse(method, count):
    project = Project().add_molecules(count, pick_error=0.02, noise=2).write()
    assert project.ratio(centre(method=method).centres) < 1.05


@pytest.mark.parametrize("method", ["auto", "classes"])
@pytest.mark.parametrize("seed", range(4))
def test_classes_left_empty_by_a_few_round_particles_do_not_hold_the_others_back(method, seed):
    project = Project(seed=seed).add_blobs().add_blobs().write()
    assert project.ratio(centre(method=method).centres) < 0.15
    assert (mrcfile.read("Job/classes.mrcs").max(axis=(-2, -1)) > 0).all()


def test_the_centre_comes_from_the_mass_and_not_from_the_mean_pick():
    project = Project().add_molecules(5, pick_error=0.05)
    for row in project.particles:
        row["rlnCoordinateX"] += 5
    project.write().shifts[:, 0] -= 20
    assert np.abs((centre(method="auto").centres - project.shifts).mean(axis=0)).max() < 1.5


def test_picks_of_empty_ice_are_recognised_and_hardly_moved():
    Project().add_molecules(5).add_molecules(1, noise=1e3).write()
    job = centre(method="auto")
    assert (job.scores.racerClass[500:] == 0).mean() > 0.7
    assert (job.scores.racerClass[:500] > 0).mean() > 0.98
    assert np.median(np.hypot(*job.shifts[500:].T)) < 2
    assert job.scores.racerUncertaintyAngst[500:].median() > 3 * job.scores.racerUncertaintyAngst[:500].median()


def test_threads_do_not_change_the_result():
    Project().add_molecules(6).write()
    assert centre(method="auto", j=3).scores.equals(centre(o="One", method="auto").scores)


@pytest.mark.parametrize("damage", DAMAGE)
def test_particles_clear_of_damage_keep_their_accuracy(damage):
    project = Project().add_molecules(4, (800, 800)).write()
    clear = np.array([row["rlnCoordinateX"] > 190 for row in project.particles])
    clean = project.errors(centre(o="Clean", method="auto").centres)[clear].mean()
    for row in project.micrographs:
        edit_mrc(row["rlnMicrographName"], DAMAGE[damage])
    # Learning from 600 particles varies by a tenth with any change to them.
    assert project.errors(centre(method="auto").centres)[clear].mean() < 1.25 * clean


def test_rearranged_pixels_equal_templates_turned_in_full():
    templates = np.random.default_rng(0).standard_normal((2, 2 * len(basis().orders)), np.float32).view(np.complex64)
    mixture = Mixture(templates, np.full((2, 2), 0.2), PickPrior.broad(), symmetric=False)
    in_full = as_real(mixture.poses.apply(templates)) @ basis().images
    np.testing.assert_allclose(_render_poses(mixture, np.zeros(1)), in_full, atol=1e-4)


def test_the_consensus_finds_a_class_that_is_off_centre():
    rng, layout, offsets = np.random.default_rng(0), poses(symmetric=False), np.array([0.6 - 0.3j, 0, 0, 0])
    classes, pose = rng.permuted(np.tile(np.arange(4), (4000, 1)), axis=1)[:, :2], rng.integers(0, 96, (4000, 2))
    seen = rng.normal(0, 2, (4000, 1)) - layout.apply_vectors(offsets[classes], pose)
    found = find_consensus(Opinions(classes * 96 + pose, seen, seen[:, 0], np.ones(4000)), layout, np.zeros(4, complex))
    np.testing.assert_allclose(found.offsets_px, offsets, atol=0.02)
    assert found.gaps_px.max() < 0.02
