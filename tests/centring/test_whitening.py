"""Whitening, against noise of a known spectrum and against a plain FFT."""

import numpy as np
import pytest

from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.noise.filtering import centred_spectra
from relion_racer.centring.noise.whitening import Whitener, measure_whitening
from relion_racer.centring.survey.thickness import shows_no_frost
from relion_racer.windows import Windows

GEOMETRY = Geometry()
SIDE, FREQUENCIES = GEOMETRY.side_px, GEOMETRY.frequencies


def coloured(count, ctfs):
    noise = np.random.default_rng(0).standard_normal((count, SIDE, SIDE))
    pixels = 30 + 7 * np.fft.irfft2(np.fft.rfft2(noise) / (1 + 5 * FREQUENCIES))
    return Windows(np.float32(pixels), np.zeros((count, 2)), np.float32(ctfs), np.arange(count) % len(ctfs))


def test_coloured_noise_comes_out_white_with_unit_variance():
    windows = coloured(400, np.ones((1, *FREQUENCIES.shape)))
    pixels = Whitener(measure_whitening(windows, 1, GEOMETRY), GEOMETRY)(windows).pixels
    power = (np.abs(np.fft.rfft2(pixels)) ** 2).mean(axis=0) / (SIDE - 5) ** 2  # what the taper leaves
    assert pixels[:, 7:-7, 7:-7].var() == pytest.approx(np.pi / 4, abs=0.06)  # of the spectrum lies on rings
    for low in (0.04, 0.15, 0.3):
        assert power[(low < FREQUENCIES) & (low + 0.1 > FREQUENCIES)].mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("contrast", [1, -1])
def test_a_window_is_weighted_by_its_signed_ctf_and_a_reference_by_the_square(contrast):
    """Then <x, r> - w |r|² / 2 is the log-likelihood ratio of a particle seen through that CTF."""
    plain, factors = coloured(200, np.ones((1, *FREQUENCIES.shape))), np.array([0.9, -0.3])
    windows = coloured(200, factors[:, None, None] * np.ones(FREQUENCIES.shape))
    expected = Whitener(measure_whitening(plain, 1, GEOMETRY), GEOMETRY)(plain).pixels[:2]
    found = Whitener(measure_whitening(windows, contrast, GEOMETRY), GEOMETRY)(windows)
    relative = factors / np.sqrt(np.mean(factors**2))
    np.testing.assert_allclose(found.pixels[:2], contrast * relative[:, None, None] * expected, atol=0.02)
    assert np.median(found.ctf2_weights[:2], axis=1) == pytest.approx(relative**2, rel=0.01)


def test_the_pick_is_moved_onto_the_centre_pixel():
    rows, columns = np.indices((SIDE, SIDE)) - SIDE // 2
    blob = np.exp(-((rows - 0.4) ** 2 + (columns + 0.25) ** 2) / 8)
    spectra, _ = centred_spectra(Windows(np.float32([blob]), np.array([[0.4, -0.25]]), None, None))
    np.testing.assert_allclose(np.fft.irfft2(spectra[0]), np.exp(-(rows**2 + columns**2) / 8), atol=1e-3)


def with_frost(windows, rows, radius_px, height):
    distances_px = np.hypot(*np.indices((SIDE, SIDE)) - 12)
    windows.pixels[rows] += height * np.sqrt(np.maximum(1 - (distances_px / radius_px) ** 2, 0))
    return windows


@pytest.mark.parametrize(("radius_px", "height"), [(10, 10), (2.5, 25)])
def test_windows_with_a_ball_or_a_speck_of_frost_are_found_even_if_they_are_half(radius_px, height):
    windows = with_frost(coloured(400, np.ones((1, *FREQUENCIES.shape))), slice(200), radius_px, height)
    assert shows_no_frost(
        windows, np.arange(400), GEOMETRY
    ).all()  # the thin ones are empty, so the others are particles
    distances_px = np.hypot(*np.indices(windows.pixels.shape[1:]) - GEOMETRY.side_px // 2)
    windows.pixels[:] += 0.6 * (distances_px < 8)
    is_clean = shows_no_frost(windows, np.arange(400), GEOMETRY)
    assert is_clean[:200].mean() < 0.05
    assert is_clean[200:].mean() > 0.95


@pytest.mark.parametrize("share", [0, 0.3, 0.6])
def test_the_share_of_the_noise_that_follows_the_ctf_is_measured_and_levelled(share):
    ctfs = np.sin(0.1 + np.linspace(20, 60, 8)[:, None, None] * FREQUENCIES**2)
    windows = coloured(800, ctfs)
    gains = np.sqrt(1 - share + share * ctfs**2 / (ctfs**2).mean(axis=0))
    windows.pixels[:] = np.fft.irfft2(np.fft.rfft2(windows.pixels) * gains[windows.ctf_numbers])
    noise = measure_whitening(windows, 1, GEOMETRY)
    assert noise.structural_share == pytest.approx(share, abs=0.1)
    # Weighted by the inverse of its own noise, a window has the variance by which its references are scaled.
    whitened = Whitener(noise, GEOMETRY)(windows)
    powers = (np.abs(np.fft.rfft2(whitened.pixels)) ** 2).reshape(800, -1) @ GEOMETRY.ring_average / SIDE**2
    for first in (0, 7):
        expected = whitened.ctf2_weights[first, 4:-2]
        np.testing.assert_allclose(powers[first::8, 4:-2].mean(axis=0), expected, rtol=0.2, atol=0.1)
