"""From the last iteration to a model: how far its shifts must be shrunk, and what error is left."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.averages import Sums
from relion_racer.centring.learning.class_centres import density_averages, find_centres, mass_centres, mean_picks
from relion_racer.centring.learning.em import EM
from relion_racer.centring.matching.model import Mixture, Model, PickPrior
from relion_racer.centring.matching.steerable import basis

FEW_UNFITTED = 0.1
"""Of the particles. While fewer fit no view, the views alone decide."""
_MOST_WEIGHT = 0.7
_LOW_PASS_PX = 1.2
_SHAPE_PX2, _TELLING_LLR, _SINGLE_LLR = 2.0, 500.0, 8.0
"""A reference that has not learned a particle's shape settles on its densest part, and that passes for a shift of
this mean square. Half of the shape is learned with this much LLR in the whole sample, or in each particle."""
_MOSTLY_LEARNED = 0.05
_ON_A_LOBE = 1 / 3
_CAUTION = 1.3  # the far side of the particle falls outside the reference, so the share of shape comes out low


def model_of_views(views: EM, profile: Mixture, *, is_round: bool = False) -> Model:
    """The views, centred on their mass. The profile is a second opinion if many particles fit none, or all alike."""
    assert views.volume is not None
    centres = find_centres(views.sums, views.volume.views.axes, _pick_variance_px2(views))
    views.recentre(centres.offsets_px)
    views.m_step()
    model = _model(views, centres.variances_px2)
    if is_round:  # the views then differ only by fractions of a pixel, which they took from the shifts
        return replace(model, profile=replace(profile, prior=model.mixture.prior), profile_weight=_MOST_WEIGHT)
    if views.faint_prior < FEW_UNFITTED:
        return replace(model, unplaced_share=views.faint_prior)
    low_passed = replace(profile, references=profile.references * basis().blur(_LOW_PASS_PX), prior=model.mixture.prior)
    return replace(model, profile=low_passed, profile_weight=min(_MOST_WEIGHT, 3 * views.faint_prior))


def follows_a_lobe(profile: EM) -> bool:
    """Whether the profile's shifts lead to a dense part of the particle, so that they tell little about the picks."""
    return profile.mixture.noise_inflation - 1 > _MOSTLY_LEARNED and _share_of_shape(profile) > _ON_A_LOBE


def model_of_profile(profile: EM, known_prior: PickPrior | None = None) -> Model:
    """A profile that fits badly has grown sharp on the commonest view, and serves the others better when low-passed."""
    model = _model(profile, np.zeros(1), known_prior)
    sharp, blur = (
        model.mixture.references,
        basis().blur(_LOW_PASS_PX * min(0.6, 2 * (model.mixture.noise_inflation - 1))),
    )
    # The shrinkage was measured on the sharp profile. The low-passed one pulls less, and so is shrunk already;
    # but not where it fits so badly that they jump to a lobe anyway.
    slopes = np.abs(sharp[0] * basis().frequencies) ** 2 + 1e-20
    shortening = (slopes @ blur) / (slopes @ blur**2) - 1
    shrinkages = np.minimum(1, model.shrinkages * (1 + shortening * max(0.0, 2 - model.mixture.noise_inflation)))
    return replace(model, mixture=replace(model.mixture, references=sharp * blur), shrinkages=shrinkages)


def _model(em: EM, centre_errors_px2: HostArray, known_prior: PickPrior | None = None) -> Model:
    """Shifts are cut back as far as the picks' spread fails to stand out from the references' errors."""
    sample, prior, llr = em.sample, known_prior or em.cautious_prior, max(0.0, float(em.llr.mean()))
    assert prior is not None
    spread_px2 = prior.typical_variance_px2
    unlearned = 1 / (1 + (llr * sample.size / _TELLING_LLR) ** 2 + (llr / _SINGLE_LLR) ** 4)
    unlearned = max(unlearned, min(1.0, em.mixture.noise_inflation - 1) * em.mixture.symmetric)
    shrinkages = max(0.0, 1 - (unlearned * _SHAPE_PX2 / spread_px2) ** 1.5) / (1 + centre_errors_px2 / spread_px2)
    if unlearned > _MOSTLY_LEARNED and known_prior is None:
        shrinkages = np.minimum(shrinkages, max(0.0, 1 - _CAUTION * _share_of_shape(em)))
    unapplied_px2 = (1 - shrinkages) ** 2 * em.mixture.prior.typical_variance_px2
    # References that can hardly align their particles take up part of the picks' error as blur, and so hide it.
    hidden_px2 = _pick_variance_px2(em) / 2 * np.exp(-1.5 * llr)
    errors_px2 = shrinkages**2 * centre_errors_px2 + unapplied_px2 + hidden_px2
    averages, is_empty = density_averages(em.sums, smoothing_px=0.4), em.sums.counts.sum(axis=1) < 0.25
    averages[is_empty] = basis().render(em.mixture.references[is_empty], averages.shape[-1])
    return Model(sample.geometry, sample.whitening, replace(em.mixture, prior=prior), shrinkages, errors_px2, averages)


def _share_of_shape(em: EM) -> float:
    """If a shift leads to a dense part and not to the centre, the rest of the particle lies back toward the pick."""
    facing = Sums.total(em.facing)
    return float(mass_centres(facing)[0, 0].real / (mean_picks(facing)[0][0].real + 1e-6))


def _pick_variance_px2(em: EM) -> float:
    shifts_px = em.sample.geometry.shifts
    return float(em.mixture.prior.probabilities(shifts_px) @ np.abs(shifts_px) ** 2)
