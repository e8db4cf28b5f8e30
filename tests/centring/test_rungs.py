"""The search for the size, on the scores that such particles were measured to give. The true size is 1."""

from types import SimpleNamespace

import numpy as np
import pytest

from relion_racer.centring.learning.rungs import Rung, likeliest_size_angst, search_sizes, settled
from relion_racer.checks import Checks

# For each size: the mean LLR, the returns, the overlaps and the extent.
PACKED_SHELLS = {
    0.3: (34, 0.1, 0, 1.15), 0.55: (19, 0.2, 0, 1.15), 0.7: (17, 0.42, 0, 1.15), 0.85: (19, 1, 0, 1.15),
    1.05: (37, 0.99, 0, 0.92), 1.35: (44, 0.41, 0.2, 1.15), 1.7: (48, 0.6, 0.5, 1.15), 4: (60, 0.4, 0.9, 1.15),
}  # fmt: skip
ARMS_OF_A_Y = {
    0.35: (10, 0.9, 0, 1.1), 0.47: (10.6, 0.97, 0, 0.83), 0.63: (10.8, 0.87, 0, 0.62), 0.85: (41, 1, 0, 1.15),
    1.15: (40, 0.99, 0, 0.88), 1.55: (45, 0.75, 0, 0.65), 2.1: (40, 0.5, 0.4, 0.53),
}  # fmt: skip
HALF_A_BARREL = {
    0.5: (8, 0.8, 0, 1.15), 0.64: (12, 0.9, 0, 1), 0.8: (17, 0.6, 0.6, 1.15), 1: (26, 0.9, 0, 1),
    1.25: (24, 0.75, 0, 0.85), 1.56: (21, 0.55, 0.5, 1),
}  # fmt: skip
A_FAINT_WALL = {
    0.3: (2, 0.6, 0, 1.15), 0.38: (3.5, 0.62, 0, 1.12), 0.47: (2.5, 0.69, 0, 1), 0.59: (2.2, 0.68, 0, 0.95),
    0.74: (2.3, 0.6, 0, 1.15), 0.92: (2.9, 0.88, 0, 1.13), 1.15: (2.8, 0.93, 0, 0.95), 1.44: (2, 0.72, 0, 0.82),
    1.8: (2.1, 0.59, 0.5, 1),
}  # fmt: skip


def rung(size, llr, returns, overlaps, extent):
    mixture, sample = SimpleNamespace(faintness=20 / llr), SimpleNamespace(on_peaks=0)
    em = SimpleNamespace(llr=np.full(9, llr), mixture=mixture, sample=sample)
    return Rung(size, em, Checks(returns, overlaps, 1), extent)


def learner(measured):
    return lambda size: rung(
        size, *(np.interp(size, list(measured), row) for row in np.transpose([*measured.values()]))
    )


@pytest.mark.parametrize(
    ("measured", "first"),
    [
        *((PACKED_SHELLS, first) for first in (0.3, 0.43, 0.7, 1, 1.3, 2, 3.5)),
        *((ARMS_OF_A_Y, first) for first in (0.4, 0.47, 0.55, 1.5)),
        (HALF_A_BARREL, 0.64),
        (A_FAINT_WALL, 0.47),
    ],
)
def test_the_size_is_found_beyond_lobes_and_holes_and_from_among_clusters(measured, first):
    assert likeliest_size_angst(
        search_sizes(lambda sizes: list(map(learner(measured), sizes)), first, (0.1, 10))
    ) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("returns", "widest_extent", "count"), [(0.99, 0.62, 4), (0.8, 0.62, 5), (0.99, 0.8, 5)])
def test_the_last_rung_is_spared_only_where_a_sure_particle_shows_no_more_on_a_wide_grid(returns, widest_extent, count):
    measured = {0.8: (30, returns, 0, 1.15), 1: (40, returns, 0, 0.97), 1.56: (25, 0.7, 0, widest_extent)}
    assert len(search_sizes(lambda sizes: list(map(learner(measured), sizes)), 1, (0.1, 10))) == count


def test_no_size_outside_the_limits_is_learned_and_an_impossible_one_is_not_chosen():
    rungs = search_sizes(lambda sizes: list(map(learner(PACKED_SHELLS), sizes)), 2.5, (1.7, 3))
    assert [x.size_angst for x in rungs] == pytest.approx([2, 2.5])
    assert likeliest_size_angst(rungs) == 0


def test_rounding_cannot_decide_between_two_sizes_that_score_alike():
    sizes = [likeliest_size_angst([rung(1, 1 + x, 0.5, 0, 1.15), rung(1.25, 1, 0.5, 0, 1.15)]) for x in (-1e-6, 1e-6)]
    assert sizes == pytest.approx([1.125] * 2, abs=1e-4)


def test_where_the_refined_model_is_impossible_no_lobe_takes_its_place():
    def refine(_, size):
        return rung(size, 20, 0.9, 0.6 * (size > 0.8), 1)

    found = settled(refine, search_sizes(lambda sizes: list(map(learner(HALF_A_BARREL), sizes)), 0.64, (0.1, 10)))
    assert found.size_angst == pytest.approx(1, abs=0.15)
    assert not found.checks.is_possible


def test_a_refined_model_to_which_fewer_picks_return_than_to_a_rough_one_must_beat_that_size():
    rungs = [rung(1, 14, 0.94, 0, 1.15), rung(1.25, 17, 0.71, 0, 1.15), rung(1.56, 19, 0.7, 0.2, 1.15)]
    assert settled(lambda _, size: rung(size, 15, 0.96 if size == 1 else 0.8, 0, 1.15), rungs).size_angst == 1


@pytest.mark.parametrize(("larger_llr", "expected"), [(6, 2), (3.3, 1.45)])
def test_of_two_sizes_that_score_alike_the_larger_is_taken_only_if_it_then_gains_clearly(larger_llr, expected):
    def refine(_, size):
        return rung(size, larger_llr if size == 2 else 3, 0.9, 0, 1.15)

    rungs = [rung(1, 3, 0.7, 0, 1.15), rung(2, 2.7, 0.7, 0, 1.15)]
    assert settled(refine, rungs).size_angst == pytest.approx(expected, abs=0.01)
