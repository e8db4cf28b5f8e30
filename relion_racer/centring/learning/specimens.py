"""More than one specimen among the picks. One volume then shows a blend of them, or takes the fainter for ice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.learning.averages import common_profile, own_power
from relion_racer.centring.learning.em import EM
from relion_racer.centring.learning.sample import Sample
from relion_racer.centring.learning.shrinkage import model_of_views
from relion_racer.centring.matching.model import Mixture, Model, PickPrior
from relion_racer.centring.matching.search import NARROW
from relion_racer.centring.matching.steerable import basis

MUCH_ICE = 0.15
"""With a larger share, particles may be hiding in it."""
_SOME_MASS = 0.1
"""Of a matched particle's. Picks on real ice lie in the gaps between particles, and so show less than none."""
_OUTLINE_FREQUENCY, _MUCH_OF_THEIR_OWN = 0.15, 0.04
"""Views that hold this share of the power below that frequency differ in shape, and not just in detail."""
_FEWEST_WINDOWS = 256  # for one volume
_MOST_PASSES, _STILL_GAINING = 3, 1.01


class Specimen(NamedTuple):
    """What was learned from one part of the sample."""

    views: EM
    profile: Mixture


def overlooks_particles(em: EM) -> bool:
    """Whether the last iteration left many windows unmatched that do show something at their picks."""
    is_ice = em.llr < 0
    if em.mixture.ice_prior <= MUCH_ICE or is_ice.all() or not is_ice.any():
        return False
    masses = em.sample.masses(len(is_ice))
    return bool(masses[is_ice].mean() > _SOME_MASS * masses[~is_ice].mean())


def may_be_mixed(views: EM) -> bool:
    """Whether the views show shapes that their volume cannot, or overlook particles."""
    assert views.volume is not None
    sums, shared = views.sums, views.volume.references()
    shared = shared + common_profile(sums.white - sums.ctf2_weights * shared, sums.ctf2_weights)
    powers = own_power(sums, shared), views.mixture.class_priors @ np.abs(views.mixture.references) ** 2
    own, whole = (power[basis().frequencies < _OUTLINE_FREQUENCY].sum() for power in powers)
    return bool(own > _MUCH_OF_THEIR_OWN * whole) or overlooks_particles(views)


def tell_apart(initial: EM, one_llr: float, learn: Callable[[Sample], Specimen]) -> list[Specimen]:
    """Two specimens, if they predict left-out windows with more than `one_llr`; or none.

    The windows are parted by how well they fit the common volume, and then by which of the two they fit better.
    Each pass starts afresh, since a volume keeps what it took from the other specimen.
    """
    sample, best, best_llr = initial.sample, [], one_llr
    fits = sample.log_ratios(initial.mixture, sample.size, NARROW)
    is_first = fits > np.median(fits)
    for number in range(_MOST_PASSES):
        if min(is_first.sum(), (~is_first).sum()) < _FEWEST_WINDOWS:
            break
        pair = [learn(sample.part(chosen)) for chosen in (is_first, ~is_first)]
        llr = _priors(pair) @ ([views.llr.mean() for views, _ in pair] + np.log(_priors(pair)))
        if llr > _STILL_GAINING * best_llr:
            best, best_llr = pair, llr
        elif number:  # the first parting was only a guess
            break
        first, second = (sample.log_ratios(views.mixture, sample.size, NARROW) for views, _ in pair)
        is_first = first > np.maximum(second, 0)
    return best


def model_of_specimens(specimens: Sequence[Specimen]) -> Model:
    """The views of all of them, each centred on its own specimen's mass."""
    priors, models = _priors(specimens), [model_of_views(*specimen) for specimen in specimens]
    mixtures = [model.mixture for model in models]
    mixture = Mixture(
        np.concatenate([x.references for x in mixtures]),
        np.concatenate([share * x.priors for share, x in zip(priors, mixtures, strict=True)]),
        PickPrior(complex(priors @ [x.prior.mean_px for x in mixtures]), priors @ [x.prior.weights for x in mixtures]),
        symmetric=False,
        noise_inflation=float(priors @ [x.noise_inflation for x in mixtures]),
    )
    return Model(
        models[0].geometry,
        models[0].whitening,
        mixture,
        np.concatenate([model.shrinkages for model in models]),
        np.concatenate([model.errors_px2 for model in models]),
        np.concatenate([model.averages for model in models]),
        unplaced_share=float(priors @ [views.faint_prior for views, _ in specimens]),
    )


def _priors(specimens: Sequence[Specimen]) -> HostArray:
    sizes = np.array([views.sample.size for views, _ in specimens])
    priors: HostArray = sizes / sizes.sum()
    return priors
