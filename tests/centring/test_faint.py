"""EM on faint windows that were made from a known mixture: it must find that mixture again, and not a weaker one."""

from dataclasses import replace

import numpy as np
import pytest

from relion_racer.centring.grid.geometry import BAND_LIMIT, Geometry
from relion_racer.centring.grid.poses import VIEWS, poses
from relion_racer.centring.grid.projection import projector
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.em import EM, Iteration
from relion_racer.centring.learning.sample import Sample
from relion_racer.centring.learning.steps.known_volume import KnownVolume
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.noise.whitening import Whitening
from relion_racer.windows import Cut, Windows

GEOMETRY, COUNT, ENERGY, WIDTH_PX = Geometry(), 2048, 18.0, 2.2
IS_FINE = basis().frequencies > 0.24


@pytest.fixture(scope="module")
def fitted():
    """The spectrum is taken for a third too high below 0.2 cycles per pixel, as where it counts the particles."""
    rng, side_px, rings = np.random.default_rng(0), GEOMETRY.side_px, GEOMETRY.ring_frequencies
    references = Volume.random(projector(VIEWS, BAND_LIMIT), 1, rng).references * basis().blur(0.9)
    radii_px = np.hypot(*np.indices((32, 32)) - 16)  # a molecule has mass, and seldom reaches the mask's rim
    images = basis().render(references, 32)
    references = basis().analyse((images / images.std() + 1) * np.exp(-((radii_px / 8) ** 4)))
    references *= np.sqrt(ENERGY / (np.abs(references) ** 2).sum(axis=1).mean())
    posed = basis().render(rng.choice(poses(False).apply(references), COUNT), side_px)
    shifts_px = rng.normal(0, WIDTH_PX, (COUNT, 2)).round().clip(-5, 5).astype(int)
    pixels = [np.roll(*pair, (0, 1)) for pair in zip(posed, shifts_px, strict=True)] + rng.standard_normal(posed.shape)
    ctfs = np.ones((1, side_px, side_px // 2 + 1), np.float32)
    windows = Windows(np.float32(pixels), np.zeros((COUNT, 2)), ctfs, np.zeros(COUNT, int))
    whitening = Whitening(np.where(rings < 0.2, 4 / 3, 1), np.ones(len(rings)), 1)
    sample = Sample(Cut(windows, None, None, COUNT), np.arange(COUNT), whitening, GEOMETRY, map)
    references *= np.interp(basis().frequencies, rings, whitening.power**-0.5).astype(np.float32)
    volume = KnownVolume(np.array([references * ~IS_FINE, references * IS_FINE]), np.ones(2, np.float32))
    em = EM(sample, Mixture.even(references, PickPrior.broad(), 0.02), rng, volume)
    for _ in range(6):
        em = em.iterated(Iteration(COUNT))
    return em.maximised()


def test_the_noise_under_the_particle_is_found_for_each_frequency(fitted):
    frequencies, noise = basis().frequencies, fitted.mixture.noise
    assert noise[(frequencies > 0.05) & (frequencies < 0.13)].mean() == pytest.approx(0.75, abs=0.04)
    assert noise[frequencies > 0.27].mean() == pytest.approx(1, abs=0.04)


def test_the_references_keep_their_strength_even_where_the_coarse_search_is_blind(fitted):
    assert fitted.mixture.is_faint
    assert fitted.volume.gains[0] == pytest.approx(1, abs=0.1)
    assert fitted.volume.gains[1] > 0.6


def test_the_prior_keeps_the_width_of_the_picks_errors(fitted):
    variance_px2 = fitted.mixture.shift_prior.probabilities(GEOMETRY.shifts) @ np.abs(GEOMETRY.shifts) ** 2
    assert np.sqrt(variance_px2 / 2) == pytest.approx(WIDTH_PX, rel=0.08)


def test_centring_takes_a_low_noise_halfway_to_the_spectrum_and_keeps_a_high_one(fitted):
    mixture = replace(fitted.mixture, noise=np.float32([0.49, 1, 1.5]))
    np.testing.assert_allclose(mixture.for_centring().noise, [0.7, 1, 1.5], rtol=1e-6)
