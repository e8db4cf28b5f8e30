"""Cut boxes from a micrograph, with the pixels that RELION's Extract would give them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import fft

from relion_racer.arrays import TINY, HostArray
from relion_racer.errors import UnreadableImageError
from relion_racer.images.mrc import HEADER_BYTES, ImageFile, stream_stack
from relion_racer.images.picked import PickedImage, digest_of
from relion_racer.rowwise import pieces

STACK_NAME = re.compile(r".*_[0-9a-f]{16}\.mrcs")
_BACKGROUND_RADIUS = 0.375  # of the box: the default of RELION's GUI
_BAND_PIXELS = 2**21  # of a micrograph, that are read at once beside the boxes' margins
_LONGEST_STEM = 160  # letters: with the digest, a name then fits any file system


@dataclass(frozen=True)
class Extractor:
    """A task for a team. An item is a micrograph, with its picks in order of their rows, and their (n, 2) shifts in Å.

    A stack is named by a digest of all that its pixels depend on. So one that exists is never written again.
    """

    folder: Path
    box_px: int
    side_px: int
    """After rescaling."""
    inverts: bool
    float16: bool

    def __call__(self, item: tuple[PickedImage, HostArray]) -> UnreadableImageError | None:
        """Write the item's stack, or say why its micrograph cannot be read."""
        image, shifts_angst = item
        try:
            if not self.is_done(image, shifts_angst):
                boxes = self._boxes(image.file, centre_pixels(image, shifts_angst))
                angpix = image.file_angpix * self.box_px / self.side_px
                stream_stack(self.path(image, shifts_angst), boxes, (len(image), self.side_px), self._dtype, angpix)
        except UnreadableImageError as error:
            return error
        return None

    def path(self, image: PickedImage, shifts_angst: HostArray) -> Path:
        """Without the letters to which RELION gives a meaning in an image's name."""
        source = f"{image.file.path!a} {image.file.stamp} {image.file_angpix}"
        recipe = f"{source} {self.box_px} {self.side_px} {self.inverts} {self.float16}"
        stem = re.sub(r"[^A-Za-z0-9_-]", "_", Path(image.file.path).stem)[:_LONGEST_STEM]
        return self.folder / f"{stem}_{digest_of(recipe, (centre_pixels(image, shifts_angst),))[:16]}.mrcs"

    def is_done(self, image: PickedImage, shifts_angst: HostArray) -> bool:
        """Whether that stack is there, and whole."""
        path = self.path(image, shifts_angst)
        return os.path.isfile(path) and os.path.getsize(path) == self.stack_bytes(len(image))

    def stack_bytes(self, count: int) -> int:
        """For so many boxes."""
        return int(HEADER_BYTES + count * self.side_px**2 * self._dtype.itemsize)

    @property
    def _dtype(self) -> np.dtype[np.floating]:
        return np.dtype(np.float16 if self.float16 else np.float32)

    def _boxes(self, file: ImageFile, centres_px: HostArray) -> Iterator[HostArray]:
        for boxes in _cut(file, centres_px - self.box_px // 2, self.box_px):
            boxes = normalised(rescaled(_levelled(boxes), self.side_px))
            yield np.negative(boxes, out=boxes) if self.inverts else boxes


def centre_pixels(image: PickedImage, shifts_angst: HostArray) -> HostArray:
    """(n, 2): the whole pixel of the micrograph that is the centre of each box."""
    return np.asarray(np.round(image.positions_px + shifts_angst.astype(float) / image.file_angpix), np.int64)


def _cut(file: ImageFile, corners_px: HostArray, box_px: int) -> Iterator[HostArray]:
    """A few boxes at a time, from bands of rows. Beyond the micrograph's edge, the nearest pixel is repeated."""
    (ny, nx), span = file.shape, np.arange(box_px)
    bands = np.maximum.accumulate(corners_px[:, 0]) // max(box_px, _BAND_PIXELS // nx)
    with file.opened() as opened:
        for own_px in np.split(corners_px, np.flatnonzero(np.diff(bands)) + 1):
            first, last = np.clip([own_px[:, 0].min(), own_px[:, 0].max() + box_px - 1], 0, ny - 1).tolist()
            band = opened.read_rows(first, last + 1 - first)

            def box(top: int, left: int, band: HostArray = band) -> HostArray:
                if 0 <= top <= len(band) - box_px and 0 <= left <= nx - box_px:
                    return band[top : top + box_px, left : left + box_px]
                return band.take(top + span, 0, mode="clip").take(left + span, 1, mode="clip")

            for piece in pieces(own_px, box_px**2):
                yield np.array([box(top - first, left) for top, left in own_px[piece].tolist()])


def _levelled(boxes: HostArray) -> HostArray:
    """Less their means, or an offset would use up the digits. Extract would spread a NaN over its whole box."""
    with np.errstate(all="ignore"):
        means = boxes.mean(axis=(1, 2), keepdims=True)
    for index in np.flatnonzero(~np.isfinite(means)):
        is_sound = np.isfinite(boxes[index])
        boxes[index][~is_sound] = means[index] = np.median(boxes[index][is_sound]) if is_sound.any() else 0
    boxes -= means
    return boxes


def rescaled(boxes: HostArray, side_px: int) -> HostArray:
    """(n, box, box) images by Fourier cropping or padding, up to a factor. RELION takes the Nyquist row as positive."""
    if (box_px := boxes.shape[-1]) == side_px:
        return boxes
    half = min(box_px, side_px) // 2
    rows, spectra = np.arange(1 - half, half + 1), np.zeros((len(boxes), side_px, side_px // 2 + 1), np.complex64)
    kept = fft.fft(fft.rfft(boxes)[..., : half + 1], axis=1)[:, rows]
    if side_px > box_px:  # it leaves the corners out
        kept *= np.hypot(rows[:, None], np.arange(half + 1)) <= half
    spectra[:, rows, : half + 1] = kept
    images: HostArray = fft.irfft2(spectra, (side_px, side_px))
    return images


def normalised(boxes: HostArray) -> HostArray:
    """Less the plane that fits the background, and with a deviation of 1 there. A constant box becomes 0."""
    plane, to_plane, weights = _background(boxes.shape[-1])
    flat = boxes.reshape(len(boxes), -1)
    flat -= flat @ to_plane @ plane
    flat /= np.sqrt(flat**2 @ weights + TINY)[:, None]
    return flat.reshape(boxes.shape)


@cache
def _background(side_px: int) -> list[HostArray]:
    """The (3, pixels) terms of a plane, the matrix that fits them to the background, and the weights of its mean."""
    y, x = (np.indices((side_px, side_px)) - side_px // 2).reshape(2, -1)
    plane, is_background = np.array([x, y, np.ones_like(x)]), x**2 + y**2 > int(_BACKGROUND_RADIUS * side_px) ** 2
    tables = plane, np.linalg.pinv(plane * is_background), is_background / is_background.sum()
    return [table.astype(np.float32) for table in tables]
