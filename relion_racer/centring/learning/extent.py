"""How large the references show the particle to be, and where its mass lies in them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX, MASK_RADIUS_PX, PATCH_PX
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.model import Mixture

SMOOTHING_PX = 0.8
"""Takes the noise out of a reference or an average, and keeps its outline."""
FULL_MASK = 1.1
"""An extent, as a share of the grid, that shows no edge: the particle is larger, or neighbours touch it."""
_FARTHEST = 0.98
"""Of the pixels of a ring, over all views: only the few that hold the ends of the longest axis count."""
_EDGE_LEVEL = 0.25  # of the peak: lower levels run into the noise
_EDGE_SHARE = 0.87
"""A molecule thins out toward its ends, so the edge lies at this share of the radius: from 0.8 to 0.95, by shape."""
_CORE = 0.7  # of a profile's radius: the fringe of a touching neighbour reaches no farther in


def _smooth_pixels(references: HostArray) -> HostArray:
    pixels: HostArray = as_real(references * basis().blur(SMOOTHING_PX)) @ basis().images
    return pixels


def diameter_px(mixture: Mixture) -> float:
    """The longest diameter: from the ring at which even the densest pixels have faded."""
    pixels, rings = _smooth_pixels(mixture.references), np.abs(basis().points).round()
    pixels /= pixels.max(axis=1, keepdims=True) + 1e-20  # a faint view may be the longest
    weights = np.broadcast_to(mixture.class_priors[:, None], pixels.shape)
    levels = np.array(
        [
            np.quantile(pixels[:, rings == ring], _FARTHEST, weights=weights[:, rings == ring], method="inverted_cdf")
            for ring in range(int(MASK_RADIUS_PX) + 1)
        ]
    )
    levels[:2] = levels[2]  # a few pixels, and mostly noise
    last = np.flatnonzero(levels >= (levels.max() + min(levels.max(), 0)) / 2)[-1]
    falling = np.minimum.accumulate(levels[last:])
    edge_px = last + np.interp(-_EDGE_LEVEL * levels.max(), -falling, np.arange(len(falling)))
    return 2 * max(float(edge_px), 2.0) / _EDGE_SHARE


def believed_extent(mixture: Mixture, *, overlooks: bool) -> float:
    """The diameter over the grid's size, which the rungs found to within a tenth, and which may tell more.

    A profile shows only the particle's round core, faint references its dense one, and bright ones that fill their
    mask its neighbours too. Mass that they overlook is as likely the rest of the particle as a fainter one.
    """
    extent = diameter_px(mixture) / DIAMETER_PX
    if mixture.symmetric or mixture.is_faint:
        return max(extent, 1 if mixture.symmetric else 1 / FULL_MASK)
    return 1.0 if extent > FULL_MASK and mixture.faintness <= 1 else max(extent, overlooks * math.sqrt(extent))


def core_share(views: Mixture, profile: Mixture) -> float:
    """Of the power by which the views differ from a round particle, wherever that lies: the share within its core."""
    if (round_px := diameter_px(profile)) < _CORE * diameter_px(views):
        return 1.0  # the profile shows one lobe, so what lies around it is the particle's own
    powers = views.class_priors @ (as_real(views.references * (np.abs(basis().orders) > 1)) @ basis().images) ** 2
    return float(powers @ (np.abs(basis().points) < _CORE * round_px / 2) / powers.sum())


def rough_centres(mixture: Mixture) -> tuple[HostArray, HostArray]:
    """The centre of each reference's positive part, and its mass. Whitening keeps this from being exact."""
    mass = np.maximum(_smooth_pixels(mixture.references), 0)
    totals = mass.sum(axis=1) + 1e-9
    return mass @ basis().points / totals, totals * mixture.class_priors


def zoomed(mixture: Mixture, factor: float) -> Mixture:
    """On a grid whose pixel is `factor` times as large. The prior is left to be fitted again."""
    span = np.arange(PATCH_PX) - PATCH_PX // 2
    sampling = np.sinc(factor * span[:, None] - span)
    scaled = sampling @ basis().render(mixture.references, PATCH_PX) @ sampling.T
    references = basis().analyse(factor * scaled)  # a larger pixel holds more of the signal
    prior = replace(mixture.shift_prior, mean_px=mixture.shift_prior.mean_px / factor)
    return replace(mixture, references=references, shift_prior=prior)
