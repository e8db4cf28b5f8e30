"""Simulated micrographs of a made-up molecule, for the demo."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.images.ctf import CTF_DTYPE, evaluate_ctf
from relion_racer.images.memory import ImagesInMemory
from relion_racer.images.picked import PickedImage

DIAMETER_ANGST = 180.0
_DOMAIN_WIDTH_ANGST = 9.0
_DOMAINS = 60


class Micrograph(NamedTuple):
    """A simulated micrograph, with protein dark."""

    pixels: HostArray
    ctf: HostArray
    """(1,) of `CTF_DTYPE`."""
    centres_px: HostArray
    """(n, 2): the true centres of mass."""
    picks_px: HostArray
    """(n, 2) whole pixels, as far off as a usual picker's."""

    def picked(self, angpix: float) -> PickedImage:
        """As a unit of work, without a file."""
        file, ctf = ImagesInMemory.of(self.pixels[None]), self.ctf.repeat(len(self.picks_px))
        return PickedImage(file, angpix, self.picks_px, None, ctf)


def _molecule() -> HostArray:
    """(domains, 3) places in Å: three unequal lobes, about their centre of mass."""
    rng = np.random.default_rng(0)
    lobes = np.array([[0, 0, 0], [0, 0, 0], [2.2, 0.4, 0], [-0.6, 2, 0.8]])
    places = lobes[np.arange(_DOMAINS) % len(lobes)] + rng.uniform(-1, 1, (_DOMAINS, 3))
    places -= places.mean(axis=0)
    scaled: HostArray = places * (DIAMETER_ANGST / 2 - _DOMAIN_WIDTH_ANGST) / np.linalg.norm(places, axis=1).max()
    return scaled


def _on_a_grid(rng: np.random.Generator, shape: tuple[int, int], diameter_px: float) -> HostArray:
    sites = np.meshgrid(*(np.arange(0.9 * diameter_px, side - 0.8 * diameter_px, 1.4 * diameter_px) for side in shape))
    centres_px: HostArray = np.stack(sites, axis=-1).reshape(-1, 2)
    return centres_px + rng.uniform(-0.2, 0.2, centres_px.shape) * diameter_px


def _scattered(rng: np.random.Generator, shape: tuple[int, int], diameter_px: float, crowding: float) -> HostArray:
    """Darts thrown at random, of which those stay that touch no earlier one."""
    count = int(crowding * np.prod(shape) / (np.pi / 4 * diameter_px**2))
    darts = rng.uniform(0.6 * diameter_px, np.array(shape) - 0.6 * diameter_px, (20 * count, 2))
    kept: list[HostArray] = []
    while len(darts) and len(kept) < count:
        kept.append(darts[0])
        darts = darts[np.hypot(*(darts - darts[0]).T) > 0.9 * diameter_px]
    return np.array(kept)


def simulate_micrograph(
    rng: np.random.Generator,
    shape: tuple[int, int],
    angpix: float,
    *,
    noise: float = 1.0,
    pick_error: float = 0.09,
    crowding: float | None = None,
) -> Micrograph:
    """Molecules in random orientations, seen through a CTF. `pick_error` is in diameters.

    They are scattered over the share `crowding` of the area or, without it, stand in known number on a jittered grid.
    """
    diameter_px = DIAMETER_ANGST / angpix
    centres_px = _scattered(rng, shape, diameter_px, crowding) if crowding else _on_a_grid(rng, shape, diameter_px)
    views = np.linalg.qr(rng.standard_normal((len(centres_px), 3, 2)))[0] * rng.choice([-1, 1], (len(centres_px), 1, 2))
    corners, fractions = np.divmod((centres_px[:, None] + _molecule() @ views / angpix).reshape(-1, 2), 1)
    mass = np.zeros(shape, np.float32)
    for corner in np.ndindex(2, 2):  # shared among four pixels, which keeps the centre of mass exact
        weights = np.where(corner, fractions, 1 - fractions).prod(axis=1)
        np.add.at(mass, tuple((corners + corner).astype(int).T), weights)

    defocus_angst = rng.uniform(10_000, 22_000)
    ctf = np.array([(defocus_angst, defocus_angst - 400, rng.uniform(0, 180), 300, 2.7, 0.1, 0, 0)], CTF_DTYPE)
    k2 = np.fft.fftfreq(shape[0], angpix)[:, None] ** 2 + np.fft.rfftfreq(shape[1], angpix) ** 2
    transfer = evaluate_ctf(ctf, shape, angpix)[0] * np.exp(-2 * np.pi**2 * _DOMAIN_WIDTH_ANGST**2 * k2)
    pixels = noise / angpix * rng.standard_normal(shape) - 170 / angpix**2 * irfft2(rfft2(mass) * transfer, shape)
    picks_px = np.round(centres_px + rng.normal(0, pick_error * diameter_px, centres_px.shape))
    return Micrograph(pixels.astype(np.float32), ctf, centres_px, np.clip(picks_px, 0, np.array(shape) - 1))
