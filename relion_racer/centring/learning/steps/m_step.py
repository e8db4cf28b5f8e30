"""The M-step: from summed windows to references (model.md, eqs. 7 and 8)."""

from __future__ import annotations

from dataclasses import replace

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.learning.steps.averages import Sums, common_profile, own_power, wiener_references
from relion_racer.centring.learning.steps.known_volume import KnownVolume
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.model import Mixture

_PSEUDO_COUNTS = {True: 10.0, False: 0.5}
"""Added to each view's count, in mean counts, while annealing and afterwards: an empty view could never come back."""


def m_step(
    sums: Sums, mixture: Mixture, volume: Volume | KnownVolume | None, *, annealing: bool = False
) -> tuple[Mixture, Volume | KnownVolume | None]:
    """The mixture and the volume that follow these. Without a volume, the one reference is a round profile."""
    if isinstance(volume, KnownVolume):
        references = (volume := volume.fitted(sums)).references
    elif volume is None:
        references = common_profile(sums, 0)[None]
    else:
        references, volume = _views(sums, volume, annealing=annealing)
    counts = sums.counts + _PSEUDO_COUNTS[annealing] * sums.counts.mean() + 1e-3
    return replace(
        mixture, references=references, reference_priors=counts / counts.sum() * mixture.reference_priors.sum()
    ), volume


def _views(sums: Sums, volume: Volume, *, annealing: bool) -> tuple[HostArray, Volume]:
    """Each is the common profile, plus its projection of the volume, plus what it alone shows above its noise."""
    shared, weights = volume.references, sums.ctf2_weights
    profile = common_profile(sums, shared)
    # What the views have of their own, as for a flexible specimen, is noise to the volume.
    share = 1.0 if annealing else 1 / (1 + weights * own_power(sums, profile + shared) / basis().parts)
    volume = volume.fitted(share * (sums.white - weights * profile), share * weights)
    references = profile + volume.references
    return references if annealing else wiener_references(sums, references), volume
