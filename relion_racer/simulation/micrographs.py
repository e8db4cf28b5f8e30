"""One simulated micrograph: molecules in ice, seen through a CTF, and picked. Positions are (row, column)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.images.ctf import CTF_DTYPE, evaluate_ctf
from relion_racer.images.memory import ImagesInMemory
from relion_racer.images.micrograph import PickedMicrograph
from relion_racer.simulation.picker import climb_to_blobs
from relion_racer.simulation.specimens import PROTEIN_DALTONS_PER_ANGST3, Specimen

_CONTRAST_PER_DALTON = 0.02  # against unit shot noise per Å²: half a megadalton is then plain but noisy
_ICE_SCALE_ANGST, _WIDEST_ICE_ANGST = 100.0, 2000.0
"""The ice's unevenness equals the shot noise at the first wavelength, and stops growing at the second."""
_DEFOCUS_ANGST = (10_000, 22_000)
_PREFERRED_TILT_RAD = 0.12
_FROST_RADII = (0.15, 0.8)  # of the diameter


@dataclass(frozen=True)
class Conditions:
    """The grid and the picker. Lengths are in diameters, and counts are shares of the particles."""

    noise: float = 1.0
    """The amplitude of the shot noise."""
    uneven_ice: float = 0.0
    """The amplitude of the ice's own structure and thickness. 1 is like real ice."""
    crowding: float | None = None
    """The share of the area under particles. Without it they stand in known number on a jittered grid."""
    packing: float = 0.0
    """Instead, the spacing of a close-packed layer."""
    contrast: float = 1.0
    """0 leaves the particles out, and their picks on ice."""
    fading: float = 0.0
    """Each particle loses up to this share of its contrast."""
    preferred: float = 0.0
    """The particles that are seen along the specimen's z axis."""
    frost: float = 0.0
    """Balls of frost, each picked."""
    junk: float = 0.0
    """Further picks at random places."""
    pick_error: float = 0.09
    """Random, along each axis."""
    pick_bias: float = 0.0
    """Along the specimen's x axis, as from a picker that likes one end."""
    blob: float = 0.0
    """The picks then climb to blobs of this size."""


class Micrograph(NamedTuple):
    """A simulated micrograph, with protein dark."""

    pixels: HostArray
    ctf: HostArray
    """(1,) of `CTF_DTYPE`."""
    centres_px: HostArray
    """(n, 2): the true centre of mass for each pick, NaN where it has no particle."""
    picks_px: HostArray
    """(n, 2) whole pixels."""

    def picked(self, angpix: float) -> PickedMicrograph:
        """As a unit of work, without a file."""
        file, ctf = ImagesInMemory.of(self.pixels[None]), self.ctf.repeat(len(self.picks_px))
        return PickedMicrograph(file, angpix, self.picks_px, ctf)


def simulate_micrograph(
    rng: np.random.Generator, specimen: Specimen, shape: tuple[int, int], angpix: float, conditions: Conditions
) -> Micrograph:
    """A micrograph of `shape`, at a random defocus."""
    c, diameter_px, last_px = conditions, specimen.diameter_angst / angpix, np.array(shape) - 1
    if c.packing:
        centres_px = _packed(rng, shape, diameter_px, c.packing)
    else:
        centres_px = (
            _scattered(rng, shape, diameter_px, c.crowding) if c.crowding else _on_a_grid(rng, shape, diameter_px)
        )
    count, views = len(centres_px), _views(rng, len(centres_px), c.preferred)
    contrasts = c.contrast * (1 - c.fading * rng.random(count) if c.fading else np.ones(count))
    places_px = centres_px[:, None] + specimen.places_angst @ views / angpix
    daltons = _deposited(places_px.reshape(-1, 2), np.outer(contrasts, specimen.daltons).ravel(), shape)
    frost_px = rng.uniform(0, last_px, (round(c.frost * count), 2))
    for place_px in frost_px:
        daltons += _ball(place_px, rng.uniform(*_FROST_RADII) * diameter_px, shape) * angpix**3
    pixels, ctf = _exposed(rng, daltons / angpix**2, angpix, specimen.width_angst, c)

    picks_px = centres_px + rng.normal(0, c.pick_error * diameter_px, centres_px.shape)
    picks_px += c.pick_bias * diameter_px * views[:, 0]
    others_px = np.vstack([frost_px, rng.uniform(0, last_px, (round(c.junk * count), 2))])
    picks_px = np.clip(np.round(np.vstack([picks_px, others_px])), 0, last_px)
    if c.blob:
        picks_px = climb_to_blobs(picks_px, pixels, c.blob * diameter_px)
    truth_px = np.vstack([centres_px if c.contrast else np.nan * centres_px, np.nan * others_px])
    return Micrograph(pixels, ctf, truth_px, picks_px)


def _on_a_grid(rng: np.random.Generator, shape: tuple[int, int], diameter_px: float) -> HostArray:
    sites = np.meshgrid(*(np.arange(0.9 * diameter_px, side - 0.8 * diameter_px, 1.4 * diameter_px) for side in shape))
    centres_px: HostArray = np.stack(sites, axis=-1).reshape(-1, 2)
    return centres_px + rng.uniform(-0.2, 0.2, centres_px.shape) * diameter_px


def _packed(rng: np.random.Generator, shape: tuple[int, int], diameter_px: float, spacing: float) -> HostArray:
    """Staggered rows at a random angle, a little disordered, with a vacancy here and there."""
    pitch_px, turn = spacing * diameter_px, rng.uniform(0, np.pi)
    rows, columns = np.indices((2 * int(max(shape) / pitch_px),) * 2).reshape(2, -1) - int(max(shape) / pitch_px)
    sites = pitch_px * np.column_stack([rows * 3**0.5 / 2, columns + rows % 2 / 2])
    sites = rng.normal(sites @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]], 0.03 * diameter_px)
    is_kept = (2 * np.abs(sites) < np.array(shape) - 1.2 * diameter_px).all(axis=1) & (rng.random(len(sites)) < 0.88)
    centres_px: HostArray = sites[is_kept] + np.array(shape) / 2
    return centres_px


def _scattered(rng: np.random.Generator, shape: tuple[int, int], diameter_px: float, crowding: float) -> HostArray:
    """Darts thrown at random, of which those stay that touch no earlier one."""
    count = int(crowding * np.prod(shape) / (np.pi / 4 * diameter_px**2))
    darts = rng.uniform(0.6 * diameter_px, np.array(shape) - 0.6 * diameter_px, (20 * count, 2))
    kept: list[HostArray] = []
    while len(darts) and len(kept) < count:
        kept.append(darts[0])
        darts = darts[np.hypot(*(darts - darts[0]).T) > 0.9 * diameter_px]
    return np.array(kept)


def _views(rng: np.random.Generator, count: int, preferred: float) -> HostArray:
    """(n, 3, 2): the image's two axes in the specimen's frame. Orthogonalising Gaussian vectors makes them uniform."""
    axes = rng.standard_normal((count, 3, 2))
    if preferred:
        is_preferred = rng.random(count) < preferred
        flat = np.linalg.qr(axes[is_preferred, :2])[0]
        axes[is_preferred] = np.concatenate([flat, _PREFERRED_TILT_RAD * axes[is_preferred, 2:]], axis=1)
    views: HostArray = np.linalg.qr(axes)[0] * rng.choice([-1, 1], (count, 1, 2))
    return views


def _deposited(places_px: HostArray, daltons: HostArray, shape: tuple[int, int]) -> HostArray:
    """Each mass is shared among four pixels, which keeps the centre of mass exact."""
    corners, fractions = np.divmod(places_px, 1)
    image = np.zeros(shape[0] * shape[1])
    for corner in np.ndindex(2, 2):
        pixels = np.ravel_multi_index(tuple((corners + corner).astype(int).T), shape, mode="clip")
        image += np.bincount(pixels, daltons * np.where(corner, fractions, 1 - fractions).prod(axis=1), len(image))
    return image.reshape(shape).astype(np.float32)


def _ball(centre_px: HostArray, radius_px: float, shape: tuple[int, int]) -> HostArray:
    """Its thickness in pixels, times the density of protein."""
    down, across = (
        (np.arange(side, dtype=np.float32) - float(x)) ** 2 for side, x in zip(shape, centre_px, strict=True)
    )
    thickness_px: HostArray = 2 * np.sqrt(np.maximum(radius_px**2 - down[:, None] - across, 0))
    return PROTEIN_DALTONS_PER_ANGST3 * thickness_px


def _exposed(
    rng: np.random.Generator, daltons_per_angst2: HostArray, angpix: float, width_angst: float, c: Conditions
) -> tuple[HostArray, HostArray]:
    shape, defocus_angst = daltons_per_angst2.shape, rng.uniform(*_DEFOCUS_ANGST)
    ctf = np.array([(defocus_angst, defocus_angst - 400, rng.uniform(0, 180), 300, 2.7, 0.1, 0, 0)], CTF_DTYPE)
    k2 = np.fft.fftfreq(shape[0], angpix)[:, None] ** 2 + np.fft.rfftfreq(shape[1], angpix) ** 2
    transfer = evaluate_ctf(ctf, shape, angpix)[0]
    spectrum = (
        -_CONTRAST_PER_DALTON * rfft2(daltons_per_angst2) * transfer * np.exp(-2 * np.pi**2 * width_angst**2 * k2)
    )
    if c.uneven_ice:
        structure, thickness = rfft2(c.uneven_ice / angpix * rng.standard_normal((2, *shape), np.float32))
        spectrum += transfer * structure + thickness / (_ICE_SCALE_ANGST * np.sqrt(k2 + _WIDEST_ICE_ANGST**-2))
    pixels = c.noise / angpix * rng.standard_normal(shape) + irfft2(spectrum, shape)
    return pixels.astype(np.float32), ctf
