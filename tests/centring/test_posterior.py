"""The E-step, against sums over every reference, pose and shift of images drawn without the steerable basis."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

from relion_racer.centring.estimate.frost import FrostFilter
from relion_racer.centring.estimate.median import geometric_median
from relion_racer.centring.estimate.residuals import Residuals
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.grid.poses import ROTATIONS
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.steps.alignment import DRAWS, align
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.posterior import CHANCES, NARROW, WIDE, Breadth
from relion_racer.centring.search.search import Search

GEOMETRY, CPU = Geometry(3.0), np.zeros(1, np.float32)
LOBES_PX = np.array([[0, 5, -3 + 4j, 2 - 5j], [1j, -5, 4 + 3j, -1j]])
EVERYTHING = Breadth(99, 99, 999, 1)
PRIOR = PickPrior(0.6 - 0.3j, np.eye(9)[4] / 2 + 1 / 18)


def drawn(reference, pose=0, shift_px=0j, height=1.0):
    """Mirror, rotate, then shift."""
    lobes_px = LOBES_PX[reference].conj() if pose >= ROTATIONS else LOBES_PX[reference]
    lobes_px = lobes_px * np.exp(2j * np.pi * pose / ROTATIONS) + shift_px
    span = np.arange(GEOMETRY.side_px) - GEOMETRY.side_px // 2
    return height * np.exp(-(np.abs((span + 1j * span[:, None])[..., None] - lobes_px) ** 2) / 6).sum(axis=-1)


def mixture_of(height):
    references = basis().analyse(np.array([drawn(k, height=height) for k in range(2)]))
    return replace(Mixture.even(references, PRIOR, 0.2), reference_priors=np.array([[0.4, 0.1], [0.05, 0.25]]))


def whitened(pixels, ctf2_weight=1.0):
    weights = np.full((len(pixels), GEOMETRY.side_px // 2), ctf2_weight, np.float32)
    return Whitened(np.float32(pixels), weights, np.zeros((len(pixels), GEOMETRY.side_px**2 // 4), np.float32))


def noisy(height, count=6):
    rng = np.random.default_rng(0)
    signals = [drawn(n % 2, 17 * n, rng.choice(GEOMETRY.shifts), height) for n in range(count)]
    return signals + rng.standard_normal(np.shape(signals))


def brute_force(pixels, mixture, height, ctf2_weight=1.0):
    """(n, references * poses, shifts) log odds against ice."""
    posed = np.array([drawn(k, pose, height=height) for k in range(2) for pose in range(2 * ROTATIONS)])
    moved = np.array([np.roll(posed, (int(s.imag), int(s.real)), (1, 2)) for s in GEOMETRY.shifts])
    llr = np.einsum("nyx,shyx->nhs", pixels, moved) - ctf2_weight * (posed**2).sum(axis=(1, 2))[:, None] / 2
    priors = np.outer(
        mixture.reference_priors.repeat(ROTATIONS) / ROTATIONS, mixture.shift_prior.probabilities(GEOMETRY.shifts)
    )
    return llr + np.log(priors / mixture.ice_prior)


@pytest.mark.parametrize("ctf2_weight", [1.0, 0.6])
def test_the_posterior_equals_brute_force(ctf2_weight):
    pixels, mixture = noisy(0.6), mixture_of(0.6)
    logs = brute_force(pixels, mixture, 0.6, ctf2_weight)
    totals = special.logsumexp(logs, axis=(1, 2))
    found = Search(mixture, GEOMETRY, CPU).posterior(whitened(pixels, ctf2_weight), EVERYTHING)
    np.testing.assert_allclose(found.log_odds, totals, atol=0.05)
    np.testing.assert_allclose(found.weights, np.exp(logs - totals[:, None, None]), rtol=0.1, atol=1e-5)


@pytest.mark.parametrize(("height", "breadth"), [(0.3, WIDE), (0.6, WIDE), (1.5, NARROW)])
def test_the_pruned_search_keeps_the_odds_and_the_mean_shift(height, breadth):
    pixels, mixture = noisy(height), mixture_of(height)
    logs = brute_force(pixels, mixture, height)
    found = Search(mixture, GEOMETRY, CPU).posterior(whitened(pixels), breadth)
    mean_px = (found.weights.sum(axis=1) * GEOMETRY.shifts[found.cells]).sum(axis=1) + found.rest @ GEOMETRY.shifts
    np.testing.assert_allclose(found.log_odds, special.logsumexp(logs, axis=(1, 2)), atol=0.4)
    np.testing.assert_allclose(mean_px, special.softmax(logs, axis=(1, 2)).sum(axis=1) @ GEOMETRY.shifts, atol=0.2)


@pytest.mark.parametrize("shift_px", [1.3 - 0.2j, -0.35 + 2.1j])
def test_the_step_within_a_pixel_finds_a_strong_particle(shift_px):
    search = Search(mixture_of(8), GEOMETRY, CPU, subpixel=True)
    found = search.posterior(whitened([drawn(1, 60, shift_px, 8)]), NARROW)
    places_px = GEOMETRY.shifts[found.cells][:, None] + found.steps_px
    nearest = np.abs(GEOMETRY.shifts[found.cells[0]] - shift_px).argmin()
    assert abs(places_px[0, found.hypotheses[0] == 2 * ROTATIONS + 60, nearest] - shift_px) < 0.12  # from 0.36
    fisher = 8**2 * (((drawn(1, 0, 0.01) - drawn(1)) ** 2).sum() + ((drawn(1, 0, 0.01j) - drawn(1)) ** 2).sum()) / 2e-4
    assert found.widths_px2[0, found.weights.sum(axis=2).argmax()] == pytest.approx(2 / (12 + fisher), rel=0.1)


def test_the_contrast_is_integrated_over_its_prior():
    pixels, contrasts = noisy(0.9, 2), np.linspace(-0.2, 2.2, 25)
    mixture, weights = replace(mixture_of(0.6), contrast_spread=0.3), special.softmax(-((contrasts - 1) ** 2) / 0.18)
    logs = [special.logsumexp(brute_force(pixels, mixture, 0.6 * contrast), axis=(1, 2)) for contrast in contrasts]
    found = Search(mixture, GEOMETRY, CPU).posterior(whitened(pixels), EVERYTHING)
    np.testing.assert_allclose(found.log_odds, special.logsumexp(logs, axis=0, b=weights[:, None]), atol=0.05)


def test_an_empty_window_at_the_edge_is_no_evidence_for_a_particle():
    """The contrast is integrated over the visible part of a reference alone."""
    mixture, side_px = replace(mixture_of(3), contrast_spread=0.3), GEOMETRY.side_px
    is_hidden = np.indices((side_px, side_px))[1] > side_px // 2 + 1
    windows = whitened([0 * drawn(0)])._replace(hidden=np.float32([is_hidden[::2, ::2].ravel()]))
    found = Search(mixture, GEOMETRY, CPU).posterior(windows, EVERYTHING)
    assert found.log_odds[0] < np.log(0.8 / 0.2)


def test_a_match_is_taken_away_at_its_own_contrast():
    mixture, noise = replace(mixture_of(5), contrast_spread=0.3), noisy(0, 1)
    windows, residuals = whitened(noise + drawn(1, 60, 2 - 1j, 6.5)), Residuals(mixture, GEOMETRY, CPU)
    right, wrong = (np.array([[2 * ROTATIONS + 60, np.argmin(abs(GEOMETRY.shifts - s))]]) for s in (2 - 1j, -1))
    assert np.abs(residuals(windows, right).pixels - noise).max() < 0.3
    assert residuals.misfits(windows, right)[1] == pytest.approx(1, abs=0.3)
    assert residuals.misfits(windows, wrong)[1] > 5


def test_frost_is_weighted_down_where_it_lies_and_nowhere_else():
    side_px = GEOMETRY.side_px
    noise = np.fft.irfft2(np.fft.rfft2(noisy(0, 20)) * (GEOMETRY.frequencies < 0.5))  # as the whitening leaves it
    distances_px = np.hypot(*np.indices((side_px, side_px)) - 14)
    found = FrostFilter(mixture_of(1), GEOMETRY, CPU)(whitened(noise + 6 * np.exp(-(distances_px**2) / 18)))
    hidden = found.hidden.mean(axis=0).reshape(side_px // 2, -1)
    assert abs(found.pixels[:, distances_px < 3].mean()) < 0.5  # from 4.7
    assert hidden[7, 7] > 0.9 > 0.2 > hidden[15, 15]
    assert np.std((found.pixels - noise)[:, distances_px > 18]) < 0.2


def aligned_to(pixels, mixture, breadth):
    windows, chances = whitened(pixels), np.random.default_rng(1).random((len(pixels), DRAWS, CHANCES), np.float32)
    posterior = Search(mixture, GEOMETRY, CPU).posterior(windows, breadth, chances)
    return align(windows, None, posterior, GEOMETRY, mixture)[0]


@pytest.mark.parametrize("breadth", [EVERYTHING, NARROW])
def test_draws_come_as_often_as_the_posterior_has_them(breadth):
    pixels, mixture = noisy(0.4, 1), mixture_of(0.4)
    posterior = special.softmax(brute_force(pixels, mixture, 0.4)[0])
    aligned = aligned_to(pixels.repeat(600, axis=0), mixture, breadth)
    shares = np.bincount(2 * aligned.classes + aligned.mirrored, minlength=4) / len(aligned.classes)
    np.testing.assert_allclose(shares, posterior.reshape(4, -1).sum(axis=1), atol=0.05)
    distance_px = posterior.sum(axis=0) @ np.abs(GEOMETRY.shifts - PRIOR.mean_px)
    assert np.abs(aligned.picks_px).mean() == pytest.approx(distance_px, abs=0.2)


@pytest.mark.parametrize("pose", [7, 70])
def test_an_aligned_window_is_its_reference(pose):
    mixture = mixture_of(5)
    aligned = aligned_to([drawn(0, pose, 2 - 1j, 5)], mixture, NARROW)
    assert np.linalg.norm(aligned.white[0] - mixture.references[0]) < 0.02 * np.linalg.norm(mixture.references[0])


def test_the_geometric_median_has_the_least_mean_distance():
    rng = np.random.default_rng(0)
    points_px, masses = rng.normal(0, 2, (9, 2)) @ [1, 1j], rng.dirichlet(np.full(9, 3))
    points_px[0] = 25  # it drags the mean, and not the median
    cloud_px = points_px[:, None] + rng.normal(0, 0.5**0.5, (9, 4000, 2)) @ [1, 1j]
    best = optimize.minimize(lambda x: masses @ np.abs(cloud_px - complex(*x)).mean(axis=1), [0, 0])
    median_px, distances_px = geometric_median(points_px[None], masses[None], np.ones((1, 9)))
    found, of_the_mean = (masses @ np.abs(cloud_px - x).mean(axis=1) for x in (median_px[0], masses @ points_px))
    assert found < 1.02 * best.fun < 0.9 * of_the_mean
    assert masses @ distances_px[0] == pytest.approx(best.fun, rel=0.03)
