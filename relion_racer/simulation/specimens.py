"""Molecules as point masses: made-up ones of telling shapes, or the voxels of any map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError

PROTEIN_DALTONS_PER_ANGST3 = 0.8
_DOMAIN_WIDTH_ANGST, _DOMAIN_DALTONS = 9.0, 8500.0
_SOLVENT_LEVEL = 0.1  # of a map's peak: its noise lies below
_VOXELS_ACROSS = 32  # finer than the job's working grid
_ENCLOSED_MASS = 0.995  # within the diameter, so that one stray voxel does not set it


@dataclass(frozen=True)
class Specimen:
    """Gaussians of one width, about their centre of mass."""

    places_angst: HostArray
    """(n, 3) as x, y, z."""
    daltons: HostArray
    width_angst: float
    diameter_angst: float

    def density(self, side_px: int, angpix: float) -> HostArray:
        """(z, y, x) map in arbitrary units, with the centre of mass on voxel side // 2."""
        axis_angst = (np.arange(side_px) - side_px // 2) * angpix
        x, y, z = np.exp(-(((axis_angst - self.places_angst.T[:, :, None]) / self.width_angst) ** 2) / 2)
        density: HostArray = np.einsum("nz,ny,nx->zyx", z * self.daltons[:, None], y, x, optimize=True)
        return density.astype(np.float32)


def _of_domains(places: HostArray, diameter_angst: float) -> Specimen:
    places = places - places.mean(axis=0)
    places_angst = places * (diameter_angst / 2 - _DOMAIN_WIDTH_ANGST) / np.linalg.norm(places, axis=1).max()
    return Specimen(places_angst, np.full(len(places), _DOMAIN_DALTONS), _DOMAIN_WIDTH_ANGST, diameter_angst)


def _scattered_about(lobes: Sequence[Sequence[float]], count: int, spread: float) -> HostArray:
    places: HostArray = np.resize(np.array(lobes), (count, 3))
    return places + spread * np.random.default_rng(0).uniform(-1, 1, (count, 3))


def lopsided() -> Specimen:
    """Three unequal lobes, so that the densest point is not the centre."""
    return _of_domains(_scattered_about([[0, 0, 0], [0, 0, 0], [2.2, 0.4, 0], [-0.6, 2, 0.8]], 60, 1), 180)


def shell() -> Specimen:
    """Hollow and round, like apoferritin: every projection is densest at its rim."""
    index = np.arange(60) + 0.5
    height, angle = 1 - index / 30, np.pi * (3 - 5**0.5) * index
    radius = np.sqrt(1 - height**2)
    return _of_domains(np.c_[radius * np.cos(angle), radius * np.sin(angle), height], 140)


def barrel() -> Specimen:
    """Four stacked rings, like the proteasome: one half of a side view looks much like the other."""
    angle, height = np.meshgrid(2 * np.pi * np.arange(18) / 18, [-1.45, -0.5, 0.5, 1.45])
    angle = angle + 0.12 * np.sin(6 * angle)  # six subunits to a ring
    return _of_domains(np.stack([np.cos(angle), np.sin(angle), height], axis=-1).reshape(-1, 3), 180)


def y_shape() -> Specimen:
    """Three light arms, like an antibody, with little mass at the centre."""
    arms = [(0, -2, 0), (0, -3.4, 0), (1.7, 1.2, 0.4), (2.8, 2.2, 0.6), (-1.6, 1.3, -0.3), (-2.4, 2.4, -0.8)]
    return _of_domains(_scattered_about(arms, 36, 0.6), 170)


SHAPES: dict[str, Callable[[], Specimen]] = {"lopsided": lopsided, "shell": shell, "barrel": barrel, "Y": y_shape}


def from_map(path: Path) -> Specimen:
    """The molecule in an MRC map with protein white, in any units, and with the mass that its volume implies."""
    try:
        with mrcfile.open(path) as file:
            density, angpix = np.array(file.data, np.float32), float(file.voxel_size.x)
    except (OSError, ValueError) as error:
        raise RacerError(f"{path} cannot be read ({error})", "Give an MRC map") from error
    if density.ndim != 3 or not angpix > 0 or not np.isfinite(density).all() or not density.max() > 0:
        raise RacerError(f"{path} is no 3D map with protein white and a voxel size", "Give one that is")
    density[density < _SOLVENT_LEVEL * density.max()] = 0
    volume_angst3 = float(density.sum() ** 2 / (density**2).sum()) * angpix**3  # exact for an even density
    voxels = np.argwhere(density)
    weights, step = density[density > 0].astype(float), max(1, round(np.ptp(voxels, axis=0).max() / _VOXELS_ACROSS))
    # Each block of voxels becomes one point at its own centre of mass.
    blocks = np.unique(voxels // step, axis=0, return_inverse=True)[1].ravel()
    masses = np.bincount(blocks, weights)
    places = np.stack([np.bincount(blocks, weights * along) / masses for along in voxels.T], axis=1)
    places_angst = (places - ndimage.center_of_mass(density))[:, ::-1] * angpix
    radius_angst = np.quantile(
        np.linalg.norm(places_angst, axis=1), _ENCLOSED_MASS, weights=masses, method="inverted_cdf"
    )
    daltons = masses / masses.sum() * volume_angst3 * PROTEIN_DALTONS_PER_ANGST3
    return Specimen(places_angst, daltons, step * angpix / 2, 2 * float(radius_angst))
