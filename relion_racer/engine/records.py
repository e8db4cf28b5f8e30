"""The record that the job keeps of each pick."""

from __future__ import annotations

import enum

import numpy as np

from relion_racer.arrays import HostArray

RECORD_DTYPE = np.dtype(
    [
        *(("shift_angst", np.float32, 2), ("uncertainty_angst", np.float32), ("class", np.int16), ("flags", np.uint16)),
        *(("score", np.float32), ("angles_deg", np.float32, 3)),
    ]
)
"""The score and RELION's rot, tilt and psi are NaN where they are unknown."""


class Flag(enum.IntEnum):
    """The bits of a record's flags. scores.star spells them out in lower case."""

    LIMIT = 1
    EDGE = 2
    DUPLICATE = 4
    UNREADABLE = 8
    OUTSIDE = 16
    BLANK = 32
    NO_SIGNAL = 64
    JUNK = 128
    REFINED = 256


UNSEARCHED = Flag.UNREADABLE | Flag.OUTSIDE | Flag.BLANK | Flag.NO_SIGNAL | Flag.REFINED


def unmoved(count: int, uncertainty_angst: float, flag: int = 0) -> HostArray:
    """Records of picks that stay where they are."""
    records = np.zeros(count, RECORD_DTYPE)
    records["uncertainty_angst"], records["flags"] = uncertainty_angst, flag
    records["score"] = records["angles_deg"] = np.nan
    return records


def flagged(records: HostArray, flags: int) -> HostArray:
    """Which records have any of these flags."""
    found: HostArray = records["flags"] & flags > 0
    return found


def is_junk(records: HostArray) -> HostArray:
    """Where a model found no particle, and all of an image that shows none."""
    return np.where(flagged(records, UNSEARCHED), flagged(records, Flag.NO_SIGNAL), records["class"] == 0)


def raise_flag(records: HostArray, where: HostArray, flag: Flag) -> None:
    """Set a flag on some records."""
    records["flags"][where] |= np.uint16(flag)


def moves_angst(records: HostArray) -> HostArray:
    """The length of each shift."""
    lengths: HostArray = np.hypot(*records["shift_angst"].T)
    return lengths
