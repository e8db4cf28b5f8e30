"""Windows in Fourier space: levelled, tapered, and with their picks on the centre pixel."""

from __future__ import annotations

from functools import cache

import numpy as np

from relion_racer.arrays import TINY, Array, HostArray, constant, irfft2, namespace, on_host, rfft2
from relion_racer.centring.grid.geometry import DIAMETER_PX
from relion_racer.centring.paper.rings import distances_px
from relion_racer.compiled.library import Library, Record, checked, library, vector_width, widened
from relion_racer.windows import Windows

_TAPER_PX = 4


@cache
def _surroundings(side_px: int) -> HostArray:
    """The level comes from around the particle, or a tight box would end in a step that attracts references."""
    return np.where(distances_px(side_px // 2)[:-1, :-1] > DIAMETER_PX / 2, 1, 1e-3).astype(np.float32).ravel()


@cache
def _taper(side_px: int) -> HostArray:
    """A window's cut edges would spread its coarse power over all rings, and hide what a filtered image has there."""
    depth_px = np.minimum(np.arange(side_px), np.arange(side_px)[::-1]) + 0.5
    along = np.sin(np.pi / 2 * np.minimum(depth_px / _TAPER_PX, 1)) ** 2
    return np.outer(along, along).astype(np.float32)


@cache
def _phase_slopes(side_px: int) -> HostArray:
    return (2 * np.pi * np.fft.fftfreq(side_px)).astype(np.float32)


def _phases(windows: Windows) -> Array:
    """(n, 2, side): what moves each pick onto the centre pixel."""
    slopes = constant(windows.pixels, _phase_slopes(windows.pixels.shape[-1]))
    return windows.offsets_px.astype(np.float32)[:, :, None] * slopes


def centred_spectra(windows: Windows) -> tuple[Array, Array]:
    """The half spectra of the windows, and what is visible."""
    xp, (count, side_px, _) = namespace(windows.pixels), windows.pixels.shape
    seen = xp.isfinite(windows.pixels)
    visible, pixels = seen.astype(np.float32), xp.where(seen, windows.pixels, np.float32(0))
    weights = constant(pixels, _surroundings(side_px))
    means = pixels.reshape(count, -1) @ weights / (visible.reshape(count, -1) @ weights + TINY)
    pixels -= means[:, None, None] * visible
    pixels *= constant(pixels, _taper(side_px))
    spectra, ramps = rfft2(pixels), xp.exp(np.complex64(1j) * _phases(windows))
    spectra *= ramps[:, 0, :, None]
    spectra *= ramps[:, 1, None, : side_px // 2 + 1]
    return spectra, visible


def filtered(windows: Windows, filters: Array, to_level: Array) -> Array:
    """Each window times its filter, over the root of its noise level. That is its power, weighted by `to_level`.

    Both are shaped like the windows' CTFs.
    """
    if on_host(windows.pixels) and (core := library()):
        return _compiled(core, windows, filters, to_level)
    return _by_arrays(windows, filters, to_level)


def _by_arrays(windows: Windows, filters: Array, to_level: Array) -> Array:
    xp, (spectra, visible) = namespace(windows.pixels), centred_spectra(windows)
    levels = (xp.abs(spectra) ** 2 * to_level[windows.ctf_numbers]).sum(axis=(1, 2)) + TINY
    spectra *= filters[windows.ctf_numbers]
    pixels = irfft2(spectra, visible.shape[1:])
    counted = (visible * constant(pixels, _taper(visible.shape[-1])) ** 2).sum(axis=(1, 2))
    pixels *= visible * xp.sqrt(counted / levels)[:, None, None]
    return pixels


def _compiled(core: Library, windows: Windows, filters: HostArray, to_level: HostArray) -> HostArray:
    (count, side_px, _), phases, numbers = windows.pixels.shape, _phases(windows), windows.ctf_numbers
    if side_px % 2 or ((numbers < 0) | (numbers >= len(filters))).any():
        raise TypeError("the windows do not fit their filters")
    shape, found = (len(filters), side_px, vector_width(side_px // 2 + 1)), np.empty(windows.pixels.shape, np.float32)
    ramps = widened(np.stack([np.cos(phases), np.sin(phases)], axis=2))
    batch = Record(
        "Batch",
        count=count,
        pixels=checked(np.ascontiguousarray(windows.pixels), np.float32, count, side_px, side_px),
        ramps=checked(ramps, np.float32, count, 2, 2, vector_width(side_px)),
        ctf_numbers=checked(numbers.astype(np.int32), np.int32, count),
        filters=checked(widened(filters), np.float32, *shape),
        to_level=checked(widened(to_level), np.float32, *shape),
        filtered=found,
    )
    if core.functions.filter(_transform(side_px), batch):
        raise MemoryError
    return found


@cache
def _transform(side_px: int) -> Record:
    """The discrete Fourier transform and its inverse, as filtering.c reads them."""
    angles = 2 * np.pi * np.outer(np.arange(side_px), np.arange(side_px // 2 + 1)) / side_px
    waves = np.cos(angles), np.sin(angles)
    along_rows = np.hstack([widened(waves[0]), widened(-waves[1])])
    copies = widened(np.where(np.arange(side_px // 2 + 1) % (side_px // 2), 2, 1))  # the other half is the mirror image
    return Record(
        "Transform",
        side_px=side_px,
        side_width=vector_width(side_px),
        half_width=len(copies),
        surroundings=_surroundings(side_px),
        taper=_taper(side_px),
        along_rows=along_rows,
        along_columns=np.ascontiguousarray(np.hstack(waves).T, np.float32),
        columns_back=np.hstack(waves, dtype=np.float32),
        rows_back=widened((along_rows * np.tile(copies, 2)).T / side_px**2),
    )
