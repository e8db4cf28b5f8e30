"""Hold what the tables and the options say against an image file's header."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.settings import LARGEST_HINT, SMALLEST_DIAMETER_PX, Settings
from relion_racer.errors import RacerError
from relion_racer.images.mrc import ImageFile
from relion_racer.relion.picks import PixelSize

_CALIBRATION = 1.2  # a calibrated pixel size lies nearer than this to the nominal one


def check_diameter(settings: Settings, file: ImageFile, angpix: float, *, is_stack: bool) -> None:
    """A hint may exceed a box, since users type their mask's diameter or an unbinned box."""
    if (diameter_angst := settings.diameter_angst) is None:
        return
    side_angst = min(file.shape) * angpix
    if diameter_angst > side_angst * (LARGEST_HINT if is_stack and not settings.fixed_diameter_angst else 1):
        problem = f"is larger than the images of {file.path}, which span {side_angst:g} Å"
    elif diameter_angst < SMALLEST_DIAMETER_PX * angpix:
        problem = f"is under {SMALLEST_DIAMETER_PX} pixels of {file.path}, at {angpix:g} Å per pixel"
    else:
        return
    raise RacerError(
        f"--diameter {diameter_angst:g} {problem}", "Give the diameter in Å or leave it out, and check the pixel size"
    )


def check_box(file: ImageFile, boxes_px: HostArray, table: str) -> None:
    """A stack of another size has another pixel size too."""
    if (wrong := boxes_px[boxes_px != file.shape[1]]).size:
        raise RacerError(
            f"{table} gives an rlnImageSize of {wrong[0]:g}, but {file.path} has boxes of {file.shape[1]} px",
            "Correct rlnImageSize and rlnImagePixelSize, or name the stack that they describe",
        )


def header_warnings(file: ImageFile, stated_angpix: float, size: PixelSize, kind: str) -> Iterator[tuple[str, str]]:
    """The kind and the text of each warning about this file."""
    header, source = (
        file.angpix if file.angpix != 1 else None,
        size.source,
    )  # many programs write 1 when they do not know
    if not size.is_stated:
        yield (
            "pixel size",
            f"No STAR file gives the pixel size of the {kind}, so {stated_angpix:g} Å was taken from {source}. "
            "If that is wrong, so are the shifts: give --in_mics, or set --angpix.",
        )
    elif header and source != "--angpix" and abs(np.log(header / stated_angpix)) > np.log(_CALIBRATION):
        yield (
            "pixel size",
            f"The pixel size is {stated_angpix:g} Å in {source}, but {header:g} Å in the header of {file.path}. The "
            "first was used, as RELION does. If it is wrong, so are the shifts in Å: correct it, or set --angpix.",
        )
    if file.dtype == np.uint8:
        yield (
            "bytes",
            f"{file.path} holds unsigned bytes, and was read so. RELION takes MRC mode 0 for signed bytes, and would "
            "garble such images. Convert them to mode 1 or 2 before the next job.",
        )
