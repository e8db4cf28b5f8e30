"""Windows rotated and moved into the frames of their references, as their posteriors say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from relion_racer.arrays import Array, HostArray, all_to_host, constant
from relion_racer.centring.grid.geometry import Geometry, patches_at
from relion_racer.centring.grid.steerable import as_complex, as_real, basis, ring_interpolation
from relion_racer.centring.model import Mixture
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.posterior import Posterior

DRAWS = 2
"""From each posterior. More would hardly lower the noise of the sums."""


class Aligned(NamedTuple):
    """Each window appears `DRAWS` times, drawn from its posterior."""

    classes: HostArray
    mirrored: HostArray
    weights: HostArray
    white: HostArray
    """(n, functions)"""
    density: HostArray
    """(n, functions or 0): the same unwhitened, if that was asked for."""
    ctf2_weights: HostArray
    """(n, functions)"""
    picks_px: HostArray
    """Where the pick lies from the reference's centre."""

    def facing_their_picks(self) -> Aligned:
        """As one class, each rotated so that its pick lies to the right, and weighted by how far off that is."""
        distances_px = np.abs(self.picks_px)
        rotations = np.exp(1j * np.angle(self.picks_px).astype(np.float32)[:, None] * basis().orders.astype(np.float32))
        weights, density = self.weights * distances_px, self.density * rotations
        return self._replace(classes=0 * self.classes, weights=weights, density=density, picks_px=distances_px)


class Marginals(NamedTuple):
    """What each window says about the shifts."""

    log_odds: HostArray
    offsets: HostArray
    """(n, candidate shifts): the posterior, given that it shows a particle."""
    correlations: HostArray
    """With the reference of one draw, in units of the noise."""
    energies: HostArray
    """Of that reference."""


def align(
    windows: Whitened, density: Array, posterior: Posterior, geometry: Geometry, mixture: Mixture
) -> tuple[Aligned, Marginals]:
    """Align each window as the draws from its posterior say. `density` may be None.

    Draws keep the average unbiased. Always taking the best hypothesis would build references out of noise.
    """
    hypotheses, cells = posterior.draws[..., 0], posterior.draws[..., 1]
    images = constant(cells, basis().patch_images).T
    parts = [
        patches_at(pixels, cells, geometry).reshape(cells.size, -1) @ images
        for pixels in (windows.pixels, density)
        if pixels is not None
    ]
    hypotheses, cells, ctf2_weights, log_odds, marginals, *parts = all_to_host(
        hypotheses, cells, windows.ctf2_weights, posterior.log_odds, posterior.over_shifts(), *parts
    )
    layout, shifts_px = mixture.poses, geometry.shifts[cells.ravel()]
    classes, pose = np.divmod(hypotheses.ravel(), len(layout.rotations))
    white, *unwhitened = (layout.undo(as_complex(part), pose) for part in parts)
    weights = (ctf2_weights @ ring_interpolation(geometry)).repeat(DRAWS, axis=0)
    references, variance = mixture.references[classes], mixture.contrast_spread**2
    correlations = np.einsum("nf,nf->n", as_real(white), as_real(references)) / mixture.noise_inflation
    energies = np.einsum("nf,nf->n", weights, np.abs(references) ** 2) / mixture.noise_inflation
    contrasts = ((1 + variance * correlations) / (1 + variance * energies)).astype(np.float32)[:, None]
    # The sums take the first two moments of the contrast's posterior (model.md, eq. 6).
    squares = contrasts**2 + (variance / (1 + variance * energies)).astype(np.float32)[:, None]
    aligned = Aligned(
        classes,
        layout.mirrored[pose],
        expit(log_odds).repeat(DRAWS) / DRAWS,
        contrasts * white,
        contrasts * unwhitened[0] if unwhitened else white[:, :0],
        squares * weights,
        layout.undo_vectors(mixture.prior.mean_px - shifts_px, pose),
    )
    return aligned, Marginals(log_odds, marginals, correlations[::DRAWS], energies[::DRAWS])
