"""A first look at the picks: whether there are particles under them at all, their contrast and their rough size."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import ENVELOPE_LEVEL
from relion_racer.centring.noise.whitening import phase_flipped
from relion_racer.centring.paper.rings import distances_px
from relion_racer.windows import Windows

SIDE_PX = 80
"""The side of the windows that are surveyed."""
_RADII_PX = 2.5 * 1.2 ** np.arange(14)  # up to the largest whose ring fits the window
_CHANCE_LIMIT = 1e-3  # of seeing particles in noise
_AS_STRONG = 0.5
"""Of the greatest excess. A shell's edge has over 0.6 of its hollow's; a fringe or a ring of neighbours under 0.4."""
_EDGE_SHARE = 0.85
"""The edge of the mean particle, over its longest radius: a ball has 1, and a particle twice as long as wide 0.75."""


class Rings(NamedTuple):
    """What some windows add to a survey."""

    excess: HostArray
    """(n, discs): the mean of each disc over that of the ring around it."""
    sums: HostArray
    counts: HostArray
    independent: HostArray
    """(discs,): how many of the discs would fit side by side on the area that was picked."""


class Survey(NamedTuple):
    """What the rings around the picks show."""

    contrast: int
    """1 if protein is white, -1 if it is dark, and 0 unless the signal is beyond doubt."""
    diameter_px: float = 0.0
    """To within about a fifth, unless the picks are far off."""
    disc_px: float = 0.0
    """The radius of the disc that stands out most."""


def disc_probes(side_px: int, radii_px: HostArray) -> HostArray:
    """(pixels, discs) weights that give the mean of a disc, less that of the ring around it."""
    distances = distances_px(side_px // 2)[:-1, :-1].reshape(-1, 1)
    discs, around = distances < radii_px, (distances >= radii_px) & (distances < 2**0.5 * radii_px)  # of equal area
    return np.asarray(discs / discs.sum(axis=0) - around / np.maximum(around.sum(axis=0), 1), np.float32)


@cache
def _probes() -> tuple[HostArray, HostArray]:
    return disc_probes(SIDE_PX, _RADII_PX), distances_px(SIDE_PX // 2)[:-1, :-1].ravel().round().astype(int)


def measure_rings(windows: Windows, area_px2: float = np.inf) -> Rings:
    """For host windows of side `SIDE_PX`."""
    (probes, rings), (images, visible) = _probes(), (x.reshape(windows.size, -1) for x in phase_flipped(windows))
    sums, counts = (np.bincount(rings, x.sum(axis=0)) for x in (images, visible))
    return Rings(images @ probes, sums, counts, np.clip(area_px2 / (np.pi * _RADII_PX**2), 1, windows.size))


def survey(parts: list[Rings]) -> Survey:
    """Find the disc that stands out most from its surroundings, by Student's t, on the protein's side.

    The hollow of a shell stands out as much, with the other sign. So the largest of the strong discs tells the side.
    """
    count = sum(len(part.excess) for part in parts)
    if count < 3:
        return Survey(0)
    excess = np.concatenate([part.excess for part in parts]).astype(np.float64)
    independent = np.sum([part.independent for part in parts], axis=0)
    t = excess.mean(axis=0) * np.sqrt(independent) / (excess.std(axis=0, ddof=1) + 1e-6)
    is_clear = 2 * len(t) * special.stdtr(np.maximum(independent - 1, 1), -np.abs(t)) < _CHANCE_LIMIT
    if not is_clear[np.abs(t).argmax()]:
        return Survey(0)
    strengths = np.abs(excess.mean(axis=0)) * is_clear
    contrast = int(np.sign(t[strengths > _AS_STRONG * strengths.max()][-1]))
    profile = contrast * np.sum([part.sums for part in parts], axis=0) / (np.sum([p.counts for p in parts], axis=0) + 1)
    profile[0] = profile[1]  # a single pixel
    disc_px = float(_RADII_PX[(contrast * t).argmax()])
    return Survey(contrast, 2 * _edge_px(profile[: SIDE_PX // 2], disc_px) / _EDGE_SHARE, disc_px)


def _edge_px(profile: HostArray, disc_px: float) -> float:
    """Where the profile has fallen most of the way from its peak in the disc to the fringe around it."""
    peak = int(profile[: int(disc_px) + 1].argmax())
    falling = np.minimum.accumulate(profile[peak : int(2.5 * disc_px) + 2])
    level = falling[-1] + ENVELOPE_LEVEL * (falling[0] - falling[-1])
    return peak + float(np.interp(-level, -falling, np.arange(len(falling))))
