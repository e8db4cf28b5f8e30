"""Whether the picks would lie on particles after one of the changes by which programs' coordinates differ."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.engine.sampling import choose_sample
from relion_racer.errors import UnreadableImageError
from relion_racer.images.picked import PickedImage

Change = Literal["mirrored", "mirrored in X", "exchanged", "stretched", "binned", "offset"]

_OF_THE_AXES: tuple[Change, ...] = ("mirrored", "mirrored in X", "exchanged", "stretched", "stretched")
_SCALES = 1.004 ** np.arange(-560, 880)
"""From a tenth to 33. One step moves the farthest pick by a pixel of the coarse image."""
_SIDE_PX = 256  # of that image, on which any particle is a blob
_BLOB_WIDTHS_PX = np.array([1.0, 2.0, 4.0])
_OFFSETS_PX = np.moveaxis(np.indices((65, 65)) - 32, 0, -1).reshape(-1, 2)  # the last is the opposite of the first
_PICKS, _IMAGES = 400, 8  # enough for faint particles to stand out, and quick to read
_CHANCE = 5.5
"""In standard errors. Among all the changes and widths, chance reaches about 4."""
_USUAL_SCALES = np.array([*(1 / np.arange(2, 9)), 2 / 3, 1.5, *range(2, 17), 32])
_CORNER, _FEWEST_FOR_A_CORNER = 0.55, 30  # of each side; so many picks do not all lie there by chance


class Misplacement(NamedTuple):
    """The change after which the picks show particles at least twice as clearly as they do now, if there is one."""

    change: Change | None = None
    scale: float = 1.0
    offset_px: complex = 0j
    """Column + i row, in the file's pixels."""


def misplacement(micrographs: Sequence[PickedImage], effort: int = 1) -> Misplacement:
    """From `effort` times the usual number of picks."""
    found, wanted, step = list[HostArray](), effort * _PICKS, 1.0
    for index in choose_sample(micrographs, effort * _IMAGES, effort * _IMAGES, fewest_per_image=1):
        if wanted > 0:
            with suppress(UnreadableImageError):
                part = micrographs[index].neighbours(len(micrographs[index]), 0).spread(_PICKS)
                found.append(_responses(part, step := max(1, max(part.file.shape) / _SIDE_PX)))
                wanted -= len(part)
    if not found:
        return Misplacement()
    sums, counts, inside = np.sum(found, axis=0)
    t = np.abs(sums / np.sqrt(counts + 1e-9)).max(axis=0)
    of_axes, of_scales, of_offsets = np.split(t, np.cumsum([len(_OF_THE_AXES), len(_SCALES)]))
    of_scales *= inside[0, len(of_axes) : -len(of_offsets)] > 0.9 * (effort * _PICKS - wanted)
    # The wall of a shell, or a neighbour, shows on both sides of a sound pick.
    of_offsets = of_offsets * (of_offsets > 2 * of_offsets[::-1])
    as_given = t[len(of_axes) :][: len(_SCALES)][np.abs(np.log(_SCALES)) < 0.01].max(initial=t[-len(_OFFSETS_PX) // 2])
    if (best := max(of_axes.max(), of_scales.max(), of_offsets.max())) < max(_CHANCE, 2 * as_given):
        return Misplacement()
    if best == of_axes.max():
        return Misplacement(_OF_THE_AXES[of_axes.argmax()])
    if best == of_offsets.max():
        return Misplacement("offset", offset_px=complex(_OFFSETS_PX[of_offsets.argmax()] @ [1j, 1]) * step)
    scale = _SCALES[of_scales.argmax()]
    usual = _USUAL_SCALES[np.abs(np.log(_USUAL_SCALES / scale)).argmin()]
    return Misplacement("binned", float(f"{usual:.4g}" if abs(usual / scale - 1) < 0.015 else f"{scale:.3g}"))


def _responses(picked: PickedImage, step: float) -> HostArray:
    """(3, widths, changes): the summed blob responses of independent picks, their number, and the picks inside."""
    pixels = np.nan_to_num(picked.load(step * picked.file_angpix).pixels[0])
    (ny, nx), widths_px = pixels.shape, _BLOB_WIDTHS_PX[:, None, None]
    k2 = (np.fft.fftfreq(ny)[:, None] ** 2 + np.fft.rfftfreq(nx) ** 2) * 2 * (np.pi * widths_px) ** 2
    blobs = irfft2(rfft2(pixels) * (k2 * np.exp(-k2)).astype(np.float32), (ny, nx))
    blobs = np.tanh(blobs / (2 * np.median(np.abs(blobs), axis=(1, 2), keepdims=True) + 1e-20))  # frost counts as one
    blobs = (blobs - blobs.mean(axis=(1, 2), keepdims=True)) / (blobs.std(axis=(1, 2), keepdims=True) + 1e-20)
    (y, x), (last_y, last_x) = picked.positions_px.T / step, (np.array(picked.file.shape) - 1) / step
    of_axes = np.array([(last_y - y, x), (y, last_x - x), (x, y), *((y * r, x / r) for r in (ny / nx, nx / ny))])
    changed = np.concatenate([of_axes, _SCALES[:, None, None] * [y, x]], dtype=np.float32)
    rows, columns = np.round(changed).astype(np.int32).transpose(1, 0, 2)
    is_inside = (rows < ny) & (columns < nx)
    sums = (blobs.reshape(len(blobs), -1).take(rows * nx + columns, axis=1, mode="clip") * is_inside).sum(axis=2)

    marks = np.bincount(np.round(y).astype(int) * nx + np.round(x).astype(int), minlength=ny * nx)[: ny * nx]
    correlations = irfft2(rfft2(blobs) * rfft2(marks.reshape(ny, nx).astype(np.float32)).conj(), (ny, nx))
    sums = np.hstack([sums, correlations[:, _OFFSETS_PX[:, 0] % ny, _OFFSETS_PX[:, 1] % nx]])
    inside = np.append(is_inside.sum(axis=1), np.full(len(_OFFSETS_PX), len(y)))
    areas_px2 = np.prod(np.ptp(changed, axis=2) + 1, axis=1)
    independent = np.minimum(
        inside, np.append(areas_px2, np.full(len(_OFFSETS_PX), areas_px2[0])) / (4 * widths_px[:, 0]) ** 2
    )
    return np.array([sums * independent / np.maximum(inside, 1), independent, inside + 0 * independent])


def in_a_corner(micrographs: Sequence[PickedImage]) -> Misplacement:
    """For picks that show no particles after any change: the binning that would put them all in one corner."""
    extent = max(float((image.positions_px.max(axis=0) / image.file.shape).max()) for image in micrographs)
    if extent > _CORNER or sum(map(len, micrographs)) < _FEWEST_FOR_A_CORNER:
        return Misplacement()
    return Misplacement("binned", float(_USUAL_SCALES[extent * _USUAL_SCALES < 1.02].max(initial=2)))
