"""From a volume to its references and back, without a voxel.

A volume is a sum of spherical Bessel functions times spherical harmonics, in the reference's ball. By the Fourier slice
theorem, a view's angular order m is the harmonics' order m along that view's great circle. So projecting is two small
matrix products: one over the harmonics, which depends on the view, and one over the radial functions, which does not.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import MASK_RADIUS_PX
from relion_racer.centring.grid.poses import view_axes
from relion_racer.centring.grid.steerable import as_real, basis

_RADIAL_SAMPLES = 40  # seven to the shortest wave


@cache
def _radial_part(band_limit: float) -> tuple[HostArray, HostArray]:
    """(degrees, radials) cycles per pixel, 0 for no function; and the (degrees, radials, functions) projections."""
    flat, largest_root = basis(), 2 * np.pi * band_limit * MASK_RADIUS_PX
    x = np.arange(0.5, largest_root, 0.05)
    waves = special.spherical_jn(np.arange(int(largest_root))[:, None], x)
    roots = [found for wave in waves if len(found := x[np.flatnonzero(wave[:-1] * wave[1:] < 0)] + 0.025)]
    frequencies = np.zeros((len(roots), len(roots[0])))
    projections = np.zeros((*frequencies.shape, len(flat.orders)))
    radii = (np.arange(_RADIAL_SAMPLES) + 0.5) / _RADIAL_SAMPLES
    flat_roots = 2 * np.pi * MASK_RADIUS_PX * flat.frequencies
    lengths = np.abs(special.jv(flat.orders + 1, flat_roots)) / np.sqrt(flat.parts)
    for degree, own_roots in enumerate(roots):
        radial = special.spherical_jn(degree, own_roots[:, None] * radii) * radii
        radial /= np.linalg.norm(radial, axis=1, keepdims=True)
        seen = np.flatnonzero((flat.orders <= degree) & ((degree - flat.orders) % 2 == 0))
        transforms = (radial * radii) @ special.spherical_jn(degree, radii[:, None] * flat_roots[seen])
        projections[degree, : len(own_roots), seen] = (
            transforms * (-1.0) ** ((degree - flat.orders[seen]) // 2) / lengths[seen]
        ).T
        frequencies[degree, : len(own_roots)] = own_roots / (2 * np.pi * MASK_RADIUS_PX)
    projections[0] = 0  # the round part is the common profile, which also holds the CTF's halo and the neighbours
    return frequencies, projections


def _real_harmonics(points: HostArray, degrees: int) -> HostArray:
    """(degrees, 2 * degrees - 1, ...) at (..., 3) unit vectors. Index 2m holds the cosine, and 2m - 1 the sine."""
    x, y, z = np.moveaxis(points, -1, 0)
    # A third of the time of sph_harm_y_all, which would add 0.4 s to every job.
    legendre = special.sph_legendre_p_all(degrees - 1, degrees - 1, np.arccos(np.clip(z, -1, 1)))[0].astype(np.float32)
    orders = np.arange(1, 2 * degrees).reshape(-1, *[1] * z.ndim) // 2
    angles = orders * np.arctan2(y, x)
    angles[1::2] -= np.pi / 2
    waves = np.cos(angles) * np.where(orders, (-1) ** orders * 2**0.5, 1) * np.sqrt(4 * np.pi)
    return np.asarray(legendre[:, orders.ravel()] * waves.astype(np.float32))


class Projector:
    """Evenly spread views of one hemisphere; their mirror images are the other. A volume is (degrees, radials, m)."""

    def __init__(self, view_count: int, band_limit: float) -> None:
        self._arguments, (self.frequencies, projections) = (view_count, band_limit), _radial_part(band_limit)
        degrees, orders = len(projections), basis().orders
        self.axes = view_axes(view_count)
        rotations = np.exp(-2j * np.pi * np.arange(2 * degrees) / (2 * degrees))
        circles = _real_harmonics((self.axes[:, None] * rotations[:, None]).real, degrees)
        # Degree n has 2n + 1 harmonics, and shows in every second order up to n. That leaves an eighth to compute.
        self._shown = [slice(n % 2, n + 1, 2) for n in range(degrees)]
        self._angular, self._angular_power = [], np.zeros((degrees, degrees), np.float32)
        for n, shown in enumerate(self._shown):
            waves = as_real(rotations[:, None] ** np.arange(degrees)[shown]) / len(rotations)
            parts = (circles[n, : 2 * n + 1].reshape(-1, len(rotations)) @ waves).reshape(2 * n + 1, view_count, -1, 2)
            self._angular.append(parts.transpose(2, 0, 1, 3).reshape(-1, 2 * n + 1, 2 * view_count))
            self._angular_power[n, shown] = (parts**2).sum(axis=(0, 1, 3)) / view_count / (2 * n + 1)

        self._used = np.flatnonzero(orders < degrees)
        self._places = orders[self._used], (np.arange(len(orders)) - np.searchsorted(orders, orders))[self._used]
        self._projections = projections[:, :, self._used]
        pairs = np.pad(self._projections, [(0, degrees % 2), (0, 0), (0, 0)])
        pairs = (pairs[::2] + pairs[1::2]).reshape(-1, len(self._used))  # a function sees one of each two degrees
        self._radial = np.zeros((degrees, np.bincount(orders).max(), len(pairs)), np.float32)
        self._radial[self._places] = pairs.T
        self._rotated_shape = degrees, -(-degrees // 2), projections.shape[1], 2 * view_count
        in_degree = np.arange(2 * degrees - 1) <= 2 * np.arange(degrees)[:, None, None]
        self.valid: HostArray = in_degree & projections.any(axis=2, keepdims=True)
        """Which entries of a volume stand for a function."""

    def project(self, volume: HostArray) -> HostArray:
        """The (views, functions) references."""
        rotated = np.zeros(self._rotated_shape, np.float32)
        for n, (shown, angular) in enumerate(zip(self._shown, self._angular, strict=True)):
            rotated[shown, n // 2] = volume[n, :, : 2 * n + 1] @ angular
        parts = (self._radial @ rotated.reshape(len(rotated), -1, rotated.shape[-1]))[self._places]
        references = np.zeros((len(self.axes), len(basis().orders)), np.complex64)
        references[:, self._used] = parts.view(np.complex64).T
        return references

    def back_project(self, references: HostArray) -> HostArray:
        """The transpose of `project`."""
        parts = np.zeros((*self._radial.shape[:2], 2 * len(self.axes)), np.float32)
        parts[self._places] = as_real(references[:, self._used].T)
        rotated, volume = (self._radial.mT @ parts).reshape(self._rotated_shape), np.zeros(self.valid.shape, np.float32)
        for n, (shown, angular) in enumerate(zip(self._shown, self._angular, strict=True)):
            volume[n, :, : 2 * n + 1] = (rotated[shown, n // 2] @ angular.mT).sum(axis=0)
        return volume

    def __reduce__(self) -> tuple[object, tuple[int, float]]:
        return projector, self._arguments  # each process has its own

    def precisions(self, weights: HostArray) -> HostArray:
        """(degrees, radials): the diagonal of the normal equations for (views, functions) weights, were they even."""
        angular = self._angular_power[:, self._places[0]] * weights.sum(axis=0)[self._used]
        diagonal: HostArray = (self._projections**2 * angular[:, None]).sum(axis=2) + 1e-12
        return diagonal


@cache
def projector(view_count: int, band_limit: float) -> Projector:
    """A projector, made once."""
    return Projector(view_count, band_limit)
