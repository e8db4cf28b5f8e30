"""What lies at an image's edge is not taken for the specimen."""

import numpy as np
import pytest
from scipy import ndimage

from relion_racer.images.loaded import cut_windows
from relion_racer.images.unseen import streaks
from relion_racer.windows import Cut, Windows


@pytest.mark.parametrize("smoothing_px", [0, 1.5])
@pytest.mark.parametrize("margins", [((0, 0), (0, 0)), ((14, 0), (0, 0)), ((0, 30), (12, 0)), ((0, 0), (0, 60))])
def test_margins_that_repeat_a_line_are_unseen(margins, smoothing_px):
    noise = np.random.default_rng(0).normal(size=(90, 100))
    is_padding = np.pad(np.zeros(noise.shape, bool), margins, constant_values=True)
    found = streaks(ndimage.gaussian_filter(np.pad(noise, margins, "edge"), smoothing_px))
    assert found[is_padding].all()
    assert not found[~ndimage.maximum_filter(is_padding, 11)].any()


def test_a_silhouette_without_noise_is_no_streak():
    rows, columns = np.indices((48, 48)) - 24
    for distances in (np.hypot(rows, columns), np.maximum(abs(rows), abs(columns))):
        assert not streaks(np.float32(distances < 20)).any()


@pytest.mark.parametrize(("rows_px", "usable"), [([5, 11, 12, 40, 60], [2, 3, 4]), ([3, 5, 11, 40], [0, 1, 2, 3])])
def test_particles_that_an_edge_cuts_are_not_learned_from_unless_most_are(rows_px, usable):
    image, picks_px = np.random.default_rng(0).normal(size=(1, 99, 99)), np.array([(row, 50) for row in rows_px])
    pixels = cut_windows(image, 0 * picks_px[:, 0], picks_px, 48)
    cut = Cut(Windows(pixels, None, None, None), np.full((len(pixels), 3), np.nan), None, 0)
    assert cut.usable(12, 1).tolist() == usable
