"""The advised box and mask."""

from __future__ import annotations

import numpy as np
from scipy.fft import next_fast_len

from relion_racer.arrays import HostArray
from relion_racer.engine.fit import USUAL_DIAMETER_ANGST, Fit
from relion_racer.job.inputs.plan import Plan
from relion_racer.relion.picks import Picks

_BOX_DIAMETERS, MASK_DIAMETERS = 1.5, 1.1
_LARGEST_BOX_PX, _RESCALED_BOX_PX = 192, 128
"""A larger box is rescaled: the first classifications need no finer pixels, and its map would be huge."""


def believed_angpix(picks: Picks, plan: Plan) -> HostArray | None:
    """(n,) of the micrographs, if it can be believed: a header's only where the job works on those micrographs."""
    size = picks.micrograph_size
    return size.angpix if size and len(picks) and (size.is_stated or plan.kind == "micrographs") else None


def advised_box_angst(fit: Fit) -> float:
    """If nothing was measured, it holds a large particle."""
    return _BOX_DIAMETERS * (fit.largest_size_angst or _BOX_DIAMETERS * USUAL_DIAMETER_ANGST)


def advised_box_px(fit: Fit, angpix: HostArray | None) -> int:
    """In the finest of these pixels: even, and quick for the FFT. 0 if they are unknown."""
    if angpix is None:
        return 0
    return 2 * int(next_fast_len(round(advised_box_angst(fit) / np.nanmin(angpix) / 2), real=True))


def advised_side_px(box_px: int) -> int:
    """After rescaling, if this box should be."""
    return box_px if box_px <= _LARGEST_BOX_PX else _RESCALED_BOX_PX
