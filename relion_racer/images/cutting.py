"""Read micrographs and stacks at the working pixel size, and cut windows from them.

Positions are (row, column). A window of side n has its centre on pixel n // 2, as RELION's boxes do.
"""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray, squares
from relion_racer.images.mrc import ImageFile
from relion_racer.images.repair import remove_ramp, repair_pixels, usual_range
from relion_racer.images.resample import Band, axis_bands, axis_blocks, lanczos_block, resample_columns, resample_rows

_PIECE_PIXELS = 2**16  # binned while it is still in the cache, and by OpenBLAS without a copy
_REPAIRED_PIXELS = 2**20  # so many that a dead row is a rare value among them
_LARGE_OFFSET = 1000  # times the noise: beyond it, an offset would use up the digits of float32


def read_micrograph(file: ImageFile, step: float) -> HostArray:
    """The micrograph, repaired and levelled, with pixel (i, j) on the file's position (i, j) * step.

    Checking every pixel costs as much as reading it. So that is done only if the first rows or the binned image
    show damage.
    """
    first = file.read_rows(0, min(file.shape[0], _PIECE_PIXELS // file.shape[1]))
    usual = usual_range(first)
    offset_is_large = usual.noise_free or abs(usual.median) > _LARGE_OFFSET * (usual.high - usual.low) / 16
    level = usual.median.item() if offset_is_large else 0.0
    if usual.holds(first):
        with np.errstate(all="ignore"):
            image = _binned(file, step, level, repair=False)
        if usual_range(image).holds(image):
            return remove_ramp(image)
    return remove_ramp(_binned(file, step, level, repair=True))


def _binned(file: ImageFile, step: float, level: float, *, repair: bool) -> HostArray:
    ny, nx = file.shape
    bands = axis_bands(ny, step, (_REPAIRED_PIXELS if repair else _PIECE_PIXELS) // nx)

    def binned_rows(band: Band) -> HostArray:
        binned = np.zeros((band.size, nx), np.float32)
        for outputs, (start, stop, weights) in band.terms:
            rows = file.read_rows(start, stop - start)
            if repair:
                repair_pixels(rows)
            if level:
                rows -= level
            binned[outputs] += weights @ rows
        return binned

    return np.concatenate([resample_columns(binned_rows(band), axis_blocks(nx, step)) for band in bands])


def read_stack(file: ImageFile, indices: HostArray, step: float) -> HostArray:
    """Images of a stack at the working pixel size, less their medians. The box centre stays on pixel n // 2."""
    blocks = []
    for length in file.shape:
        half = int((length / 2) / step)
        blocks.append((lanczos_block(length // 2 + np.arange(-half, half + 1) * step, step, length),))
    per_piece = max(1, _REPAIRED_PIXELS // (file.shape[0] * file.shape[1]))
    pieces = []
    for start in range(0, len(indices), per_piece):
        images = file.read_images(indices[start : start + per_piece])
        images -= repair_pixels(images)
        pieces.append(resample_columns(resample_rows(images, blocks[0]), blocks[1]))
    return np.concatenate(pieces)


def cut_windows(images: HostArray, centres_px: HostArray, side_px: int) -> HostArray:
    """Square windows around whole-pixel centres, NaN beyond the image's edge.

    Parameters
    ----------
    images : (ny, nx) array for all the windows, or (n, ny, nx) with one image for each.
    centres_px : (n, 2) integers.

    Returns
    -------
    (n, side_px, side_px) array.
    """
    corners_px = centres_px - side_px // 2
    before_px = -corners_px.min(axis=0, initial=0)
    after_px = (corners_px + side_px - images.shape[-2:]).max(axis=0, initial=0)
    margins = [(0, 0), *zip(before_px, after_px, strict=True)]
    padded = np.pad(images.reshape(-1, *images.shape[-2:]), margins, constant_values=np.nan)
    numbers = np.arange(len(centres_px)) if images.ndim == 3 else 0
    windows: HostArray = squares(padded, side_px)[(numbers, *(corners_px + before_px).T)]
    return windows
