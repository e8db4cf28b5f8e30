"""Learn a model from a sample of windows: first a radial profile, then classes, and keep what predicts better."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from relion_racer.arrays import Array, HostArray, beside, to_host
from relion_racer.centring.averages import DRAWS, Aligned, Sums, wiener_templates
from relion_racer.centring.class_centres import density_averages
from relion_racer.centring.estimate import Model
from relion_racer.centring.geometry import Geometry
from relion_racer.centring.model import Mixture, PickPrior
from relion_racer.centring.rounds import FOLDS, Batch, MapFunction, Rounds
from relion_racer.centring.steerable import basis
from relion_racer.centring.whitening import Filtered, Whitening, measure_whitening
from relion_racer.windows import Windows

LearnedMethod = Literal["auto", "classes", "profile"]

SAMPLE_WINDOWS = 4096
BATCH_WINDOWS = 64
PROFILE_ROUNDS = 3
PROFILE_BATCHES = 16
SCHEDULE = ((16, 12), (16, 16), (24, 20), (24, 24), (32, 28), (40, 32), (40, 32), (64, 32), (64, 0))
"""For each round of the classes: the batches that it reads, and the most classes that it leaves."""
WINDOWS_PER_CLASS = 50
SOFTENING = 0.3
PROFILE_ERROR_PX2 = 2.0
CLASS_ERROR_PX2 = 0.05
_SEED = 0
DEBUG = None
FITP = False
FROZEN = 4


def deal(parts: Sequence[Windows], reference: Array) -> list[Windows]:
    """Shuffle windows on the host into equal batches on the device of `reference`, as many for each fold."""
    if not parts:
        return []
    pixels = np.concatenate([part.pixels for part in parts])
    offsets_px = np.concatenate([part.offsets_px for part in parts])
    ctf = np.concatenate([np.broadcast_to(part.ctf, (len(part.pixels), *part.ctf.shape[1:])) for part in parts])
    order = np.random.default_rng(_SEED).permutation(len(pixels))
    pieces = np.array_split(order, min(len(order), FOLDS * -(-len(order) // (FOLDS * BATCH_WINDOWS))))
    return [Windows(beside(reference, pixels[rows]), offsets_px[rows], beside(reference, ctf[rows])) for rows in pieces]


def learn(
    sample: Sequence[Windows], contrast: int, geometry: Geometry, method: LearnedMethod, map_batches: MapFunction = map
) -> Model:
    """Learn from the batches that `deal` made."""
    whitening = measure_whitening(sample[:PROFILE_BATCHES], contrast, geometry)

    def prepare(windows: Windows) -> Batch:
        filtered = Filtered(windows, whitening, geometry)
        return Batch(filtered.whitened(), filtered.density(SOFTENING))

    batches = list(map_batches(prepare, sample))
    rng = np.random.default_rng(_SEED)
    profile = Rounds(geometry, _first_profile(batches[:PROFILE_BATCHES], geometry), map_batches, rng)
    for _ in range(PROFILE_ROUNDS):
        by_profile = profile.match(batches[:PROFILE_BATCHES], 1, FITP)
    if DEBUG: DEBUG(_model(profile, whitening, PROFILE_ERROR_PX2), by_profile)
    if method == "profile":
        return _model(profile, whitening, PROFILE_ERROR_PX2)

    most = max(2, sum(len(windows.offsets_px) for windows in sample) // WINDOWS_PER_CLASS)
    seeds = _seeds(by_profile.aligned, min(most, SCHEDULE[0][1]), rng)
    mixture = Mixture(seeds, np.full((len(seeds), 2), 0.45 / len(seeds)), PickPrior(profile.mixture.prior.mean_px, PickPrior.broad().weights), False)
    classes = Rounds(geometry, mixture, map_batches, rng)
    for index, (batch_count, class_count) in enumerate(SCHEDULE):
        by_classes = classes.match(batches[:batch_count], min(most, class_count), index >= FROZEN)
        if DEBUG: DEBUG(_model(classes, whitening, CLASS_ERROR_PX2), by_classes)
    if method == "auto" and by_classes.evidence.mean() < by_profile.evidence.mean():
        return _model(profile, whitening, PROFILE_ERROR_PX2)
    return _model(classes, whitening, CLASS_ERROR_PX2)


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


def _model(rounds: Rounds, whitening: Whitening, error_px2: float) -> Model:
    averages = density_averages(rounds.folds.total(), 0.5)
    return Model(rounds.geometry, whitening, rounds.mixture, rounds.centres.variances_px2 + error_px2, averages, 24.0)
