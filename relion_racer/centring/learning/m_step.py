"""The M-step: from summed windows to references (model.md, eqs. 7 and 8)."""

from __future__ import annotations

from dataclasses import replace

from relion_racer.centring.learning.averages import Sums, common_profile, own_power, wiener_references
from relion_racer.centring.learning.volume import Volume
from relion_racer.centring.matching.model import Mixture
from relion_racer.centring.matching.steerable import basis

_PSEUDO_COUNTS = {True: 10.0, False: 0.5}
"""Added to each view's count, in mean counts, while annealing and afterwards: an empty view could never come back."""


def m_step(
    sums: Sums, mixture: Mixture, volume: Volume | None, *, annealing: bool = False
) -> tuple[Mixture, Volume | None]:
    """The mixture and the volume that follow these. Without a volume, the one reference is a round profile.

    Each view is the common profile, plus its projection of the volume, plus what it alone shows above its noise.
    """
    shared, weights = 0 if volume is None else volume.references(), sums.ctf2_weights
    references = common_profile(sums, shared)[None]
    if volume is not None:
        # What the views have of their own, as for a flexible specimen, is noise to the volume.
        share = 1.0 if annealing else 1 / (1 + weights * own_power(sums, references + shared) / basis().parts)
        volume = volume.fitted(share * (sums.white - weights * references), share * weights)
        references = references + volume.references()
        if not annealing:
            references = wiener_references(sums, references)
    counts = sums.counts + _PSEUDO_COUNTS[annealing] * sums.counts.mean() + 1e-3
    return replace(mixture, references=references, priors=counts / counts.sum() * mixture.priors.sum()), volume
