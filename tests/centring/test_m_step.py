"""The M-step: the volume against a dense solve, and the priors against the distributions that made their data."""

import numpy as np
import pytest
from scipy import optimize

from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.grid.projection import projector
from relion_racer.centring.grid.steerable import as_complex, as_real, basis
from relion_racer.centring.learning.steps.alignment import Aligned, Marginals
from relion_racer.centring.learning.steps.averages import Sums, wiener_references
from relion_racer.centring.learning.steps.priors import fit_contrast_spread, fit_kinds, fit_offset_prior
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import PickPrior

FUNCTIONS = len(basis().orders)


def unit_noise(rng, count):
    return basis().analyse(rng.standard_normal((count, 32, 32)))


def test_with_strong_data_the_volume_is_the_weighted_least_squares_fit():
    rng, views = np.random.default_rng(0), projector(24, 0.15)
    units = np.eye(views.valid.size, dtype=np.float32)[views.valid.ravel()].reshape(-1, *views.valid.shape)
    design = np.array([as_real(views.project(unit)).ravel() for unit in units]).T
    weights = np.float32(1e5 * rng.uniform(0.1, 1, (24, 1)) * np.ones(FUNCTIONS))
    averages = Volume.random(views, 30, rng).references + 0.3 * unit_noise(rng, 24)  # no volume fits them all
    roots = np.sqrt(weights).repeat(2, axis=1).ravel()
    expected = design @ np.linalg.lstsq(design * roots[:, None], as_real(averages).ravel() * roots)[0]
    found = Volume(views, 0 * units[0]).fitted(np.complex64(weights * averages), weights, 40)
    assert np.linalg.norm(as_real(found.references).ravel() - expected) < 0.01 * np.linalg.norm(expected)


def test_a_volume_fitted_to_noise_keeps_little_of_it():
    views, weights = projector(24, 0.28), np.full((24, FUNCTIONS), 50, np.float32)
    sums, empty = 50**0.5 * unit_noise(np.random.default_rng(0), 24), np.zeros(views.valid.shape, np.float32)
    kept = 50 * (np.abs(Volume(views, empty).fitted(sums, weights, 10).references) ** 2).sum()
    assert kept < 0.05 * views.valid.sum()  # least squares would keep one unit for each function


def test_class_averages_shrink_by_wieners_factor():
    rng, count = np.random.default_rng(0), 20
    signal = 0.3 * unit_noise(rng, 400)
    white = count * signal + count**0.5 * unit_noise(rng, 400)
    sums = Sums(None, white, None, np.full(white.shape, count, np.float32), None)
    factor = 0.3**2 / (0.3**2 + 1 / count)
    assert np.linalg.norm(wiener_references(sums, 0) - factor * white / count) < 0.05 * np.linalg.norm(signal)


def test_sums_weigh_each_draw():
    rng = np.random.default_rng(0)
    classes, weights, white = np.array([1, 0, 1]), np.array([0.5, 0.2, 0.1]), as_complex(rng.random((3, 4)))
    sums = Sums.of(Aligned(classes, classes * [1, 1, 0] > 0, weights, white, white, white.real, white[:, 0]), 2)
    np.testing.assert_allclose(sums.white, [0.2 * white[1], 0.5 * white[0] + 0.1 * white[2]], rtol=1e-5)
    np.testing.assert_allclose(sums.counts, [[0.2, 0], [0.1, 0.5]], rtol=1e-5)


def test_the_priors_of_the_kinds_maximise_the_likelihood():
    rng = np.random.default_rng(0)
    llr = 2 * (rng.standard_normal(3000) + 2 * (rng.random(3000) < 0.7)) - 2
    best = optimize.minimize_scalar(lambda p: -np.log(p * np.exp(llr) + 1 - p).sum(), bounds=(0, 1))
    assert fit_kinds(llr) == pytest.approx([best.x, 1 - best.x], abs=0.005)


@pytest.mark.parametrize("width_px", [0.7, 2.0])
def test_the_offset_prior_is_deconvolved_from_noisy_posteriors(width_px):
    rng, geometry, mean_px = np.random.default_rng(0), Geometry(9.0), 1.2 - 0.7j
    seen_px = mean_px + rng.normal(0, np.hypot(width_px, 1), (4000, 2)) @ [1, 1j]  # each is measured to 1 px
    likelihoods = np.exp(-(np.abs(seen_px[:, None] - geometry.shifts) ** 2) / 2)
    prior = PickPrior.broad()
    for _ in range(6):
        posteriors = likelihoods * prior.probabilities(geometry.shifts)
        marginals = Marginals(np.full(4000, 20.0), posteriors / posteriors.sum(axis=1, keepdims=True), None, None, None)
        prior = fit_offset_prior(marginals, prior, geometry)
    assert abs(prior.mean_px - mean_px) < 0.1
    distance_px = prior.probabilities(geometry.shifts) @ np.abs(geometry.shifts - mean_px)
    assert distance_px == pytest.approx(width_px * (np.pi / 2) ** 0.5, rel=0.12)


def test_matches_of_neighbours_do_not_flatten_the_offset_prior():
    rng, geometry = np.random.default_rng(0), Geometry(12.0)
    seen_px = np.append(rng.normal(0, 2, (1000, 2)) @ [1, 1j], rng.choice(geometry.shifts, 1000))
    offsets = np.eye(len(geometry.shifts))[np.abs(seen_px[:, None] - geometry.shifts).argmin(axis=1)]
    prior = fit_offset_prior(Marginals(np.full(2000, 20.0), offsets, None, None, None), PickPrior.broad(), geometry)
    assert prior.weights[-1] < 0.05  # by likelihood alone, nearly a half


@pytest.mark.parametrize("spread", [0, 0.25])
def test_the_spread_of_the_contrast_is_told_from_the_noise(spread):
    rng = np.random.default_rng(0)
    energies = rng.uniform(30, 90, 4000)
    correlations = rng.normal(1, spread, 4000) * energies + np.sqrt(energies) * rng.standard_normal(4000)
    found = fit_contrast_spread(Marginals(np.full(4000, 20.0), None, correlations, energies, None))
    assert found == pytest.approx(spread, abs=0.03)
