"""The simulator's truth is true, and each condition does what it names."""

import mrcfile
import numpy as np
import pytest
from scipy import ndimage

from relion_racer import RacerError
from relion_racer.simulation.micrographs import Conditions, _views, simulate_micrograph
from relion_racer.simulation.specimens import SHAPES, from_map


def simulated(specimen, shape=(400, 440), **conditions):
    return simulate_micrograph(np.random.default_rng(0), specimen, shape, 5.0, Conditions(**conditions))


def assert_centred(specimen):
    side_px = int(2.2 * specimen.diameter_angst / 5)
    one = simulated(specimen, (side_px, side_px), noise=0)  # the CTF is even, so it keeps the centre of mass
    np.testing.assert_allclose([ndimage.center_of_mass(-one.pixels)], one.centres_px, atol=0.15)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_true_centre_is_the_centre_of_mass(shape):
    assert_centred(SHAPES[shape]())


def test_a_map_in_any_units_and_off_centre_gives_its_specimen_back():
    made = SHAPES["Y"]()
    mrcfile.write("map.mrc", 1e-7 * np.roll(made.density(72, 3.0), 4, axis=2), voxel_size=3.0)
    read = from_map("map.mrc")
    assert read.diameter_angst == pytest.approx(made.diameter_angst, rel=0.1)
    assert np.corrcoef(read.density(40, 5.0).ravel(), made.density(40, 5.0).ravel())[0, 1] > 0.9
    assert_centred(read)


def test_an_image_is_no_map():
    mrcfile.write("map.mrc", np.ones((9, 9), np.float32), voxel_size=3.0)
    with pytest.raises(RacerError, match="no 3D map"):
        from_map("map.mrc")


def test_a_blob_picker_settles_on_the_wall_of_a_shell():
    one = simulated(SHAPES["shell"](), blob=0.35, pick_error=0.12, noise=0.3)
    assert 35 < 5 * np.median(np.hypot(*(one.picks_px - one.centres_px).T)) < 65


def test_a_bias_in_the_molecules_frame_averages_away_on_the_micrograph():
    one = simulated(SHAPES["Y"](), (1200, 1200), pick_error=0, pick_bias=0.3)
    errors_angst = 5 * (one.picks_px - one.centres_px)
    assert np.hypot(*errors_angst.T).mean() == pytest.approx(np.pi / 4 * 0.3 * 170, rel=0.05)
    assert np.abs(errors_angst.mean(axis=0)).max() < 4


def test_frost_and_junk_are_picked_and_have_no_centre():
    clean, dirty = (simulated(SHAPES["lopsided"](), frost=share, junk=share) for share in (0, 0.5))
    count, half = len(clean.picks_px), round(len(clean.picks_px) / 2)
    assert np.isnan(dirty.centres_px[:, 0]).tolist() == [False] * count + [True] * 2 * half
    assert dirty.pixels.sum() < 2 * clean.pixels.sum() < 0


def test_fading_takes_half_its_share_on_average():
    full, faded = (simulated(SHAPES["Y"](), (900, 900), noise=0, fading=x).pixels.sum() for x in (0, 0.8))
    assert faded / full == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("preferred", [0, 0.6])
def test_views_are_even_but_for_the_preferred_share(preferred):
    views = _views(np.random.default_rng(0), 4000, preferred)
    heights = np.abs(np.cross(views[..., 0], views[..., 1])[:, 2])
    assert (heights > 0.9).mean() == pytest.approx(preferred + (1 - preferred) * 0.1, abs=0.03)
