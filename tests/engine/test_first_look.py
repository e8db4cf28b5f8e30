"""The contrast, which every later step and the advice for Extract take on trust."""

from dataclasses import replace

import numpy as np
import pytest
from support.projects import blobs

from relion_racer.engine.first_look import contrast_of
from relion_racer.execution.team import Alone
from relion_racer.images.memory import ImagesInMemory
from relion_racer.images.micrograph import PickedMicrograph
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.specimens import barrel, lopsided, shell


@pytest.mark.parametrize("specimen", [shell, barrel, lopsided])
@pytest.mark.parametrize("grid", [{"packing": 1.0}, {"crowding": 0.5}])
def test_neither_a_hollow_nor_a_fringe_passes_for_the_protein(specimen, grid):
    """Good picks show both at their clearest. The pixel sizes move the particle's edge from one disc to the next."""
    conditions = Conditions(noise=0.6, pick_error=0.01, **grid)
    micrograph = simulate_micrograph(np.random.default_rng(0), specimen(), (512, 512), 4, conditions)
    for angpix in (3.3, 3.6, 4):
        dark = micrograph.picked(angpix)
        white = replace(dark, file=ImagesInMemory.of(-micrograph.pixels[None]))
        assert (contrast_of([dark], Alone()), contrast_of([white], Alone())) == (-1, 1)


def test_evenly_spaced_neighbours_do_not_pass_for_the_protein():
    """The ring that holds them is faint, but so steady that it is about as sure as the particle."""
    rng, sites = np.random.default_rng(0), 16 + 16 * np.indices((8, 8)).reshape(2, -1).T
    pixels = rng.normal(0, 0.02, (144, 144)) - blobs((144, 144), sites, 16 / 11)
    picks_px = sites + rng.uniform(-1.6, 1.6, sites.shape)
    assert contrast_of([PickedMicrograph(ImagesInMemory.of(pixels[None]), 8, picks_px, None)], Alone()) == -1
