"""From the last iteration to a model: its centre, the shrinkage of its shifts, and the error that is left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import MASK_RADIUS_PX
from relion_racer.centring.grid.poses import VIEWS, view_axes
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.learning.centres import density_averages, levelled_averages, volume_centre
from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.sample import FOLDS
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.learning.steps.known_volume import KnownVolume
from relion_racer.centring.learning.steps.volume import Volume
from relion_racer.centring.maps.outline import above_solvent, islands
from relion_racer.centring.maps.quality import initial_model
from relion_racer.centring.maps.reconstruction import SIDE_PX
from relion_racer.centring.model import FEW_WINDOWS, SIGNIFICANT, Mixture, Model
from relion_racer.centring.noise.whitening import SOFTENING
from relion_racer.centring.search.posterior import Posterior
from relion_racer.centring.survey.picker import peak_llr
from relion_racer.initial_model import InitialModel

_SHAPE_LLR = 3.5
"""A volume with this mean LLR has learned half of the shape. A round blob alone reaches about 3."""
_BENDING_SPREADS, _MOST_BENDING_PX = (0.04, 0.1), 0.4
"""The spreads of the contrast of rigid and of flexible particles, and how far bending moves the centre of mass."""
_CAUTION, _WAY_BACK_BIAS = 1.6, 0.08
"""The way back comes out short, as the particle's far side falls outside the mask; and is this long with no fault."""


def calibrated(em: EM, *, may_lack_the_shape: bool = False) -> tuple[Model, InitialModel | None]:
    """The model, with its references centred on their mass; and a volume's map (model.md, sections 6 to 8).

    A profile that has not won against a volume `may_lack_the_shape`, however high its LLR is.
    """
    em, errors_px2 = _centred(em)
    mixture, sums = _rounded(em), em.sums
    shrinkages = _shrinkages(em, errors_px2, 0.0 if may_lack_the_shape else _shape_llr(em))
    if not shrinkages.any():  # the mean of such shifts is no more to be trusted
        mixture = replace(mixture, shift_prior=replace(mixture.shift_prior, mean_px=0j))
    averages, is_empty = density_averages(sums, smoothing_px=0.4), sums.counts.sum(axis=1) < 0.25
    averages[is_empty] = basis().render(em.mixture.references[is_empty], averages.shape[-1])
    errors_px2 = _stated_errors_px2(em, errors_px2, shrinkages)
    model = Model(em.sample.geometry, em.sample.whitening, mixture, shrinkages, errors_px2, averages)
    return model, None if em.volume is None else _map_of(em, model)


def _centred(em: EM) -> tuple[EM, HostArray]:
    """With references from all its windows; and the mean squared error of each one's centre."""
    errors_px2 = np.zeros(len(em.mixture.references))
    if isinstance(em.volume, Volume):
        offsets_px, errors_px2 = volume_centre(em.folds, view_axes(VIEWS))
        em = em.recentred(offsets_px)
    return em.maximised(steps=2), errors_px2 + _disagreement_px2(em)


def _rounded(em: EM) -> Mixture:
    """A particle may be one of those that fit no reference. So the expected image is rounder, and the rest noise."""
    mixture, sums = em.mixture.for_centring(), em.sums
    lost = np.float32(min(4 * em.unfitted_share, 0.55))  # for each that fits none, three more fit only in part
    rounder = mixture.references - lost * (mixture.references - mixture.round_part)
    if em.volume is not None:  # no neighbour moves a profile's centre, and a ring apart is its own wall
        is_apart = islands(levelled_averages(sums), sums.counts.sum(axis=1))
        rounder -= basis().analyse(basis().render(rounder, SIDE_PX) * is_apart)
    return replace(mixture, references=rounder, noise=mixture.noise * (1 + lost**2))


def _shrinkages(em: EM, errors_px2: HostArray, shape_llr: float) -> HostArray:
    """The share of each reference's shifts that is real (eq. 13). The prior's spread includes the errors."""
    unlearned = (1 - em.sample.on_peaks**2) * _unlearned_share(shape_llr)
    real = real_share(em.facing, unlearned * (1 if em.volume is None else 2))  # a volume learns half of the way back
    return np.asarray(real * np.maximum(0, 1 - errors_px2 / em.mixture.shift_prior.typical_variance_px2))


def _stated_errors_px2(em: EM, errors_px2: HostArray, shrinkages: HostArray) -> HostArray:
    """With what no posterior shows: that particles differ in shape, and that a reference may stay on a picked lobe."""
    prior, shifts_px, on_peaks = em.mixture.shift_prior, em.sample.geometry.shifts, em.sample.on_peaks
    llr = em.llr.mean() / (1 - em.mixture.ice_prior)
    unlearned = _unlearned_share(llr - peak_llr(on_peaks) / em.mixture.outline_noise)
    hidden_px2 = on_peaks**2 * unlearned * (prior.probabilities(shifts_px) @ np.abs(shifts_px) ** 2) * 2 / 3
    # Fits that scatter beyond the noise come from shapes that vary, up to a point beyond which it is the contrast.
    spread = em.mixture.contrast_spread * (1 - em.mixture.ice_prior)  # junk that passes for a particle adds to it
    most_px = _MOST_BENDING_PX * min(1, em.mixture.faintness)  # and so, if it is bright, do the gaps between views
    errors_px2 = errors_px2 + np.interp(spread, _BENDING_SPREADS, (0, most_px)) ** 2
    return np.asarray(shrinkages**2 * errors_px2 + (1 - shrinkages) ** 2 * prior.typical_variance_px2 + hidden_px2)


def _map_of(em: EM, model: Model) -> InitialModel:
    """The averages undo a weak CTF only in part, and the map can bear more."""
    ctf = np.interp(basis().frequencies, model.geometry.ring_frequencies, np.sqrt(model.whitening.ctf_power))
    sums = em.sums._replace(density=em.sums.density * (ctf + SOFTENING) / (ctf + SOFTENING / 3))
    counts = sums.counts.sum(axis=1)
    averages = above_solvent(density_averages(sums, 0)) * ~islands(levelled_averages(sums), counts)
    return initial_model(averages, counts, view_axes(VIEWS), em.mixture, em.sample.size)


def _disagreement_px2(em: EM) -> float:
    """The error that the references' noise causes, as measured between models from disjoint folds (eq. 14)."""
    sample, mixtures = em.sample, [em.maximised([fold]).mixture for fold in em.folds[:2]]
    rows = np.flatnonzero(sample.fold_numbers == 2)
    rows = rows[np.argsort(em.llr[rows] < 0, kind="stable")][: FEW_WINDOWS // FOLDS]  # ice has no shift to agree on
    found_px = [sample.searched(x, rows, Posterior.over_shifts) @ sample.geometry.shifts for x in mixtures]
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


def _unlearned_share(llr: float) -> float:
    return float(1 / (1 + (max(0.0, llr) / _SHAPE_LLR) ** 4))


def _shape_llr(em: EM) -> float:
    """The mean LLR, as far as it speaks of the shape. A few windows teach only the densest part."""
    return float(em.llr.mean()) * (1 if isinstance(em.volume, KnownVolume) else min(1, em.sample.size / FEW_WINDOWS))


def real_share(facing: Sequence[Sums], unlearned: float) -> float:
    """Of a shift, from each fold's windows as they face their picks, and the share of the shape that is unlearned.

    A reference that has not learned the shape settles on the densest part, which passes for a shift. The rest of the
    particle then lies back toward the pick, and the windows' average shows how far (eq. 13). A blob picker's picks are
    exempt: they are on the densest part already, and on a peak of noise that would pass for mass.
    """
    without_each = [way_back([*facing[:fold], *facing[fold + 1 :]]) for fold in range(len(facing))]
    doubt = SIGNIFICANT * np.std(without_each) * (len(facing) - 1) ** 0.5  # the jackknife: one fold alone is too noisy
    return float(np.clip(1 - _CAUTION * unlearned * (way_back(facing) + doubt - _WAY_BACK_BIAS), 0, 1))
