"""Version 2 of the saved state, which release 0.2 wrote. It stays readable for good.

Version 3 has all its arrays but these, which stand for ways of centring that a new model no longer has.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.engine.fit import Fit, SecondOpinion
from relion_racer.engine.saved.archives import Arrays, read_mixture


def with_version_2(fit: Fit, saved: Arrays) -> Fit:
    """The fit that the shared arrays give, made to centre further images as its release did."""
    if (model := fit.model) is None:
        return replace(fit, reads_premultiplied_ctf=False)
    # Particles that fit no view were matched anywhere, which added their share of the picks' error to each one's.
    shifts_px, share = model.geometry.shifts, float(saved["unplaced_share"])
    unplaced_px = share * (model.mixture.prior.probabilities(shifts_px) @ np.abs(shifts_px))
    second = None
    if "profile_templates" in saved:
        alone = replace(model, mixture=read_mixture(saved, "profile_"), shrinkages=np.ones(1), errors_px2=np.zeros(1))
        second = SecondOpinion(alone, float(saved["profile_say"]))
    model = replace(model, errors_px2=(np.sqrt(model.errors_px2) + unplaced_px) ** 2)
    return replace(fit, model=model, second_opinion=second, reads_premultiplied_ctf=False)
