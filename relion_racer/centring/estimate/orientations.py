"""A particle's orientation, between the views that were tried (model.md, section 8)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, fused
from relion_racer.centring.grid.poses import VIEWS, view_axes
from relion_racer.centring.model import Mixture
from relion_racer.centring.search.posterior import Posterior
from relion_racer.rowwise import gather_each, summed

_NEAR = 2 * math.cos(math.radians(30))  # the dot product of two frames: the next views are nearer, and rivals farther


class Orientations:
    """A mixture's tables, on the device of `like`. A frame is the image's x and y axes in the map, as six numbers."""

    def __init__(self, mixture: Mixture, like: Array) -> None:
        axes, poses = np.resize(view_axes(VIEWS), (len(mixture.references), 1, 3)), mixture.poses
        posed = (np.where(poses.mirrored[:, None], axes.conj(), axes) * poses.rotations[:, None]).reshape(-1, 3)
        self._frames, self._of_a_volume = (
            beside(like, np.hstack([posed.real, posed.imag])),
            VIEWS * len(poses.rotations),
        )

    def __call__(self, posterior: Posterior, best: Array) -> Array:
        """(n, 6): the mean frame around each window's hypothesis at the (n, 1) place `best`.

        A strong match's posterior is far narrower than the gaps between the views. So it is widened until the next
        views count: they have lost about a fifth of the match's energy, which is twice its log odds.
        """
        hypotheses, weights, log_odds = posterior.hypotheses, summed(posterior.weights, 2), posterior.log_odds[:, None]
        frames, volumes = self._frames[hypotheses], hypotheses // self._of_a_volume
        cosines = (frames @ gather_each(frames, best).transpose(0, 2, 1))[:, :, 0]
        weights = _near_weights(weights, log_odds, cosines, volumes, gather_each(volumes, best))
        return (weights[:, None] @ frames)[:, 0]


@fused
def _near_weights(xp: Any, weights: Array, log_odds: Array, cosines: Array, volumes: Array, own: Array) -> Array:
    return xp.power(weights, 1 / xp.maximum(log_odds / 5, 1)) * ((cosines > _NEAR) & (volumes == own))


def euler_angles_deg(frames: HostArray) -> HostArray:
    """RELION's (n, 3) rot, tilt and psi of (n, 6) frames of any length."""
    x, y = (
        axis / (np.linalg.norm(axis, axis=1, keepdims=True) + 1e-30)
        for axis in np.split(frames.astype(float), 2, axis=1)
    )
    along = np.cross(x, y)
    rot, tilt = np.arctan2(along[:, 1], along[:, 0]), np.arctan2(np.hypot(along[:, 0], along[:, 1]), along[:, 2])
    # The part of x + iy along the meridian is exp(-i psi), which holds at the poles too.
    meridian = np.stack([np.cos(tilt) * np.cos(rot), np.cos(tilt) * np.sin(rot), -np.sin(tilt)], axis=1)
    psi = -np.angle(((x + 1j * y) * meridian).sum(axis=1))
    angles_deg: HostArray = np.degrees(np.stack([rot, tilt, psi], axis=1))
    return angles_deg
