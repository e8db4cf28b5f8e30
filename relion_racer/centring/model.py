"""The fitted model: references, their class priors, the prior of the offsets, and the shrinkage of the shifts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX, OUTLINE_FREQUENCY, Geometry
from relion_racer.centring.grid.poses import Poses, poses
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.noise.whitening import Whitening

PRIOR_WIDTHS_PX = np.array([DIAMETER_PX / 4, *(0.35 * 1.6 ** np.arange(8))])
"""Pick errors are a mixture of these widths, because real pickers have long tails. All are Gaussians but the first,
which is a soft disc: a blob picker's pick lies anywhere on its particle, and not beyond it."""
PIXEL_VARIANCE_PX2 = 1 / 12
"""Of a position within a pixel, along one axis."""
MANY_PICKS = 0.15
"""As a share: more than a usual picker's junk."""
FEW_WINDOWS = 512
"""Ten to a view: enough for a spectrum, and for one step of the search from a random volume."""
SIGNIFICANT = 2.0
"""In standard errors: what stands out less is put down to chance."""
HIGH_SNR = 64.0
"""A reference's energy in units of the noise. A match then wins 32 nats, and pays a third of them for its pose."""
_FAINT = 2.4  # a match then wins hardly more than its pose and its shift cost
RICHER_GAIN = 0.15
"""Of the LLR: what a richer model must gain on a plainer one. It gains less by fitting frost or neighbours."""
ALIKE = 0.8
"""The correlation from which two references, or two volumes' scores, count as one. Views 20° apart have less."""


@dataclass(frozen=True)
class PickPrior:
    """The distribution of the shifts: a mixture of round components about one mean."""

    mean_px: complex
    weights: HostArray

    @staticmethod
    def broad() -> PickPrior:
        """What is assumed before anything is learned: a width of about a sixth of the diameter."""
        return PickPrior(0j, np.array([0.0, 0.01, 0.01, 0.02, 0.06, 0.25, 0.45, 0.15, 0.05]))

    @staticmethod
    def disc() -> PickPrior:
        """For a pick that tells nothing but that it lies on its particle."""
        return PickPrior(0j, np.eye(len(PRIOR_WIDTHS_PX))[0])

    @staticmethod
    def widest() -> PickPrior:
        """The widest Gaussian, which hardly falls within the range of a search."""
        return PickPrior(0j, np.eye(len(PRIOR_WIDTHS_PX))[-1])

    def toward(self, other: PickPrior, share: float) -> PickPrior:
        """With this share of the other's widths."""
        return PickPrior(self.mean_px, self.weights + share * (other.weights - self.weights))

    def narrowed(self) -> PickPrior:
        """With each Gaussian's weight on the next narrower one."""
        disc, narrowest, second, *others = self.weights
        return PickPrior(self.mean_px, np.array([disc, narrowest + second, *others, 0]))

    @property
    def typical_variance_px2(self) -> float:
        """Over both axes. It is a geometric mean, which the tails hardly sway."""
        return 2 * float(np.exp(self.weights @ np.log(PRIOR_WIDTHS_PX**2 + PIXEL_VARIANCE_PX2)))

    def components(self, shifts_px: HostArray) -> HostArray:
        """(widths, shifts): each component's probabilities, given that the shift is one of these whole pixels."""
        variances_px2 = PRIOR_WIDTHS_PX[:, None] ** 2 + PIXEL_VARIANCE_PX2
        exponents = np.abs(shifts_px - self.mean_px) ** 2 / (2 * variances_px2)
        exponents[0] = (exponents[0] / 2) ** 4  # which keeps its variance
        densities = np.exp(-exponents) + 1e-30
        probabilities: HostArray = densities / densities.sum(axis=1, keepdims=True)
        return probabilities

    def probabilities(self, shifts_px: HostArray) -> HostArray:
        """The probability of each of these whole-pixel shifts."""
        mixed: HostArray = self.weights @ self.components(shifts_px)
        return mixed


@dataclass(frozen=True)
class Mixture:
    """A window is empty ice, or one reference in one pose at one shift and contrast, plus white noise (eq. 1)."""

    references: HostArray
    """(k, functions) coefficients of the whitened references."""
    reference_priors: HostArray
    """(k, 2): the share of picks that show each reference, and its mirror image. The rest are empty."""
    shift_prior: PickPrior
    symmetric: bool
    noise: HostArray
    """(functions,): the variance that a match leaves, over the windows' mean spectrum. The particle's own power is
    part of that spectrum, and what the reference fails to show is noise."""
    contrast_spread: float = 0.0
    """The standard deviation of the particles' contrast, whose mean is 1."""

    @staticmethod
    def even(references: HostArray, prior: PickPrior, ice_prior: float, noise: HostArray | float = 1.0) -> Mixture:
        """With equal priors. A single reference is a profile."""
        priors = np.full((len(references), 2), (1 - ice_prior) / (2 * len(references)))
        noise = np.full(references.shape[1], noise, np.float32)
        return Mixture(references.astype(np.complex64), priors, prior, len(references) == 1, noise)

    def with_ice_prior(self, ice_prior: float) -> Mixture:
        """The same references in the same proportions."""
        return replace(self, reference_priors=self.reference_priors / self.reference_priors.sum() * (1 - ice_prior))

    def for_centring(self) -> Mixture:
        """A wrong shift covers neighbours, whose power is noise. So a noise below 1 is taken halfway to that."""
        return replace(self, noise=np.maximum(self.noise, np.sqrt(self.noise)))

    def llr(self, log_odds: HostArray) -> HostArray:
        """Windows' log odds for a particle, less what the share of empty ice contributes."""
        return log_odds + np.float32(np.log(self.ice_prior / (1 - self.ice_prior)))

    @property
    def poses(self) -> Poses:
        """The ways in which each reference is laid on a window."""
        return poses(self.symmetric)

    @property
    def ice_prior(self) -> float:
        """The share of picks that show no reference."""
        return float(1 - self.reference_priors.sum())

    @property
    def class_priors(self) -> HostArray:
        """(k,): each reference's share of the particles."""
        class_priors: HostArray = self.reference_priors.sum(axis=1) / self.reference_priors.sum()
        return class_priors

    @property
    def powers(self) -> HostArray:
        """(k, functions): of the references, over that of the noise."""
        powers: HostArray = np.abs(self.references) ** 2 / self.noise
        return powers

    @property
    def faintness(self) -> float:
        """The one measure of the signal: the factor by which the mean reference's SNR falls short of a high one.

        A profile has no pose to pay for, and is as sure with a third of the energy.
        """
        return HIGH_SNR / max(1.0, float(self.class_priors @ self.powers.sum(axis=1)) * (3 if self.symmetric else 1))

    @property
    def is_faint(self) -> bool:
        """Whether no single match stands out, so that a window fits thousands a little."""
        return self.faintness > _FAINT

    @property
    def differs_from_a_ball(self) -> bool:
        """Whether a speck of frost can be told from it. A round or a faint particle is itself much like one."""
        return not (self.symmetric or self.is_faint)

    @property
    def outline_noise(self) -> float:
        """The mean of the noise in centring, at the frequencies of a particle's outline and of a picker's blobs."""
        return float(self.for_centring().noise[basis().frequencies < OUTLINE_FREQUENCY].mean())

    @property
    def round_part(self) -> HostArray:
        """(functions,): the mean of all the references in all their poses."""
        return np.where(basis().orders == 0, self.class_priors @ self.references, 0).real.astype(np.complex64)

    @cached_property
    def lookalikes(self) -> int:
        """How many posed references resemble a typical one, itself included."""
        plain, posed = as_real(self.references), as_real(self.poses.apply(self.references))
        norms = np.outer(np.linalg.norm(plain, axis=1), np.linalg.norm(posed, axis=1))
        return round(float(self.class_priors @ (plain @ posed.T >= ALIKE * norms).sum(axis=1)))


@dataclass(frozen=True)
class Model:
    """All that is needed to centre further particles. Its references are centred on their mass."""

    geometry: Geometry
    whitening: Whitening
    mixture: Mixture
    shrinkages: HostArray
    """(k,): the share of a reference's shifts that is real."""
    errors_px2: HostArray
    """(k,): the mean squared error that is then left, beyond what the noise causes."""
    averages: HostArray
    """(k, side, side): the centred class averages, protein positive."""


def joined(models: Sequence[Model], sizes: Sequence[int]) -> Model:
    """The views of all these models, which rest on so many windows each. Each stays centred on its own mass."""
    shares, mixtures = np.divide(sizes, sum(sizes)), [model.mixture for model in models]
    mixture = replace(
        mixtures[0],
        references=np.concatenate([x.references for x in mixtures]),
        reference_priors=np.concatenate(
            [share * x.reference_priors for share, x in zip(shares, mixtures, strict=True)]
        ),
        shift_prior=PickPrior(
            complex(shares @ [x.shift_prior.mean_px for x in mixtures]),
            shares @ [x.shift_prior.weights for x in mixtures],
        ),
        noise=(shares @ [x.noise for x in mixtures]).astype(np.float32),
        contrast_spread=float(shares @ [x.contrast_spread for x in mixtures]),
    )
    return replace(
        models[0],
        mixture=mixture,
        shrinkages=np.concatenate([model.shrinkages for model in models]),
        errors_px2=np.concatenate([model.errors_px2 for model in models]),
        averages=np.concatenate([model.averages for model in models]),
    )
