"""A first look at the picks: whether there are particles under them at all, their contrast and their size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from relion_racer.arrays import HostArray, irfft2, namespace, to_host
from relion_racer.centring.learning.rounds import MapFunction
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.matching.whitening import centred_spectra
from relion_racer.centring.paper.rings import distances_px
from relion_racer.windows import Windows

FEWEST_PARTICLES = 20
"""Fewer than this can neither show that there is no signal, nor teach a template."""
_BAND_EDGES_PX = DIAMETER_PX * np.array([0.15, 0.3, 0.45, 0.6, 0.8])
_CHANCE_LIMIT = 1e-3
_EDGE_LEVEL = 0.2  # of the peak


class Survey(NamedTuple):
    """What the rings around the picks show."""

    picks: int
    contrast: int
    """1 if protein is white, -1 if it is dark, and 0 unless the signal is beyond doubt."""
    size_px: float = 0.0
    """The width of the average window's particle: from half the diameter, for a thin one, to all of it."""


def phase_flipped(windows: Windows) -> tuple[HostArray, HostArray]:
    """The windows on the host, centred on their picks, phase-flipped and of unit deviation; and what is visible."""
    spectra, visible = centred_spectra(windows)
    images = to_host(irfft2(spectra * namespace(spectra).sign(windows.ctf), visible.shape[1:]) * visible)
    return images / (images.std(axis=(1, 2), keepdims=True) + 1e-20), to_host(visible)


def survey(batches: Sequence[Windows], geometry: Geometry, map_batches: MapFunction = map) -> Survey:
    """Test whether the mean radial profile differs from a flat one, by Hotelling's T²."""
    radii_px = distances_px(geometry.side_px // 2)[:-1, :-1].ravel()
    discs = (radii_px[:, None] < _BAND_EDGES_PX).astype(np.float32)
    around = discs[:, -1:] - discs[:, :-1]
    probes = discs[:, :-1] / discs[:, :-1].sum(axis=0) - around / around.sum(axis=0).clip(1)

    def measure(windows: Windows) -> tuple[HostArray, HostArray, HostArray]:
        images, visible = (array.reshape(len(array), -1) for array in phase_flipped(windows))
        return images @ probes, images.sum(axis=0), visible.sum(axis=0)

    count, size = sum(len(windows.offsets_px) for windows in batches), probes.shape[1]
    if count <= size + 1:
        return Survey(count, 0)
    parts, sums, seen = zip(*map_batches(measure, batches), strict=True)
    excess = np.concatenate(parts).astype(np.float64)  # of each disc over its surroundings
    mean, covariance = excess.mean(axis=0), np.cov(excess.T) + 1e-12 * np.eye(size)
    t2 = count * mean @ np.linalg.solve(covariance, mean)
    if not special.fdtrc(size, count - size, t2 * (count - size) / (size * (count - 1))) < _CHANCE_LIMIT:
        return Survey(count, 0)
    # The disc that stands out most gives the contrast. Others may see only a hollow, or the CTF's halo.
    contrast = int(np.sign(mean[np.argmax(mean**2 / covariance.diagonal())]))
    rings = radii_px.round().clip(1).astype(int) - 1
    profile = np.bincount(rings, np.sum(sums, axis=0)) / (np.bincount(rings, np.sum(seen, axis=0)) + 1)
    return Survey(count, contrast, 2 * (1 + _edge_px(contrast * profile[: geometry.side_px // 2 - 1])))


def _edge_px(profile: HostArray) -> float:
    """Where the profile has fallen most of the way from its peak to the lowest point beyond."""
    peak = int(profile.argmax())
    falling = np.minimum.accumulate(profile[peak:])
    level = falling[-1] + _EDGE_LEVEL * (falling[0] - falling[-1])
    return peak + float(np.interp(-level, -falling, np.arange(len(falling))))
