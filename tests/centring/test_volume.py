"""The steps that the learned methods are built from, each against an independent formula."""

import numpy as np
import pytest

from relion_racer.centring.estimate.crowding import make_room
from relion_racer.centring.grid.geometry import BAND_LIMIT, PATCH_PX
from relion_racer.centring.grid.projection import projector
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.learning.extent import diameter_px, zoomed
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.search.tables import _rearrangement, _whole_pairs


def random_references(count):
    return np.random.default_rng(0).standard_normal((count, 2 * len(basis().orders)), np.float32).view(np.complex64)


def projections(places_px, views):
    """Of Gaussians at these places in the volume, drawn directly, and without their round part."""
    span = np.arange(PATCH_PX) - PATCH_PX // 2
    distances_px = np.abs((span + 1j * span[:, None])[..., None, None] - views.axes @ places_px.T)
    references = basis().analyse(np.exp(-(distances_px**2) / 4.5).sum(axis=-1).transpose(2, 0, 1))
    return references - np.where(basis().orders == 0, references.mean(axis=0), 0)


def test_rearranged_pixels_equal_references_rotated_in_full():
    mixture = Mixture.even(random_references(2), PickPrior.broad(), 0.1)
    in_full = (as_real(mixture.poses.apply(mixture.references)) @ basis().images).reshape(2, 96, -1)
    first_quarter = in_full[:, :12].reshape(2, -1)
    np.testing.assert_allclose(first_quarter[:, _rearrangement()[0]], in_full, atol=1e-4)


def test_back_projection_is_the_transpose_of_projection():
    views, references = projector(24, 0.28), random_references(24)
    volume = Volume.random(views, 1, np.random.default_rng(1))
    product = np.vdot(as_real(volume.references), as_real(references))
    assert product == pytest.approx(np.vdot(volume.coefficients, views.back_project(references)), rel=1e-3)


def test_a_volume_fitted_to_some_views_predicts_others():
    places_px, seen, unseen = (
        np.random.default_rng(0).uniform(-5, 5, (6, 3)),
        *(projector(n, BAND_LIMIT) for n in (48, 31)),
    )
    weights = np.full((48, len(basis().orders)), 1e4, np.float32)
    volume = Volume(seen, np.zeros(seen.valid.shape, np.float32)).fitted(
        weights * projections(places_px, seen), weights, 30
    )
    expected = projections(places_px, unseen)
    assert np.linalg.norm(volume.seen_by(unseen).references - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize("factor", [0.8, 1, 1.3])
def test_the_diameter_of_a_ball_follows_the_grid(factor):
    span = np.arange(PATCH_PX) - PATCH_PX // 2
    ball = np.sqrt(np.maximum(8**2 - span**2 - span[:, None] ** 2, 0))
    mixture = zoomed(Mixture.even(basis().analyse(ball[None]), PickPrior.broad(), 0.1), factor)
    assert diameter_px(mixture) * factor == pytest.approx(16, rel=0.2)


def test_rounding_does_not_choose_between_two_equal_components():
    assert [_whole_pairs(np.array([5.0, 3, 3, 1]), most) for most in (2, 3)] == [1, 3]


def test_crowded_centres_give_way_unless_they_are_certain_or_often_meet():
    pairs_px = (np.arange(0, 2000, 100)[:, None, None] + np.array([[0, 0], [0, 11.0]])).reshape(-1, 2)
    changes_px = make_room(pairs_px, np.full(40, 2.0), 24)
    assert changes_px[0, 1] < -0.2
    np.testing.assert_allclose(changes_px[::2], -changes_px[1::2])
    assert not make_room(pairs_px, np.full(40, 0.1), 24).any()
    assert not make_room(np.vstack([pairs_px, pairs_px[:9] + 1]), np.full(49, 2.0), 24).any()


def test_a_reference_of_sixfold_symmetry_has_twelve_lookalikes():
    """Six rotations, each also mirrored. One step of the rotations already decorrelates so high an order."""
    orders = basis().orders
    assert Mixture.even(random_references(5), PickPrior.broad(), 0.1).lookalikes == 1
    references = random_references(2).real * np.isin(orders, (6, 12, 18))
    assert Mixture.even(references, PickPrior.broad(), 0.1).lookalikes == 12
