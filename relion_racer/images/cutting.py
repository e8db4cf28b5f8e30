"""Read micrographs and stacks at the working pixel size, and cut windows from them.

Positions are (row, column). A window of side n has its centre on pixel n // 2, as RELION's boxes do.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, gather, namespace, to_host
from relion_racer.images.mrc import ImageFile
from relion_racer.images.repair import remove_ramp, repair_pixels, usual_range
from relion_racer.images.resample import Block, axis_blocks, lanczos_block, resample_columns, resample_rows

Item = TypeVar("Item")

_PIECE_PIXELS = 2**18  # read and binned while it is still in the processor's cache
_PIECES_PER_BAND = 16
_LARGE_OFFSET = 1000  # times the noise: beyond it, an offset would use up the digits of float32


def read_micrograph(file: ImageFile, step: float, reference: Array) -> Array:
    """The micrograph, repaired and levelled, with pixel (i, j) on the file's position (i, j) * step.

    Checking every pixel costs as much as reading it. So that is done only if the first rows or the binned image
    show damage.
    """
    first = file.read_rows(0, min(file.shape[0], _PIECE_PIXELS // file.shape[1]))
    usual = usual_range(first)
    offset_is_large = usual.noise_free or abs(usual.median) > _LARGE_OFFSET * (usual.high - usual.low) / 16
    level = usual.median if offset_is_large else 0.0
    if usual.holds(first):
        with np.errstate(all="ignore"):
            image = _binned(file, step, level, reference, repair=False)
        if usual_range(binned := to_host(image)).holds(binned):
            return remove_ramp(image)
    return remove_ramp(_binned(file, step, level, reference, repair=True))


def _binned(file: ImageFile, step: float, level: float, reference: Array, *, repair: bool) -> Array:
    xp, (ny, nx) = namespace(reference), file.shape
    down, across = axis_blocks(ny, step), axis_blocks(nx, step)

    def piece(blocks: tuple[Block, ...]) -> Array:
        rows = file.read_rows(blocks[0].start, blocks[-1].stop - blocks[0].start)
        if repair:
            repair_pixels(rows)
        if level:
            rows -= level
        return resample_rows(beside(reference, rows), blocks, blocks[0].start)

    pieces = _batched(down, max(2, _PIECE_PIXELS // (nx * (down[0].stop - down[0].start))))
    bands = (xp.concat(list(map(piece, band)), axis=0) for band in _batched(pieces, _PIECES_PER_BAND))
    return xp.concat([resample_columns(band, across) for band in bands], axis=0)


def _batched(items: tuple[Item, ...], size: int) -> tuple[tuple[Item, ...], ...]:
    return tuple(items[start : start + size] for start in range(0, len(items), size))


def read_stack(file: ImageFile, indices: HostArray, step: float, reference: Array) -> Array:
    """Images of a stack at the working pixel size, less their medians. The box centre stays on pixel n // 2."""
    blocks = []
    for length in file.shape:
        half = int((length / 2) / step)
        blocks.append((lanczos_block(length // 2 + np.arange(-half, half + 1) * step, step, length),))
    per_piece = max(1, _PIECE_PIXELS // (file.shape[0] * file.shape[1]))
    pieces = []
    for start in range(0, len(indices), per_piece):
        images = file.read_images(indices[start : start + per_piece])
        for image in images:
            image -= repair_pixels(image)
        pieces.append(resample_columns(resample_rows(beside(reference, images), blocks[0]), blocks[1]))
    return namespace(reference).concat(pieces, axis=0)


def cut_windows(images: Array, centres_px: HostArray, side_px: int, *, outside: float | None = None) -> Array:
    """Square windows around whole-pixel centres.

    Parameters
    ----------
    images : (ny, nx) array for all the windows, or (n, ny, nx) with one image for each.
    centres_px : (n, 2) integers.
    outside : the value beyond the image's edge. By default the edge pixel repeats, as in RELION.

    Returns
    -------
    (n, side_px, side_px) array.
    """
    xp = namespace(images)
    ny, nx = images.shape[-2:]
    span = np.arange(side_px) - side_px // 2
    rows, columns = centres_px[:, :1] + span, centres_px[:, 1:] + span
    kept_rows, kept_columns = np.clip(rows, 0, ny - 1), np.clip(columns, 0, nx - 1)
    image_starts = np.arange(len(rows))[:, None] * ny * nx if images.ndim == 3 else 0
    row_starts = beside(images, image_starts + kept_rows * nx)
    windows = gather(xp.reshape(images, (-1,)), row_starts[:, :, None] + beside(images, kept_columns)[:, None, :])
    if outside is None:
        return windows
    inside = beside(images, rows == kept_rows)[:, :, None] & beside(images, columns == kept_columns)[:, None, :]
    return xp.where(inside, windows, outside)


def extend_edges(image: Array, margin_px: int, shape: tuple[int, int]) -> Array:
    """`image` at (margin_px, margin_px) in an array of `shape`, with its edge pixels repeated all round."""
    for axis, length in enumerate(shape):
        kept = np.clip(np.arange(length) - margin_px, 0, image.shape[axis] - 1)
        image = namespace(image).take(image, beside(image, kept), axis=axis)
    return image
