"""The pictures that the report takes from one image."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.noise.whitening import phase_flipped
from relion_racer.engine.records import Flag, flagged
from relion_racer.errors import UnreadableImageError
from relion_racer.images.loaded import LoadedImage
from relion_racer.images.picked import PickedImage
from relion_racer.images.resample import axis_blocks, resample_columns, resample_rows
from relion_racer.thumbnail import Thumbnail

SIDE_PX = 50  # holds a particle at the end of the longest default move
_AVERAGED_PICKS = 96
_LARGEST_MOVES = 12
_ARROWS = 2000
_OVERVIEW_SIDE_PX = 120  # five diameters: on a wider field the arrows are too short to see
"""A larger micrograph is shown in part, so that its arrows can be seen."""


def take_thumbnail(angpix: float, contrast: int, item: tuple[PickedImage, HostArray]) -> Thumbnail | None:
    """A task for a team. The item is an image and its records."""
    picked, records = item
    try:
        image = picked.load(angpix)
    except UnreadableImageError:
        return None
    shifts_px = records["shift_angst"] / angpix
    some = np.unique(np.linspace(0, len(picked) - 1, _AVERAGED_PICKS).astype(int))
    sums = [_flipped(image, some, moves_px).sum(axis=0) for moves_px in (0.0, shifts_px[some])]
    largest = np.argsort(-np.hypot(*shifts_px.T), kind="stable")[:_LARGEST_MOVES]
    junk = np.flatnonzero(flagged(records, Flag.JUNK))
    junk = junk[:: max(1, len(junk) // _LARGEST_MOVES)][:_LARGEST_MOVES]
    overview, shown, places_px = np.zeros((0, 0), np.float32), np.zeros(0, int), image.positions_px
    if image.is_one_field:
        last_px = np.maximum(np.array(image.pixels.shape[1:]) - _OVERVIEW_SIDE_PX, 0)
        first_px = np.clip(image.positions_px[len(picked) // 2] - _OVERVIEW_SIDE_PX / 2, 0, last_px).astype(int)
        corner = np.nan_to_num(image.pixels[0, first_px[0] :, first_px[1] :][:_OVERVIEW_SIDE_PX, :_OVERVIEW_SIDE_PX])
        places_px = places_px - first_px
        down, across = (axis_blocks(side, 2.0) for side in corner.shape)
        overview = resample_columns(resample_rows(corner, down), across)
        shown = np.flatnonzero(((places_px >= 0) & (places_px < _OVERVIEW_SIDE_PX)).all(axis=1))[:_ARROWS]
    return Thumbnail(
        np.array(picked.file.path),
        np.array(len(some)),
        contrast * np.array(sums),
        contrast * _flipped(image, largest, 0.0),
        shifts_px[largest],
        overview,
        np.stack([places_px[shown], shifts_px[shown]], axis=1),
        contrast * _flipped(image, junk, 0.0) if len(junk) else np.zeros((0, SIDE_PX, SIDE_PX), np.float32),
    )


def _flipped(image: LoadedImage, rows: HostArray, shifts_px: HostArray | float) -> HostArray:
    return phase_flipped(image.windows(rows, SIDE_PX, shifts_px))[0]
