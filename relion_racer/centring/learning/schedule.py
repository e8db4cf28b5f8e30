"""Learn a model from a sample of windows: first a radial profile, then classes, and keep what predicts better."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, to_host
from relion_racer.centring.learning.averages import DRAWS, Aligned, Sums, wiener_templates
from relion_racer.centring.learning.calibration import class_errors, find_consensus, regress
from relion_racer.centring.learning.class_centres import density_averages
from relion_racer.centring.learning.rounds import FOLDS, Batch, MapFunction, Matched, Rounds
from relion_racer.centring.matching.estimate import Model
from relion_racer.centring.matching.geometry import Geometry
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.centring.matching.steerable import basis
from relion_racer.centring.matching.whitening import Filtered, Whitening, measure_whitening
from relion_racer.windows import Windows

LearnedMethod = Literal["auto", "classes", "profile"]

SAMPLE_WINDOWS = 4096
BATCH_WINDOWS = 64
PROFILE_ROUNDS = 2
PROFILE_BATCHES = 8
SCHEDULE = ((16, 12), (16, 16), (16, 20), (16, 24), (24, 28), (32, 32), (40, 32), (40, 32))
"""For each round of the classes but the last: the batches that it reads, and the most classes that it leaves."""
BROAD_ROUNDS = 4
"""Rounds before the prior's width is fitted. Vague templates pull little, so it would shrink and trap them."""
WINDOWS_PER_CLASS = 50
FEWEST_CLASSES = 4
SOFTENING = 0.3
"""Where the CTF is weaker than this, class averages undo it only in part."""
LEAST_EVIDENCE_NATS = 0.3
_SEED = 0


def deal(parts: Sequence[Windows], reference: Array) -> list[Windows]:
    """Shuffle host windows, each with its CTF, into equal batches beside `reference`, as many for each fold."""
    if not parts:
        return []
    pixels = np.concatenate([part.pixels for part in parts])
    offsets_px = np.concatenate([part.offsets_px for part in parts])
    ctf = np.concatenate([part.ctf for part in parts])
    order = np.random.default_rng(_SEED).permutation(len(pixels))
    pieces = np.array_split(order, min(len(order), FOLDS * -(-len(order) // (FOLDS * BATCH_WINDOWS))))
    return [Windows(beside(reference, pixels[rows]), offsets_px[rows], beside(reference, ctf[rows])) for rows in pieces]


def learn(
    sample: Sequence[Windows], contrast: int, geometry: Geometry, method: LearnedMethod, map_batches: MapFunction = map
) -> Model | None:
    """Learn from the batches that `deal` made. None if no template explains single windows better than ice does."""
    whitening = measure_whitening(sample[:PROFILE_BATCHES], contrast, geometry)

    def prepare(windows: Windows) -> Batch:
        filtered = Filtered(windows, whitening, geometry)
        return Batch(filtered.whitened(), filtered.density(SOFTENING))

    batches, rng = list(map_batches(prepare, sample)), np.random.default_rng(_SEED)
    profile = Rounds(geometry, _first_profile(batches[:PROFILE_BATCHES], geometry), map_batches, rng)
    for _ in range(PROFILE_ROUNDS):
        by_profile = profile.match(batches[:PROFILE_BATCHES])
        profile.recentre(by_profile, np.zeros(1, complex), fit_widths=False)

    classes = _grow_classes(batches, profile, by_profile)
    by_classes = classes.match(batches, subpixel=True)
    class_model = _class_model(classes, by_classes, whitening)
    model = _without_empty_classes(class_model, classes)
    chosen = by_classes
    if method == "profile" or (method == "auto" and not _clearly_better(by_classes, by_profile)):
        profile.mixture = replace(profile.mixture, prior=classes.mixture.prior)
        by_profile = profile.match(batches, subpixel=True)
        if method == "profile" or by_profile.evidence.mean() > by_classes.evidence.mean():
            model, chosen = _profile_model(profile, by_profile, by_classes, class_model), by_profile
    return model if chosen.evidence.mean() > LEAST_EVIDENCE_NATS else None


def _grow_classes(batches: Sequence[Batch], profile: Rounds, by_profile: Matched) -> Rounds:
    most = max(FEWEST_CLASSES, sum(batch.density.shape[0] for batch in batches) // WINDOWS_PER_CLASS)
    seeds = _seeds(by_profile.aligned, min(most, SCHEDULE[0][1]), profile.rng)
    mixture = Mixture(seeds, np.full((len(seeds), 2), 0.45 / len(seeds)), profile.mixture.prior, symmetric=False)
    classes = replace(profile, mixture=mixture, folds=None)
    for number, (batch_count, class_count) in enumerate(SCHEDULE):
        matched = classes.split(classes.match(batches[:batch_count]), min(most, class_count))
        classes.recentre(matched, classes.centres(matched).offsets_px, fit_widths=number >= BROAD_ROUNDS)
    return classes


def _clearly_better(first: Matched, second: Matched) -> bool:
    """Whether the held-out likelihood is higher beyond doubt, though the two read different windows."""
    variance = sum(matched.evidence.var() / len(matched.evidence) for matched in (first, second))
    return bool(first.evidence.mean() - second.evidence.mean() > 1 + 5 * np.sqrt(variance))


def _class_model(classes: Rounds, matched: Matched, whitening: Whitening) -> Model:
    centres = classes.centres(matched)
    consensus = find_consensus(matched.opinions, classes.mixture.poses, centres.offsets_px)
    classes.recentre(matched, consensus.offsets_px, fit_widths=True)
    trusts, errors_px2 = class_errors(centres.variances_px2, consensus.gaps_px, classes.mixture)
    return Model(classes.geometry, whitening, classes.mixture, trusts, errors_px2, _averages(classes))


def _without_empty_classes(model: Model, classes: Rounds) -> Model:
    """The last round splits nothing, and a round particle needs few classes."""
    assert classes.folds is not None
    counts = classes.folds.total().counts.sum(axis=1)
    live = counts >= min(1, counts.max())
    mixture = replace(model.mixture, templates=model.mixture.templates[live], shares=model.mixture.shares[live])
    kept = {name: getattr(model, name)[live] for name in ("trusts", "errors_px2", "averages")}
    return replace(model, mixture=mixture, **kept)


def _profile_model(profile: Rounds, matched: Matched, by_classes: Matched, class_model: Model) -> Model:
    """A profile has no rival to reveal its errors, so they are measured against the classes."""
    mean_px, reference = profile.mixture.prior.mean_px, by_classes.opinions
    trusts = class_model.trusts[reference.hypotheses[:, 0] // len(class_model.mixture.poses.turns)]
    trust, error_px2 = regress(
        matched.opinions.mean_px - mean_px, trusts * (reference.mean_px - mean_px), reference.presence
    )
    class_error_px2 = np.average(class_model.errors_px2, weights=class_model.mixture.shares.sum(axis=1))
    model = replace(class_model, mixture=profile.mixture, averages=_averages(profile))
    return replace(model, trusts=np.array([trust]), errors_px2=np.array([max(error_px2, class_error_px2)]))


def _averages(rounds: Rounds) -> HostArray:
    assert rounds.folds is not None
    return density_averages(rounds.folds.total(), smoothing_px=0.4)


def _first_profile(batches: Sequence[Batch], geometry: Geometry) -> Mixture:
    """The rotational average of the windows as they were picked."""
    fine = np.concatenate([to_host(batch.whitened.fine) for batch in batches])
    mean = basis().analyse(fine.mean(axis=0).reshape(1, geometry.side_px, geometry.side_px))
    return Mixture(np.where(basis().orders == 0, mean.real, 0), np.full((1, 2), 0.45), PickPrior.broad(), True)


def _seeds(aligned: Aligned, count: int, rng: np.random.Generator) -> HostArray:
    """Single windows, denoised. They differ as views do, where averages of random subsets would all look alike."""
    single = Aligned(*(field[::DRAWS] for field in aligned))
    alone = Sums(np.ones((len(single.white), 2)), single.white, single.density, single.gains, single.picks_px)
    chances = single.weights.astype(np.float64) + 1e-9
    return wiener_templates(alone, False)[rng.choice(len(chances), count, replace=False, p=chances / chances.sum())]
