"""What the images hand to the centring."""

from __future__ import annotations

from typing import NamedTuple

from relion_racer.arrays import Array, HostArray


class Windows(NamedTuple):
    """Square windows around picks, on the working grid."""

    pixels: Array
    """(n, side, side), NaN where nothing was recorded."""
    offsets_px: HostArray
    """(n, 2): where the pick lies from the centre pixel."""
    ctf: Array
    """(n or 1, side, side // 2 + 1): the signed transfer that the pixels still carry. Ones if it is unknown."""
