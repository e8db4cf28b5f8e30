"""From the last iteration to a model: its centre, the shrinkage of its shifts, and the error that is left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relion_racer.centring.grid.geometry import MASK_RADIUS_PX
from relion_racer.centring.grid.poses import VIEWS, view_axes
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.learning.centres import density_averages, levelled_averages, volume_centre
from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.picker import peak_llr
from relion_racer.centring.learning.sample import FEW_WINDOWS, FOLDS
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.learning.steps.priors import SIGNIFICANT
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.maps.outline import above_solvent, islands
from relion_racer.centring.maps.quality import initial_model
from relion_racer.centring.maps.reconstruction import SIDE_PX
from relion_racer.centring.model import Model
from relion_racer.centring.noise.whitening import SOFTENING
from relion_racer.initial_model import InitialModel

_SHAPE_LLR = 3.5
"""A volume with this mean LLR has learned half of the shape. A round blob alone reaches about 3."""
_CAUTION, _WAY_BACK_BIAS = 1.6, 0.05
"""The way back comes out short, as the particle's far side falls outside the mask; and is this long with no shape."""
_LEARNED_WAY_BACK = 2  # a volume learns about half of the way back as a shape of its own


def calibrated(em: EM, profile: EM | None) -> tuple[Model, InitialModel | None]:
    """The model, with its references centred on their mass; and a volume's map (model.md, sections 6 to 8).

    `profile` is a round rival on the same windows, if one was learned. It is `em` itself if the user asked for one.
    """
    errors_px2, learned_llr = np.zeros(len(em.mixture.references)), 0 if em is profile else shape_llr(em)
    if isinstance(em.volume, Volume):
        offsets_px, errors_px2 = volume_centre(em.folds, view_axes(VIEWS))
        em = em.recentred(offsets_px)
    errors_px2 = errors_px2 + _disagreement_px2(em)
    em = em.maximised(steps=2)
    # A particle may be one of those that fit no reference. So the expected image is rounder, and the rest noise.
    mixture, sums, counts = em.mixture, em.sums, em.sums.counts.sum(axis=1)
    lost = 1 - (1 - em.unfitted_share) ** 2  # as many again fit only in part
    rounder = mixture.references - np.float32(lost) * (mixture.references - mixture.round_part)
    if em.volume is not None:  # no neighbour moves a profile's centre, and a ring apart is its own wall
        rounder -= basis().analyse(basis().render(rounder, SIDE_PX) * islands(levelled_averages(sums), counts))
    mixture = replace(mixture, references=rounder, noise_inflation=mixture.noise_inflation * (1 + lost**2))

    spread_px2, shifts_px = mixture.prior.typical_variance_px2, em.sample.geometry.shifts
    unlearned = (1 - em.sample.on_peaks**2) / (1 + (learned_llr / _SHAPE_LLR) ** 4)
    real = real_share(em.facing, unlearned * (1 if em.volume is None else _LEARNED_WAY_BACK))
    if profile is not None and em.volume is not None:
        # A volume hides its lobes from the way back, and a profile cannot. So the picks err no more than that finds.
        most_px2 = profile.mixture.prior.typical_variance_px2 * real_share(profile.facing, 1)
        real = min(real, 1 - unlearned * (1 - most_px2 / spread_px2))
    shrinkages = real * np.maximum(0, 1 - errors_px2 / spread_px2)  # the spread includes this error
    # References that can hardly align their particles take up part of the picks' error as blur, and so hide it.
    picks_px2 = mixture.prior.probabilities(shifts_px) @ np.abs(shifts_px) ** 2
    aligning_llr = em.llr.mean() / (1 - mixture.ice_prior) - peak_llr(em.sample.on_peaks)
    hidden_px2 = picks_px2 / 2 * np.exp(-1.5 * max(0, aligning_llr))
    errors_px2 = shrinkages**2 * errors_px2 + (1 - shrinkages) ** 2 * spread_px2 + hidden_px2
    averages, is_empty = density_averages(sums, smoothing_px=0.4), counts < 0.25
    averages[is_empty] = basis().render(em.mixture.references[is_empty], averages.shape[-1])
    model = Model(em.sample.geometry, em.sample.whitening, mixture, shrinkages, errors_px2, averages)
    return model, None if em.volume is None else _map_of(em, model)


def _map_of(em: EM, model: Model) -> InitialModel:
    """The averages undo a weak CTF only in part, and the map can bear more."""
    ctf = np.interp(basis().frequencies, model.geometry.ring_frequencies, np.sqrt(model.whitening.ctf_power))
    sums = em.sums._replace(density=em.sums.density * (ctf + SOFTENING) / (ctf + SOFTENING / 3))
    counts = sums.counts.sum(axis=1)
    averages = above_solvent(density_averages(sums, 0)) * ~islands(levelled_averages(sums), counts)
    return initial_model(averages, counts, view_axes(VIEWS), model.mixture, em.llr)


def _disagreement_px2(em: EM) -> float:
    """The error that the references' noise causes, as measured between models from disjoint folds (eq. 14)."""
    found_px = [em.sample.mean_shifts_px(em.maximised([fold]).mixture, fold=2) for fold in em.folds[:2]]
    variance_px2 = 4 / np.pi * np.abs(found_px[0] - found_px[1]).mean() ** 2  # from the mean, which outliers sway less
    return float(variance_px2 / 2 / FOLDS)


def way_back(facing: Sequence[Sums]) -> float:
    """How far the mass lies from the centres back toward the picks, as a share of the shifts."""
    total, points_px = Sums.total(facing), basis().points
    average = total.density[0] / (total.ctf2_weights[0] + 1e-6)
    # A moment within a soft mask, over what a shift does to it. No threshold enters, so neighbours add only noise.
    moment = points_px.real * np.cos(np.pi / 2 * np.abs(points_px) / MASK_RADIUS_PX)
    slopes = as_real(average * (basis().orders == 0)) @ basis().gradients[1] * moment
    falling = -np.minimum(slopes, 0).sum()  # in a packed layer, the neighbours' rising flank would cancel it
    centre_px = as_real(average) @ basis().images @ moment / (falling + 1e-20)
    return float(centre_px / (total.picks_px[0].real / (total.counts.sum() + 1e-9) + 1e-6))


def shape_llr(em: EM) -> float:
    """The mean LLR, as far as it speaks of the shape. A few windows teach only the densest part."""
    return max(0.0, float(em.llr.mean())) * (min(1, em.sample.size / FEW_WINDOWS) if em.learns_its_shape else 1)


def real_share(facing: Sequence[Sums], unlearned: float) -> float:
    """Of a shift, from each fold's windows as they face their picks, and the share of the shape that is unlearned.

    A reference that has not learned the shape settles on the densest part, which passes for a shift. The rest of the
    particle then lies back toward the pick, and the windows' average shows how far (eq. 13). A blob picker's picks are
    exempt: they are on the densest part already, and on a peak of noise that would pass for mass.
    """
    without_each = [way_back([*facing[:fold], *facing[fold + 1 :]]) for fold in range(len(facing))]
    doubt = SIGNIFICANT * np.std(without_each) * (len(facing) - 1) ** 0.5  # the jackknife: one fold alone is too noisy
    return float(np.clip(1 - _CAUTION * unlearned * (way_back(facing) + doubt - _WAY_BACK_BIAS), 0, 1))
