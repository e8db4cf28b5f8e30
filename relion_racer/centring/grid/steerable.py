"""A Fourier-Bessel basis on the reference's disc.

An image is the real part of the sum of c J_l(kr) exp(ilθ). Rotating it multiplies each coefficient c by a phase,
mirroring conjugates it, and a radial filter scales it by the filter's value at k. So references are averaged,
rotated and filtered without any interpolation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import special

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import (
    BAND_LIMIT,
    MASK_RADIUS_PX,
    PATCH_PX,
    Geometry,
    disc_points,
    flat_indices,
)

_TABLE_STEP_PX = 0.125


@dataclass(frozen=True)
class Basis:
    """The basis functions, sampled on the disc's pixels."""

    points: HostArray
    """(pixels,) complex offsets from the centre."""
    orders: HostArray
    """(functions,) angular orders l."""
    frequencies: HostArray
    """(functions,) cycles per pixel."""
    images: HostArray
    """(2 * functions, pixels), orthonormal. Rows match the interleaved real and imaginary parts of coefficients."""
    gradients: HostArray
    """(2, 2 * functions, pixels): the derivatives of `images` along rows and along columns."""

    @cached_property
    def patch_images(self) -> HostArray:
        """`images` on all the pixels of the reference's square."""
        patches = np.zeros((len(self.images), PATCH_PX**2), np.float32)
        patches[:, flat_indices(self.points, PATCH_PX)] = self.images
        return patches

    @cached_property
    def parts(self) -> HostArray:
        """(functions,): how many real numbers each coefficient holds, which is its variance in unit noise."""
        return np.where(self.orders == 0, 1, 2).astype(np.float32)

    def blur(self, width_px: float) -> HostArray:
        """(functions,): what a Gaussian of this width does to each coefficient."""
        return np.exp(-2 * (np.pi * width_px * self.frequencies) ** 2).astype(np.float32)

    def render(self, coefficients: HostArray, side_px: int) -> HostArray:
        """(..., functions) coefficients as (..., side_px, side_px) images, zero outside the disc."""
        flat = np.zeros((*coefficients.shape[:-1], side_px**2), np.float32)
        flat[..., flat_indices(self.points, side_px)] = as_real(coefficients) @ self.images
        return flat.reshape(*flat.shape[:-1], side_px, side_px)

    def analyse(self, images: HostArray) -> HostArray:
        """The inverse of `render`."""
        pixels = images.reshape(*images.shape[:-2], -1)[..., flat_indices(self.points, images.shape[-1])]
        return as_complex(pixels @ self.images.T)


def as_real(coefficients: HostArray) -> HostArray:
    """Complex coefficients as interleaved real and imaginary parts."""
    return np.ascontiguousarray(coefficients, np.complex64).view(np.float32)


def as_complex(parts: HostArray) -> HostArray:
    """The inverse of `as_real`."""
    return np.ascontiguousarray(parts, np.float32).view(np.complex64)


@cache
def basis() -> Basis:
    """The functions up to the band limit that vanish at the rim."""
    largest_root = 2 * np.pi * BAND_LIMIT * MASK_RADIUS_PX
    pairs = [
        (order, root)
        for order in range(int(largest_root))
        for root in special.jn_zeros(order, int((largest_root - order) / np.pi) + 1)
        if root <= largest_root
    ]
    orders, roots = (np.array(column) for column in zip(*pairs, strict=True))
    radii_px = np.arange(0, MASK_RADIUS_PX + 1, _TABLE_STEP_PX)
    table = special.jv(orders[:, None], roots[:, None] * radii_px / MASK_RADIUS_PX)

    def sample(points: HostArray) -> HostArray:
        radial = np.array([np.interp(np.abs(points), radii_px, row) for row in table])
        waves = radial * np.exp(-1j * orders[:, None] * np.angle(points))
        return np.stack([waves.real, waves.imag], axis=1).reshape(-1, len(points))

    points = disc_points(MASK_RADIUS_PX)
    images = sample(points)
    lengths = np.sqrt((images**2).reshape(len(orders), -1).sum(axis=1) / np.where(orders == 0, 1, 2)).repeat(2)
    slopes = [(sample(points + step) - sample(points - step)) / (2 * abs(step)) for step in (0.125j, 0.125)]
    return Basis(
        points,
        orders,
        roots / (2 * np.pi * MASK_RADIUS_PX),
        (images / lengths[:, None]).astype(np.float32),
        (np.array(slopes) / lengths[:, None]).astype(np.float32),
    )


@lru_cache(maxsize=8)
def ring_interpolation(geometry: Geometry) -> HostArray:
    """(rings, functions) matrix that takes values on a window's Fourier rings to the basis's frequencies."""
    rings = np.arange(len(geometry.ring_frequencies))[:, None]
    weights: HostArray = np.maximum(1 - np.abs(basis().frequencies * geometry.side_px - rings), 0).astype(np.float32)
    return weights
