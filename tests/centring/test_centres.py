"""The centre of mass and the map, from views that are drawn directly."""

import numpy as np
import pytest

from relion_racer.centring.grid.geometry import BAND_LIMIT, Geometry
from relion_racer.centring.grid.projection import projector
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.centres import levelled_averages, mass_centres, volume_centre
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.learning.steps.priors import stands_out
from relion_racer.centring.maps.quality import fourier_shell_correlation
from relion_racer.centring.maps.reconstruction import VOXELS, reconstruct
from relion_racer.centring.survey.picker import share_on_peaks
from relion_racer.images.volumes import regridded
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.specimens import SHAPES

PLACES_PX = np.array([[5, 1, 0], [5, 0, 1], [4, 0, 0], [-3, 4, 1], [-2, -3, 3], [0, 1, -5]])
POINTS = VOXELS[0, ..., 0] + 1j * VOXELS[0, ..., 1]


def views():
    return projector(48, BAND_LIMIT)


def projections():
    return np.exp(-(np.abs(POINTS[..., None, None] - views().axes @ PLACES_PX.T) ** 2) / 5).sum(-1).transpose(2, 0, 1)


def folds_of(images):
    """Two alike, of fifty particles to a view, all picked on the densest lobe."""
    density, picks_px = 50 * basis().analyse(images), 50 * views().axes @ PLACES_PX[0]
    return 2 * [Sums(np.full((48, 2), 25.0), density, density, np.full(density.shape, 50.0), picks_px)]


def test_the_centre_is_that_of_the_mass_wherever_the_picks_lie():
    offsets_px, _ = volume_centre(folds_of(projections()), views().axes)
    assert np.abs(offsets_px - views().axes @ PLACES_PX.mean(axis=0)).mean() < 0.3  # the picks are 3 px off


def test_a_stray_view_keeps_its_own_centre():
    images = projections()
    images[9] = np.roll(images[9], 2, axis=1)
    offsets_px, expected_px = volume_centre(folds_of(images), views().axes)[0], views().axes @ PLACES_PX.mean(axis=0)
    assert abs(offsets_px[9] - expected_px[9] - 2) < 0.4


def test_a_preferred_view_keeps_even_a_small_offset_of_its_own():
    spectra = np.fft.fft2(images := projections())
    images[9] = np.fft.ifft2(spectra[9] * np.exp(-2j * np.pi * 0.6 * np.fft.fftfreq(len(POINTS)))).real
    (even, _), more = folds_of(images), np.where(np.arange(48) == 9, 40, 1)[:, None]
    preferred = even._replace(**{name: more * getattr(even, name) for name in Sums._fields[:4]})
    offsets_px, _ = volume_centre([preferred] * 2, views().axes)
    assert abs(offsets_px[9] - mass_centres(levelled_averages(preferred))[9]) < 0.02


def test_a_neighbour_that_the_views_have_learned_does_not_draw_the_centre():
    lobes_px = views().axes @ (PLACES_PX / 2).T
    molecule = np.exp(-(np.abs(POINTS - lobes_px[:, :, None, None]) ** 2) / 5).sum(axis=1)
    neighbour = 0.8 * np.exp(-(np.abs(POINTS - 9.5 * np.exp(1j * np.angle(views().axes[:, :1, None]))) ** 2) / 4)
    offsets_px, _ = volume_centre(folds_of(molecule + neighbour), views().axes)
    assert np.abs(offsets_px - lobes_px.mean(axis=1)).mean() < 0.3


def test_the_map_is_the_object_that_was_projected():
    expected = np.exp(-((VOXELS[..., None, :] - PLACES_PX) ** 2).sum(axis=-1) / 5).sum(axis=-1)
    found = reconstruct(np.float32(projections()), np.ones(48), views().axes)
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.99
    assert fourier_shell_correlation(found, expected)[:9].min() > 0.95
    assert fourier_shell_correlation(found, expected[::-1])[5:9].max() < 0.5


@pytest.mark.parametrize(("step", "side_px"), [(0.4, 70), (1.5, 21)])
def test_a_regridded_map_keeps_its_place_and_its_size(step, side_px):
    density = np.exp(-((VOXELS - [4, 0, -2]) ** 2).sum(axis=-1) / 18)
    z, y, x = (np.indices((side_px,) * 3) - side_px // 2) * step
    expected = np.exp(-((x - 4) ** 2 + y**2 + (z + 2) ** 2) / 18)
    np.testing.assert_allclose(regridded(density, step, side_px), expected, atol=0.03)


@pytest.mark.parametrize(
    ("picker", "low", "high"), [({}, 0, 0.2), ({"pick_error": 0}, 0, 0.3), ({"blob": 0.6}, 0.8, 1)]
)
def test_a_blob_picker_is_told_from_one_that_is_merely_good(picker, low, high):
    conditions = Conditions(uneven_ice=1, **picker)
    picked = simulate_micrograph(np.random.default_rng(0), SHAPES["lopsided"](), (1100, 1100), 5, conditions).picked(5)
    windows = picked.load(7.5).windows(np.arange(len(picked)), Geometry().side_px)
    assert low <= share_on_peaks(windows, Geometry()) <= high
    a_pixel_off = picked.load(7.5).windows(np.arange(len(picked)), Geometry().side_px, np.array([1.0, 0]))
    assert low - 0.2 <= share_on_peaks(a_pixel_off, Geometry()) <= high


def test_a_gain_must_stand_out_from_chance_and_not_come_from_a_few_windows():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(1000)
    assert stands_out(0.2 + noise)
    assert not stands_out(0.02 + noise - noise.mean())
    assert not stands_out(np.where(np.arange(1000) < 30, 200, noise - 0.5))
