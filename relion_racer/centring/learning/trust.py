"""From the last round to a model: how far its shifts can be trusted, and what error is left."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.averages import Sums
from relion_racer.centring.learning.class_centres import density_averages, find_centres, mass_centres, mean_picks
from relion_racer.centring.learning.rounds import Rounds
from relion_racer.centring.matching.model import Mixture, Model, PickPrior
from relion_racer.centring.matching.steerable import basis

FEW_MISFITS = 0.1
"""Of the particles. While fewer fit no view, the views alone decide."""
_MOST_SAY = 0.7
_BLUNTING_PX = 1.2
_SHAPE_PX2, _TELLING_NATS, _PLAIN_NATS = 2.0, 500.0, 8.0
"""A template that has not learned a particle's shape settles on its densest part, and that passes for a shift of
this mean square. Half of the shape is learned with this much evidence in the whole sample, or in each particle."""
_MOSTLY_LEARNED = 0.05
_ON_A_LOBE = 1 / 3
_CAUTION = 1.3  # the far side of the particle falls outside the template, so the share of shape comes out low


def model_of_views(views: Rounds, profile: Mixture, *, is_round: bool = False) -> Model:
    """The views, centred on their mass. The profile is a second opinion if many particles fit none, or all alike."""
    assert views.volume is not None
    centres = find_centres(views.sums, views.volume.views.axes, _pick_variance_px2(views))
    views.recentre(centres.offsets_px)
    views.renew()
    model = _model(views, centres.variances_px2)
    if is_round:  # the views then differ only by fractions of a pixel, which they took from the shifts
        return replace(model, profile=replace(profile, prior=model.mixture.prior), profile_say=_MOST_SAY)
    if views.faint_share < FEW_MISFITS:
        return replace(model, unplaced_share=views.faint_share)
    blunt = replace(profile, templates=profile.templates * basis().blur(_BLUNTING_PX), prior=model.mixture.prior)
    return replace(model, profile=blunt, profile_say=min(_MOST_SAY, 3 * views.faint_share))


def follows_a_lobe(profile: Rounds) -> bool:
    """Whether the profile's shifts lead to a dense part of the particle, so that they say little about the picks."""
    return profile.mixture.misfit - 1 > _MOSTLY_LEARNED and _share_of_shape(profile) > _ON_A_LOBE


def model_of_profile(profile: Rounds, known_prior: PickPrior | None = None) -> Model:
    """A profile that misfits has grown sharp on the commonest view, and serves the others better when blunted."""
    model = _model(profile, np.zeros(1), known_prior)
    sharp, blur = model.mixture.templates, basis().blur(_BLUNTING_PX * min(0.6, 2 * (model.mixture.misfit - 1)))
    # The trust was measured on the sharp profile. The blunt one pulls less, and so has cut its shifts back already;
    # but not where it misfits so much that they jump to a lobe anyway.
    slopes = np.abs(sharp[0] * basis().frequencies) ** 2 + 1e-20
    shortening = (slopes @ blur) / (slopes @ blur**2) - 1
    trusts = np.minimum(1, model.trusts * (1 + shortening * max(0.0, 2 - model.mixture.misfit)))
    return replace(model, mixture=replace(model.mixture, templates=sharp * blur), trusts=trusts)


def _model(rounds: Rounds, centre_errors_px2: HostArray, known_prior: PickPrior | None = None) -> Model:
    """Shifts are cut back as far as the picks' spread fails to stand out from the templates' errors."""
    sample, prior, nats = rounds.sample, known_prior or rounds.cautious_prior, max(0.0, float(rounds.evidence.mean()))
    assert prior is not None
    spread_px2 = prior.typical_variance_px2
    unlearned = 1 / (1 + (nats * sample.size / _TELLING_NATS) ** 2 + (nats / _PLAIN_NATS) ** 4)
    unlearned = max(unlearned, min(1.0, rounds.mixture.misfit - 1) * rounds.mixture.symmetric)
    trusts = max(0.0, 1 - (unlearned * _SHAPE_PX2 / spread_px2) ** 1.5) / (1 + centre_errors_px2 / spread_px2)
    if unlearned > _MOSTLY_LEARNED and known_prior is None:
        trusts = np.minimum(trusts, max(0.0, 1 - _CAUTION * _share_of_shape(rounds)))
    untrusted_px2 = (1 - trusts) ** 2 * rounds.mixture.prior.typical_variance_px2
    # Templates that can hardly align their particles take up part of the picks' error as blur, and so hide it.
    hidden_px2 = _pick_variance_px2(rounds) / 2 * np.exp(-1.5 * nats)
    errors_px2 = trusts**2 * centre_errors_px2 + untrusted_px2 + hidden_px2
    averages, is_empty = density_averages(rounds.sums, smoothing_px=0.4), rounds.sums.counts.sum(axis=1) < 0.25
    averages[is_empty] = basis().render(rounds.mixture.templates[is_empty], averages.shape[-1])
    return Model(sample.geometry, sample.whitening, replace(rounds.mixture, prior=prior), trusts, errors_px2, averages)


def _share_of_shape(rounds: Rounds) -> float:
    """If a shift leads to a dense part and not to the centre, the rest of the particle lies back toward the pick."""
    facing = Sums.total(rounds.facing)
    return float(mass_centres(facing)[0, 0].real / (mean_picks(facing)[0][0].real + 1e-6))


def _pick_variance_px2(rounds: Rounds) -> float:
    shifts_px = rounds.sample.geometry.shifts
    return float(rounds.mixture.prior.probabilities(shifts_px) @ np.abs(shifts_px) ** 2)
