"""The paper's ring sums as correlation kernels: exact, or through prolate spheroidal wave functions.

Ring m around a pixel holds the pixels at distances in (m - 1, m]. Both forms are linear in the image, so each
sum over rings is a correlation with a kernel.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from relion_racer.arrays import HostArray

Rings = Literal["exact", "prolate"]


def distances_px(half_px: int) -> HostArray:
    """The distance of each pixel of a square of side 2 * half_px + 1 from its middle."""
    span = np.arange(-half_px, half_px + 1)
    distances: HostArray = np.sqrt(span[:, None] ** 2 + span[None, :] ** 2)
    return distances


def prolate_functions(bandlimit: float, count: int, radii: HostArray) -> HostArray:
    """The first `count` 2D prolate spheroidal wave functions of angular order 0, orthonormal on the unit disc.

    They are the eigenfunctions of Slepian's differential operator, which is tridiagonal in the Zernike
    polynomials sqrt(4k + 2) P_k(1 - 2r²). That form stays well conditioned where the integral operator's
    eigenvalues, all nearly equal, do not.

    Returns
    -------
    (count, len(radii)) array.
    """
    from scipy.linalg import eigh_tridiagonal  # slow to import, and the job does not need it

    k = np.arange(2 * count + int(bandlimit) + 30)
    diagonal = (2 * k + 0.5) * (2 * k + 1.5) + bandlimit**2 / 2
    beside_diagonal = -(bandlimit**2) * k[1:] / (2 * np.sqrt(4.0 * k[1:] ** 2 - 1))
    _, vectors = eigh_tridiagonal(diagonal, beside_diagonal, select="i", select_range=(0, count - 1))
    zernike = np.sqrt(4 * k + 2)[:, None] * special.eval_legendre(k[:, None], 1 - 2 * radii**2)
    functions: HostArray = vectors.T @ zernike / np.sqrt(2 * np.pi)
    return functions


def ring_kernel(ring_weights: HostArray, rings: Rings) -> HostArray:
    """The kernel whose correlation with an image is the sum over m of `ring_weights[m]` times ring m's sum."""
    radius_px = len(ring_weights) - 1
    distance_px = distances_px(radius_px)
    inside = distance_px <= radius_px
    ring = np.ceil(distance_px[inside]).astype(int)
    kernel = np.zeros(distance_px.shape)
    if rings == "exact":
        kernel[inside] = ring_weights[ring]
    elif rings == "prolate":
        # A ring's sum is the rotational average at its radius times its number of pixels.
        unique_px, pixel_radius = np.unique(distance_px[inside], return_inverse=True)
        radii = np.concatenate([np.arange(radius_px + 1), unique_px]) / radius_px
        on_rings, on_pixels = np.split(prolate_functions(np.pi * radius_px, radius_px, radii), [radius_px + 1], axis=1)
        kernel[inside] = (on_rings @ (ring_weights * np.bincount(ring)) @ on_pixels)[pixel_radius] / radius_px**2
    else:
        raise ValueError(f"rings must be 'exact' or 'prolate', not {rings!r}")
    return kernel


@lru_cache(maxsize=8)
def cone_kernel(radius_px: int, rings: Rings) -> HostArray:
    """Sums the discs 0..R: ring m lies in R + 1 - m of them."""
    return ring_kernel(np.arange(radius_px + 1.0, 0, -1), rings)


@lru_cache(maxsize=8)
def disc_kernel(radius_px: int, rings: Rings) -> HostArray:
    """Sums the disc of radius R."""
    return ring_kernel(np.ones(radius_px + 1), rings)
