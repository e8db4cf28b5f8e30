"""The sCM core against the paper: its algorithm, its example and its four claims."""

import csv

import mrcfile
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support.projects import blobs

from relion_racer import centre_image, scm_landscape
from relion_racer.centring.paper.rings import cone_kernel, prolate_functions

seeds = st.integers(0, 2**32 - 1)


def algorithm_1(image, radius):
    """The paper's loops, word for word."""
    sums = {}
    for row in range(radius, image.shape[0] - radius):
        for column in range(radius, image.shape[1] - radius):
            rings = np.zeros(radius + 1)
            for (y, x), value in np.ndenumerate(image):
                if (ring := int(np.ceil(np.sqrt((y - row) ** 2 + (x - column) ** 2)))) <= radius:
                    rings[ring] += value
            sums[row, column] = np.cumsum(rings)
    most = max(u[-1] for u in sums.values())
    return np.reshape([(most - u).sum() / most for u in sums.values()], np.subtract(image.shape, 2 * radius))


@pytest.mark.parametrize(("shape", "radius"), [((17, 17), 4), ((18, 23), 5), ((7, 8), 1)])
def test_the_landscape_equals_algorithm_1(shape, radius):
    images = np.random.default_rng(0).random((2, *shape))
    images[:, 0, 0] = 0
    landscapes = scm_landscape(images, radius)
    assert landscapes.dtype == np.float32
    np.testing.assert_allclose(landscapes, [algorithm_1(image, radius) for image in images], atol=1e-5)


def test_the_authors_example(reference):
    images = mrcfile.read(reference / "data/authors_example/projections.mrcs")
    with open(reference / "data/authors_example/centres.csv") as file:
        expected = np.array([[float(row["scm_row"]), float(row["scm_col"])] for row in csv.DictReader(file)])
    np.testing.assert_array_equal([centre_image(image, 45, subpixel=False) for image in images], expected)
    prolate = np.array([centre_image(image, 45, rings="prolate") for image in images])
    assert np.hypot(*(prolate - expected).T).max() < 3


def test_prolate_functions_solve_their_integral_equation():
    nodes, weights = np.polynomial.legendre.leggauss(200)
    radii, weights = (nodes + 1) / 2, weights * (nodes + 1) / 4
    functions = prolate_functions(8 * np.pi, 8, radii)
    np.testing.assert_allclose(2 * np.pi * functions * weights @ functions.T, np.eye(8), atol=1e-9)
    transformed = functions * weights @ special.j0(8 * np.pi * np.outer(radii, radii))
    eigenvalues = 2 * np.pi * (transformed * functions) @ weights
    assert np.abs(eigenvalues).min() > 0.01
    np.testing.assert_allclose(transformed, eigenvalues[:, None] * functions, atol=1e-9)


def test_the_prolate_kernel_is_close_to_the_cone_but_another_kernel():
    prolate, exact = (cone_kernel(45, rings).ravel() for rings in ("prolate", "exact"))
    assert 0.98 < np.corrcoef(prolate, exact)[0, 1] < 0.9999


def clean_object(seed):
    """Lumps that fade outward within 5 px of one point, as the paper's proofs assume, in a 61 px image."""
    rng = np.random.default_rng(seed)
    middle = 30 + rng.uniform(-4, 4, 2)
    inside = np.hypot(*(np.indices((61, 61)) - middle[::-1, None, None])) <= 5
    return blobs((61, 61), middle + rng.uniform(-1.5, 1.5, (3, 2)), rng.uniform(1.5, 3)).astype(float) * inside


def transport_costs(image):
    """For each pixel, the work of carrying all the mass there under the distance ceil|x - y|."""
    sources = np.argwhere(image)
    distances = np.ceil(np.linalg.norm(np.indices(image.shape).reshape(2, -1).T[:, None] - sources, axis=2))
    return (distances @ image[image > 0]).reshape(image.shape) / image.sum()


def scm_pixel(image, radius):
    return tuple(centre_image(image, radius, subpixel=False).astype(int) + 30)


@given(seeds, st.integers(10, 20))
def test_claim_1_it_is_the_geometric_median_whatever_the_radius(seed, radius):
    costs = transport_costs(image := clean_object(seed))
    assert costs[scm_pixel(image, radius)] == pytest.approx(costs.min(), abs=1e-4)


@given(seeds, st.floats(-1e4, 1e4))
def test_claim_2_a_constant_does_not_move_it(seed, constant):
    image = clean_object(seed)
    assert scm_pixel(image + constant, 10) == scm_pixel(image, 10)
    image += 0.5
    image[0, 0] = 0  # so that the constant is not simply taken off again
    assert scm_pixel(image, 10) == scm_pixel(clean_object(seed), 10)


@given(seeds, st.floats(0, 2 * np.pi))
def test_claim_3_a_partial_neighbour_does_not_move_it(seed, angle):
    """The neighbour is half of the same object, so no disc holds more mass, and none is denser."""
    image = clean_object(seed)
    median = scm_pixel(image, 10)
    neighbour = np.roll(image, (round(20 * np.sin(angle)), round(20 * np.cos(angle))), (0, 1))
    neighbour[np.cumsum(neighbour).reshape(61, 61) > neighbour.sum() / 2] = 0
    assert scm_pixel(image + neighbour, 10) == median


@given(seeds)
def test_claim_4_it_minimises_the_earth_movers_distance_to_a_point(seed):
    costs = transport_costs(image := clean_object(seed))
    assert scm_landscape(image, 12).min() == pytest.approx(costs.min(), abs=1e-3)


@pytest.mark.parametrize("shape", [(64, 64), (65, 70)])
def test_sub_pixel_precision(shape):
    shift = np.array([3.3, -5.6])
    image = blobs(shape, (np.array(shape) // 2 + shift)[None, ::-1], 3.0)
    np.testing.assert_allclose(centre_image(image, 14), shift, atol=0.05)


@pytest.mark.parametrize("shape", [(32, 32), (33, 35)])
def test_an_empty_image_stays_put(shape):
    assert centre_image(np.full(shape, 7.0), 6).tolist() == [0, 0]
