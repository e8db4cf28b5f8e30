"""The surrogate centre of mass (sCM) of Heimowitz, Sharon and Singer, arXiv 2009.04810.

The paper sums, for each candidate pixel, the mass missing from each of the discs 0..R around it. Exchanging
the sums leaves a constant minus a correlation with a cone, so one FFT pair replaces the loop over candidates.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather_each, irfft2, namespace, rfft2, to_host
from relion_racer.centring.paper.rings import Rings, cone_kernel, disc_kernel

Kernel = Callable[[int, Rings], HostArray]


@lru_cache(maxsize=8)
def _kernel_spectrum(kernel: Kernel, radius_px: int, rings: Rings, shape: tuple[int, int]) -> HostArray:
    placed = np.zeros(shape)
    span = np.arange(-radius_px, radius_px + 1)
    placed[np.ix_(span, span)] = kernel(radius_px, rings)
    spectrum: HostArray = rfft2(placed).real.astype(np.float32)  # the kernel is symmetric
    return spectrum


def _correlate(spectra: Array, shape: tuple[int, int], kernel: Kernel, radius_px: int, rings: Rings) -> Array:
    return irfft2(spectra * beside(spectra, _kernel_spectrum(kernel, radius_px, rings, shape)), shape)


def relative_landscape(images: Array, radius_px: int, transfer: Array | float = 1.0) -> Array:
    """The landscape up to a constant and a positive factor, which is all that its minima depend on.

    Parameters
    ----------
    images : (..., ny, nx) array. Within `radius_px` of the edge the result wraps round.
    transfer : a factor on the half spectrum that makes protein positive: the contrast's sign, and the phase flip.

    Returns
    -------
    (..., ny, nx) array.
    """
    return _correlate(rfft2(images) * -transfer, images.shape[-2:], cone_kernel, radius_px, "exact")


def scm_landscape(images: Array, radius_px: int, rings: Rings = "exact") -> Array:
    """The paper's normalised score L / E_max, for each pixel whose disc lies inside the image.

    Parameters
    ----------
    images : (..., ny, nx) float32 array, protein positive. Each is taken less its smallest value, because
        the score is defined for non-negative images.

    Returns
    -------
    (..., ny - 2R, nx - 2R) array. Entry [0, 0] belongs to pixel [R, R].
    """
    xp = namespace(images)
    ny, nx = shape = images.shape[-2:]
    spectra = rfft2(images - xp.min(images, axis=(-2, -1), keepdims=True))
    valid = (..., slice(radius_px, ny - radius_px), slice(radius_px, nx - radius_px))
    cone = _correlate(spectra, shape, cone_kernel, radius_px, rings)[valid]
    most_mass = xp.max(_correlate(spectra, shape, disc_kernel, radius_px, rings)[valid], axis=(-2, -1), keepdims=True)
    return (radius_px + 1) - cone / xp.where(most_mass > 0, most_mass, 1.0)


def lowest_points(landscapes: Array, allowed: HostArray | None = None, *, subpixel: bool = True) -> HostArray:
    """The minimum of each of (n, ny, nx) landscapes, as (n, 2) positions. A flat landscape gives its middle.

    `allowed` masks the candidates. With `subpixel`, a parabola along each axis refines the position.
    """
    xp = namespace(landscapes)
    count, ny, nx = landscapes.shape
    candidates = landscapes if allowed is None else xp.where(beside(landscapes, allowed), landscapes, xp.inf)
    flat = xp.reshape(landscapes, (count, ny * nx))
    lowest = to_host(xp.argmin(xp.reshape(candidates, flat.shape), axis=1))
    points = np.stack(np.unravel_index(lowest, (ny, nx)), axis=1).astype(np.float64)
    if subpixel:
        around = np.clip(lowest[:, None] + [0, -nx, -1, nx, 1], 0, ny * nx - 1)
        middle, before, after = np.split(to_host(gather_each(flat, beside(flat, around))), [1, 3], axis=1)
        curvature = before - 2 * middle + after
        usable = (points > 0) & (points < [ny - 1, nx - 1]) & (curvature > 0)
        points += np.clip(np.divide(before - after, 2 * curvature, out=np.zeros_like(points), where=usable), -0.5, 0.5)
    points[to_host(xp.max(flat, axis=1) == xp.min(flat, axis=1))] = (ny // 2, nx // 2)
    return points


def search_landscapes(landscapes: Array, offsets_px: HostArray, max_shift_px: float, bounds_px: HostArray) -> HostArray:
    """The (n, 2) shifts from each pick to the lowest point within `max_shift_px` of it.

    Parameters
    ----------
    landscapes : (n, side, side) array.
    offsets_px : (n, 2), where each pick lies from the middle pixel.
    bounds_px : (n, 2, 2), the first and last positions that a centre may take, from the middle pixel too.
    """
    span = np.arange(landscapes.shape[-1]) - landscapes.shape[-1] // 2
    inside = (span >= bounds_px[:, 0, :, None] - 0.5) & (span <= bounds_px[:, 1, :, None] + 0.5)
    squares = np.where(inside, (span - offsets_px[:, :, None]) ** 2, np.inf).astype(np.float32)
    allowed = squares[:, 0, :, None] + squares[:, 1, None, :] <= max(max_shift_px, 1.0) ** 2
    return within(lowest_points(landscapes, allowed) + span[0] - offsets_px, max_shift_px)


def within(shifts_px: HostArray, max_shift_px: float) -> HostArray:
    """(n, 2) shifts, with those that refinement has taken past the limit brought back to it."""
    limited: HostArray = shifts_px * (max_shift_px / np.maximum(np.hypot(*shifts_px.T), max_shift_px))[:, None]
    return limited
