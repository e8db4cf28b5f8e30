"""Windows rotated and moved into the frames of their references, as their posteriors say."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from relion_racer.arrays import HostArray
from relion_racer.centring.estimate.specks import Specks
from relion_racer.centring.grid.geometry import COARSE_BAND_LIMIT, DIAMETER_PX, Geometry, patches_at
from relion_racer.centring.grid.poses import poses
from relion_racer.centring.grid.steerable import as_complex, as_real, basis, ring_interpolation
from relion_racer.centring.model import RICHER_GAIN, Mixture
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.posterior import Posterior

DRAWS = 2
"""From each posterior. More would hardly lower the noise of the sums."""
_LEAST_TRANSFER = 0.15  # where no draw is weighed in full, detail that grew by chance would never be taken back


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
        # Farther picks are mostly junk. They lie between particles, which would hide the mass that is sought.
        weights, density = self.weights * distances_px * (distances_px < DIAMETER_PX / 6), self.density * rotations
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
    speck_llr: HostArray
    """Of a speck of frost against ice; minus infinity where none was tried."""


@cache
def _coarse_transfer(symmetric: bool) -> HostArray:
    """(functions,): how much of a reference the coarse search sees. It sees a profile's only pose in full."""
    grouped = np.abs(poses(symmetric).grouped(slice(None)).phases[0]) * (basis().frequencies <= COARSE_BAND_LIMIT)
    return np.asarray(np.maximum(grouped, _LEAST_TRANSFER), np.float32)


def align(
    windows: Whitened,
    density: HostArray | None,
    posterior: Posterior,
    geometry: Geometry,
    mixture: Mixture,
    specks: Specks | None = None,
) -> tuple[Aligned, Marginals]:
    """Align each window as the draws from its posterior say, and weight it by the inverse of its noise (eq. 6).

    Draws keep the average unbiased. Always taking the best hypothesis would build references out of noise. And a draw
    from the coarse odds knows nothing of the detail: counted in full, it would wash that out of a faint reference.
    """
    hypotheses, cells, layout = posterior.draws[..., 0], posterior.draws[..., 1], mixture.poses
    classes, pose = np.divmod(hypotheses.ravel(), len(layout.rotations))
    is_coarse = (hypotheses[:, :, None] != posterior.hypotheses[:, None]).all(axis=2).reshape(-1, 1)
    transfers = np.where(is_coarse, _coarse_transfer(mixture.symmetric), np.float32(1))
    filters = transfers / mixture.noise

    def in_its_frame(pixels: HostArray) -> HostArray:
        patches = patches_at(pixels, cells, geometry).reshape(cells.size, -1)
        return layout.undo(as_complex(patches @ basis().patch_images.T), pose)

    seen, references = in_its_frame(windows.pixels), mixture.references[classes]
    speck_llr = np.full_like(posterior.log_odds, -np.inf)
    if specks is not None:  # or one view would become a ball, and they would all pass for particles (eq. 16)
        speck_llr = (1 + RICHER_GAIN) * specks.log_odds(as_real(seen[::DRAWS]), windows.ctf2_weights)
    white = seen * filters
    weights = (windows.ctf2_weights @ ring_interpolation(geometry)).repeat(DRAWS, axis=0) * filters * transfers
    correlations = np.einsum("nf,nf->n", as_real(white), as_real(references))
    energies, variance = np.einsum("nf,nf->n", weights, np.abs(references) ** 2), mixture.contrast_spread**2
    contrasts = ((1 + variance * correlations) / (1 + variance * energies)).astype(np.float32)[:, None]
    # The sums take the first two moments of the contrast's posterior.
    squares = contrasts**2 + (variance / (1 + variance * energies)).astype(np.float32)[:, None]
    aligned = Aligned(
        classes,
        layout.mirrored[pose],
        expit(posterior.log_odds - np.logaddexp(0, speck_llr)).repeat(DRAWS) / DRAWS,
        contrasts * white,
        white[:, :0] if density is None else contrasts * filters * in_its_frame(density),
        squares * weights,
        layout.undo_vectors(mixture.shift_prior.mean_px - geometry.shifts[cells.ravel()], pose),
    )
    return aligned, Marginals(
        posterior.log_odds, posterior.over_shifts(), correlations[::DRAWS], energies[::DRAWS], speck_llr
    )
