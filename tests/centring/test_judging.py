"""The steps that judge a model or a match, each on numbers whose answer is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relion_racer.centring.estimate.estimator import Estimator
from relion_racer.centring.estimate.orientations import euler_angles_deg
from relion_racer.centring.estimate.specks import Specks
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.learning.calibration import real_share, way_back
from relion_racer.centring.learning.checks import crowding
from relion_racer.centring.learning.em import is_better
from relion_racer.centring.learning.steps.alignment import Aligned
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.model import PickPrior
from relion_racer.simulation.trial import standard_load

CPU = np.zeros(1, np.float32)
POINTS = np.arange(-16, 16) + 1j * np.arange(-16, 16)[:, None]


def em(llr, numbers=None):
    numbers = np.arange(len(llr)) if numbers is None else numbers
    return SimpleNamespace(llr=np.asarray(llr), rows=np.arange(len(llr)), sample=SimpleNamespace(numbers=numbers))


@pytest.mark.parametrize(("gain", "expected"), [(0.6, True), (0.25, False), (-0.6, False)])
def test_a_model_is_better_by_its_paired_gain_beyond_a_share(gain, expected):
    rng = np.random.default_rng(0)
    llr, order = rng.normal(10, 8, 500), rng.permutation(500)  # unpaired, a gain of 0.6 would be lost in the spread
    assert is_better(em((llr + rng.normal(gain, 0.5, 500))[order], order), em(llr), 0.03) == expected


def test_a_few_windows_of_frost_do_not_make_a_model_better():
    llr = np.random.default_rng(0).normal(10, 3, 500)
    assert not is_better(em(llr + 500 * (np.arange(500) < 15)), em(llr))


def test_two_models_pay_for_the_choice_between_them():
    parts = lambda gain: [em(np.full(100, 10 + gain), np.arange(100) + first) for first in (0, 100)]  # noqa: E731
    assert [is_better(parts(gain), em(np.full(200, 10.0)), 0.03) for gain in (0.9, 1.1)] == [False, True]  # log 2 + 0.3


def facing(mass_px):
    """Of 100 windows whose picks lie 4 px from their centres."""
    density = 100 * basis().analyse(np.exp(-(np.abs(POINTS - mass_px) ** 2) / 18)[None])
    return Sums(np.array([[100.0, 0]]), density, density, np.full(density.shape, 100, np.float32), np.array([400 + 0j]))


@pytest.mark.parametrize(("mass_px", "unlearned", "expected"), [(0, 1, 1), (1, 1, 0.73), (1, 0.5, 0.86), (3, 1, 0)])
def test_shifts_shrink_as_far_as_the_mass_lies_back_toward_the_picks(mass_px, unlearned, expected):
    assert way_back([facing(mass_px)]) == pytest.approx(mass_px / 4, rel=0.1, abs=0.01)
    assert real_share([facing(mass_px)] * 4, unlearned) == pytest.approx(expected, abs=0.03)


def test_picks_far_between_particles_do_not_hide_the_way_back():
    density = basis().analyse(np.exp(-(np.abs(POINTS - np.array([1, -3])[:, None, None]) ** 2) / 18))
    ones, picks_px = np.ones(density.shape, np.float32), np.array([3, 7 + 0j])
    aligned = Aligned(np.zeros(2, int), np.zeros(2, bool), np.ones(2), density, density, ones, picks_px)
    assert way_back([Sums.of(aligned.facing_their_picks(), 1)]) == pytest.approx(1 / 3, rel=0.1)


def test_folds_that_disagree_about_the_way_back_shrink_the_shifts_further():
    assert real_share([facing(x) for x in (0, 2, 0, 2)], 0.5) == pytest.approx(0.86 - 0.8 * 2 * 0.144, abs=0.04)


def test_a_ball_has_the_odds_of_its_own_energy_and_noise_has_none():
    model = standard_load().model
    ball = basis().analyse(0.15 * np.sqrt(np.maximum(36 - np.abs(POINTS - 2) ** 2, 0))[None])
    noise = basis().analyse(np.random.default_rng(0).standard_normal((50, 32, 32)))
    seen, weights = (
        as_real(np.vstack([ball, -ball, noise])),
        np.ones((52, model.geometry.side_px // 2), "f4"),
    )
    odds = Specks(model.whitening, model.mixture.noise, model.geometry, CPU).log_odds(seen, weights)
    assert odds[0] == pytest.approx((seen[0] ** 2).sum() / 2 - 6, rel=0.05)
    assert max(odds[1], np.median(odds[2:])) < 0


def test_of_two_particles_in_a_window_the_nearer_is_taken_though_the_other_is_stronger():
    (model, windows, _), geometry = standard_load(), Geometry(16.0)
    mixture = replace(model.mixture, shift_prior=PickPrior.disc(), contrast_spread=0.2)
    model = replace(model, geometry=geometry, whitening=model.whitening.on(geometry), mixture=mixture)
    near, far = basis().render(mixture.references[[3, 30]], side_px := geometry.side_px)
    pixels = np.random.default_rng(0).standard_normal((8, side_px, side_px), np.float32)
    pixels += np.roll(near, -6, 1) + 1.6 * np.roll(far, 15, 1)
    windows = windows.take(slice(8))._replace(pixels=pixels, ctfs=np.ones((1, side_px, side_px // 2 + 1), np.float32))
    np.testing.assert_allclose(np.median(Estimator(model, CPU)(windows).shifts_px, axis=0), [0, -6], atol=0.4)


@pytest.mark.parametrize(
    ("columns_px", "images", "expected"),
    [
        ([0, 24, 48, 72], [0] * 4, (0, 1)),
        ([0, 8, 48, 72], [0] * 4, (0.5, 1)),
        ([0, 8, 48, 72], [0, 1, 0, 0], (0, 1)),
        ([0, 1, 2, 72], [0] * 4, (0, 2.5)),
        ([np.nan] * 4, [np.nan] * 4, (0, 1)),
    ],
)
def test_overlaps_and_picks_each_are_counted_within_an_image(columns_px, images, expected):
    assert crowding(np.column_stack([images, np.zeros(4), columns_px])) == expected


def test_euler_angles_are_relions():
    """The first frame is the one that relion_project uses for these angles."""
    known = [[-0.567596, 0.809456, 0.150384, -0.339610, -0.396586, 0.852869]]
    np.testing.assert_allclose(euler_angles_deg(3 * np.array(known)), [[30, 60, 100]], atol=1e-3)
    frames = np.concatenate([Rotation.random(20, 0).as_matrix(), np.diag([1, -1, -1])[None], np.eye(3)[None]])
    found = Rotation.from_euler("ZYZ", euler_angles_deg(frames[:, :2].reshape(-1, 6)), degrees=True).inv()
    np.testing.assert_allclose(found.as_matrix(), frames, atol=1e-6)
