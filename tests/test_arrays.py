"""The array helpers, each against the plain NumPy that it stands in for."""

import numpy as np
import pytest

from relion_racer import arrays, rowwise


@pytest.mark.parametrize("count", [1, 7, 500])
def test_highest_gives_the_top_scores_in_order_of_index(count):
    scores = np.random.default_rng(0).permutation(900).reshape(3, 300).astype(np.float32) - 800
    np.testing.assert_array_equal(rowwise.highest(scores, count), np.sort(np.argsort(-scores)[:, :count]))


def test_relative_odds_are_within_four_percent_of_the_exponential():
    logs = np.random.default_rng(0).uniform(100, 130, (4, 1000)).astype(np.float32)
    peaks = rowwise.to_relative_odds(odds := logs.copy())
    np.testing.assert_array_equal(peaks, logs.max(axis=1))
    np.testing.assert_allclose(odds, np.exp2(logs - peaks[:, None]), rtol=0.042)


def test_rows_times_matrices_over_several_pieces():
    rng = np.random.default_rng(0)
    table, matrices = rng.random((50, 2, 900), np.float32), rng.random((70, 900, 3), np.float32)
    rows = rng.integers(50, size=(70, 5))
    assert len(rowwise.pieces(rows, 5 * 2 * 900)) > 2
    expected = table[rows].reshape(70, 10, 900) @ matrices
    np.testing.assert_allclose(rowwise.rows_times(table, rows, matrices), expected, rtol=1e-5)


def test_squares_are_slices():
    images = np.arange(2 * 6 * 7).reshape(2, 6, 7)
    squares = arrays.squares(images, 3)
    assert squares.shape == (2, 4, 5, 3, 3)
    for n, y, x in np.ndindex(2, 4, 5):
        np.testing.assert_array_equal(squares[n, y, x], images[n, y : y + 3, x : x + 3])


def test_gather_each_takes_from_its_own_row():
    values, indices = np.arange(24).reshape(2, 4, 3), np.array([[3, 0], [1, 1]])
    np.testing.assert_array_equal(rowwise.gather_each(values, indices), [values[0, [3, 0]], values[1, [1, 1]]])


def test_the_transforms_are_numpys():
    images = np.random.default_rng(0).standard_normal((2, 6, 9))
    np.testing.assert_allclose(arrays.rfft2(images), np.fft.rfft2(images))
    np.testing.assert_allclose(arrays.irfft2(np.fft.rfft2(images), (6, 9)), images)


@pytest.mark.parametrize(("given", "kept"), [("f8", "f4"), ("c16", "c8"), ("i8", "i8"), ("?", "?")])
def test_only_floating_point_numbers_lose_precision_beside_a_device(given, kept):
    assert arrays.beside(np.zeros(1), np.ones(3, given)).dtype == kept
