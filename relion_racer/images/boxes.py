"""Some boxes of a stack, each with its pick."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from relion_racer.arrays import HostArray, irfft2, rfft2
from relion_racer.images.ctf import evaluate_ctf, underfocused
from relion_racer.images.loaded import WEAKEST_CTF, LoadedImage
from relion_racer.images.mrc import ImageFile
from relion_racer.images.picked import PickedImage
from relion_racer.images.repair import REPAIRED_PIXELS, line_offsets, repair_pixels
from relion_racer.images.resample import lanczos_block, resample_columns, resample_rows
from relion_racer.images.unseen import filled_in, fillers

STACK_PART_IMAGES = 512
"""A long stack is worked on in parts of this many images."""


@dataclass(frozen=True)
class PickedBoxes(PickedImage):
    """Its methods are described in `PickedImage`."""

    USUAL_CONTRAST = 1  # Extract inverts dark particles

    indices: HostArray = field(kw_only=True)
    """(n,) images of the stack, counted from 0."""
    known_places_angst: HostArray | None = field(default=None, kw_only=True)

    def load(self, angpix: float) -> LoadedImage:
        """Repaired, and less their medians. The box centre stays on pixel n // 2."""
        step, ctf = angpix / self.file_angpix, None if self.ctf is None else underfocused(self.ctf)
        with self.file.opened() as file:
            pixels = _resampled(file, self.indices, step)
        is_blank, is_unseen = (np.ptp(pixels, axis=(1, 2)) == 0) | fillers(pixels, self.indices), filled_in(pixels)
        if self.treatment == "premultiplied" and ctf is not None:
            # Its noise carries the CTF too. Dividing by the size of that leaves a phase-flipped image.
            sizes = np.maximum(np.abs(evaluate_ctf(ctf, pixels.shape[1:], angpix)), WEAKEST_CTF)
            pixels = irfft2(rfft2(pixels) / sizes, pixels.shape[1:])
        pixels[is_unseen] = np.nan
        origin_px, shape = np.array(pixels.shape[1:]) // 2, np.array(self.file.shape)
        bounds_px = origin_px + (np.array([0 * shape, shape - 1]) - shape // 2) / step
        places_px = origin_px + self.positions_px / step, bounds_px, np.array([[-np.inf], [np.inf]])
        return LoadedImage(angpix, pixels, ctf, self.treatment, is_blank, *places_px)

    @property
    def places_angst(self) -> HostArray:
        """Known if the coordinates beside the stack can be believed."""
        return np.full((len(self), 3), np.nan) if self.known_places_angst is None else self.known_places_angst

    @property
    def columns(self) -> tuple[HostArray | None, ...]:
        """The places only check a model."""
        return self.positions_px, self.indices, self.ctf

    def survey_angpix(self, usual_angpix: float, whole_angpix: float) -> float:
        """The box was made to fit the particle."""
        return whole_angpix

    def area_angst2(self, margin_angst: float) -> float:
        """Each box counts as a place of its own."""
        return np.inf

    def strip(self, margin_angst: float) -> PickedBoxes:
        """Only their own boxes are read anyway."""
        return self

    def prefetch(self) -> None:
        """They may be a small part of the file, so nothing is."""


def _resampled(file: ImageFile, indices: HostArray, step: float) -> HostArray:
    blocks = []
    for length in file.shape:
        half = int((length / 2) / step)
        blocks.append((lanczos_block(length // 2 + np.arange(-half, half + 1) * step, step, length),))
    per_piece = max(1, REPAIRED_PIXELS // (file.shape[0] * file.shape[1]))
    pieces = []
    for start in range(0, len(indices), per_piece):
        images = file.read_images(indices[start : start + per_piece])
        usual = repair_pixels(images)
        images -= usual.median
        for view in (images, images.mT):
            if (offsets := line_offsets(view.mean(axis=1), usual.spread[:, 0])).any():
                view -= offsets[:, None]
        pieces.append(resample_columns(resample_rows(images, blocks[0]), blocks[1]))
    return np.concatenate(pieces)
