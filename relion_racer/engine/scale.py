"""Whether the picks would lie on particles if their coordinates were scaled, as after binning or in other units."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.engine.sampling import choose_sample
from relion_racer.errors import UnreadableImageError
from relion_racer.images.picked import PickedImage

_SCALES = 1.004 ** np.arange(-560, 880)
"""From a tenth to 33. One step moves the farthest pick by a pixel of the coarse image."""
_SIDE_PX = 256  # of that image, on which any particle is a blob
_BLOB_WIDTHS_PX = (1.0, 2.0, 4.0)
_PICKS, _IMAGES = 400, 8  # enough for faint particles to stand out, and quick to read
_CHANCE = 5.5
"""In standard errors. Among all the scales and widths, chance reaches about 4."""
_USUAL_SCALES = np.array([*(1 / np.arange(2, 9)), 2 / 3, 1.5, *range(2, 17), 32])
_CORNER, _FEWEST_FOR_A_CORNER = 0.55, 30  # of each side; so many picks do not all lie there by chance


def coordinate_scale(images: Sequence[PickedImage]) -> float:
    """The factor at which these micrographs' picks show particles at least twice as clearly as they do now; or 1."""
    sums, counts = np.zeros((2, len(_BLOB_WIDTHS_PX), len(_SCALES)))
    wanted, inside = _PICKS, np.zeros(len(_SCALES))
    for index in choose_sample(images, _IMAGES, _IMAGES, fewest_per_image=1):
        if wanted > 0:
            with suppress(UnreadableImageError):
                part = images[index].neighbours(len(images[index]), 0).spread(_PICKS)
                responses, is_inside, independent = _responses(part)
                sums += independent * responses
                counts += independent
                inside += is_inside
                wanted -= len(part)
    t = np.abs(sums / np.sqrt(counts + 1e-9)).max(axis=0) * (inside > 0.9 * (_PICKS - wanted))
    best, as_given = t.argmax(), t[np.abs(np.log(_SCALES)) < 0.01].max()
    if t[best] < max(_CHANCE, 2 * as_given):
        return 1.0
    usual = _USUAL_SCALES[np.abs(np.log(_USUAL_SCALES / _SCALES[best])).argmin()]
    return float(f"{usual:.4g}" if abs(usual / _SCALES[best] - 1) < 0.015 else f"{_SCALES[best]:.3g}")


def _responses(picked: PickedImage) -> tuple[HostArray, HostArray, HostArray]:
    """(widths, scales) mean blob responses in deviations; the picks inside; and how many are independent."""
    image = picked.load(max(1, max(picked.file.shape) / _SIDE_PX) * picked.file_angpix)
    shape, widths_px = image.pixels.shape, np.array(_BLOB_WIDTHS_PX)[:, None, None]
    k2 = (np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2) * 2 * (np.pi * widths_px) ** 2
    blobs = irfft2(rfft2(image.pixels) * (k2 * np.exp(-k2)).astype(np.float32), shape)
    blobs = np.tanh(blobs / (2 * np.median(np.abs(blobs), axis=(1, 2), keepdims=True) + 1e-20))  # frost counts as one
    blobs = (blobs - blobs.mean(axis=(1, 2), keepdims=True)) / (blobs.std(axis=(1, 2), keepdims=True) + 1e-20)
    rows, columns = np.round(image.positions_px.T[:, None] * _SCALES[:, None]).astype(np.int32)
    is_inside = (rows < shape[0]) & (columns < shape[1])
    found = blobs.reshape(len(blobs), -1).take(rows * shape[1] + columns, axis=1, mode="clip") * is_inside
    area_px2 = np.prod(np.ptp(image.positions_px, axis=0) + 1) * _SCALES**2
    independent = np.minimum(is_inside.sum(axis=1), area_px2 / (4 * widths_px[:, 0]) ** 2)
    return found.sum(axis=2) / np.maximum(is_inside.sum(axis=1), 1), is_inside.sum(axis=1), independent


def scale_of_a_corner(images: Sequence[PickedImage]) -> float:
    """For picks that show no particles at any scale: the binning that would put them all in one corner, or 1."""
    extent = max((float((x.positions_px.max(axis=0) / x.file.shape).max()) for x in images), default=1.0)
    if extent > _CORNER or sum(map(len, images)) < _FEWEST_FOR_A_CORNER:
        return 1.0
    return float(_USUAL_SCALES[extent * _USUAL_SCALES < 1.02].max(initial=2))
