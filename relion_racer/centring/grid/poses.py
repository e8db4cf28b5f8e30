"""The rotations and the mirror image in which a reference is tried."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.steerable import basis

VIEWS = 48
"""On a hemisphere, about 20° apart. More gain nothing at this resolution, and the search needs only half."""
ROTATIONS = 48  # half a step moves the rim by under a pixel
GROUP_SIZE = 3
"""Neighbouring rotations that the coarse search tries as one."""


class Poses(NamedTuple):
    """The ways in which a reference is laid on a window: first mirrored or not, then rotated.

    A projection from the opposite side is the mirror image, so each reference serves two views.
    """

    mirrored: HostArray
    rotations: HostArray
    """exp(iα)"""
    phases: HostArray
    """(poses, functions): what the rotation does to each coefficient."""
    group_size: int

    def apply(self, coefficients: HostArray) -> HostArray:
        """(k, functions) coefficients in every pose, as (k * poses, functions)."""
        flipped = np.where(self.mirrored[:, None], coefficients[:, None].conj(), coefficients[:, None])
        posed: HostArray = (flipped * self.phases).reshape(-1, coefficients.shape[1])
        return posed

    def grouped(self, functions: HostArray | slice) -> Poses:
        """The mean of each group of rotations, for some of the functions."""
        size, phases = self.group_size, self.phases[:, functions]
        return Poses(
            self.mirrored[::size],
            self.rotations[size // 2 :: size],
            phases.reshape(-1, size, phases.shape[1]).mean(axis=1),
            1,
        )

    def undo(self, coefficients: HostArray, pose: HostArray) -> HostArray:
        """Coefficients seen in these poses, in the reference's own frame."""
        rotated: HostArray = coefficients * self.phases[pose].conj()
        np.conjugate(rotated, out=rotated, where=self.mirrored[pose][:, None])
        return rotated

    def undo_vectors(self, vectors: HostArray, pose: HostArray) -> HostArray:
        """Vectors seen in these poses, in the reference's own frame."""
        rotated = vectors * self.rotations[pose].conj()
        return np.where(self.mirrored[pose], rotated.conj(), rotated)


def view_axes(count: int) -> HostArray:
    """(count, 3), evenly spread: each takes a vector in the volume to the complex one in its reference."""
    index = np.arange(count) + 0.5
    height, around = index / count, np.exp(1j * np.pi * (3 - 5**0.5) * index)
    across = np.stack([height * around.real, height * around.imag, -np.sqrt(1 - height**2)], axis=1)
    axes: HostArray = across + 1j * np.stack([-around.imag, around.real, 0 * height], axis=1)
    return axes


@cache
def poses(symmetric: bool) -> Poses:
    """The poses of a class reference, or the single one of a rotationally symmetric profile."""
    index = np.arange(1 if symmetric else 2 * ROTATIONS)
    rotations = np.exp(2j * np.pi * index / ROTATIONS)
    phases = (rotations[:, None] ** -basis().orders).astype(np.complex64)
    return Poses(index >= ROTATIONS, rotations, phases, 1 if symmetric else GROUP_SIZE)
