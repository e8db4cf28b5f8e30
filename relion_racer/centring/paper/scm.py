"""The surrogate centre of mass (sCM) of Heimowitz, Sharon and Singer, arXiv 2009.04810.

The paper sums, for each candidate pixel, the mass missing from each of the discs 0..R around it. Exchanging
the sums leaves a constant minus a correlation with a cone, so one FFT pair replaces the loop over candidates.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from relion_racer.arrays import Array, HostArray, all_to_host, beside, constant, irfft2, namespace, rfft2
from relion_racer.centring.paper.rings import Rings, cone_kernel, disc_kernel
from relion_racer.rowwise import gather_each
from relion_racer.windows import Windows

Kernel = Callable[[int, Rings], HostArray]


@lru_cache(maxsize=8)
def _kernel_spectrum(kernel: Kernel, radius_px: int, rings: Rings, shape: tuple[int, int]) -> HostArray:
    placed = np.zeros(shape)
    span = np.arange(-radius_px, radius_px + 1)
    placed[np.ix_(span, span)] = kernel(radius_px, rings)
    spectrum: HostArray = rfft2(placed).real.astype(np.float32)  # the kernel is symmetric
    return spectrum


def _correlate(spectra: Array, shape: tuple[int, int], kernel: Kernel, radius_px: int, rings: Rings) -> Array:
    return irfft2(spectra * constant(spectra, _kernel_spectrum(kernel, radius_px, rings, shape)), shape)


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


def lowest_points(landscapes: Array, allowed: Array = None, *, subpixel: bool = True) -> HostArray:
    """The minimum of each of (n, ny, nx) landscapes, as (n, 2) positions. A flat landscape gives its middle.

    `allowed` masks the candidates. With `subpixel`, a parabola along each axis refines the position.
    """
    xp, (count, ny, nx) = namespace(landscapes), landscapes.shape
    candidates = landscapes if allowed is None else xp.where(allowed, landscapes, np.float32(np.inf))
    flat, lowest = landscapes.reshape(count, -1), candidates.reshape(count, -1).argmin(axis=1)
    around = xp.clip(lowest[:, None] + beside(flat, np.array([0, -nx, -1, nx, 1])), 0, ny * nx - 1)
    lowest, values, is_flat = all_to_host(lowest, gather_each(flat, around), flat.max(axis=1) == flat.min(axis=1))
    points = np.stack(np.unravel_index(lowest, (ny, nx)), axis=1).astype(np.float64)
    if subpixel:
        middle, before, after = np.split(values, [1, 3], axis=1)
        curvature = before - 2 * middle + after
        usable = (points > 0) & (points < [ny - 1, nx - 1]) & (curvature > 0)
        points += np.clip(np.divide(before - after, 2 * curvature, out=np.zeros_like(points), where=usable), -0.5, 0.5)
    points[is_flat] = (ny // 2, nx // 2)
    return points


def scm_shifts(windows: Windows, radius_px: int, max_shift_px: float, contrast: int, like: Array) -> HostArray:
    """The (n, 2) shifts from each pick to the lowest point within `max_shift_px` of it, where something was recorded.

    The host windows must reach `radius_px` beyond that, and a pixel more. They are searched beside `like`.
    """
    xp, (pixels, offsets_px, ctfs, ctf_numbers) = namespace(like), windows.beside(like)
    seen, middle, offset_range_px = xp.isfinite(pixels), pixels.shape[-1] // 2, int(max_shift_px) + 2
    near = (..., *[slice(middle - offset_range_px, middle + offset_range_px + 1)] * 2)
    transfers = xp.where(ctfs < 0, np.float32(-contrast), np.float32(contrast))
    landscapes = relative_landscape(xp.where(seen, pixels, np.float32(0)), radius_px, transfers[ctf_numbers])[near]
    squares_px2 = (xp.arange(-offset_range_px, offset_range_px + 1, dtype=np.float32) - offsets_px[:, :, None]) ** 2
    allowed = seen[near] & (squares_px2[:, 0, :, None] + squares_px2[:, 1, None, :] <= max(max_shift_px, 1.0) ** 2)
    return within(lowest_points(landscapes, allowed) - offset_range_px - windows.offsets_px, max_shift_px)


def within(shifts_px: HostArray, max_shift_px: float) -> HostArray:
    """(n, 2) shifts, with those that refinement has taken past the limit brought back to it."""
    limited: HostArray = shifts_px * (max_shift_px / np.maximum(np.hypot(*shifts_px.T), max_shift_px))[:, None]
    return limited
