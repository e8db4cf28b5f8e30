"""Hold the stacks against their coordinates. A joined set has several sources, each with a history of its own."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.saved.state import Pair, SavedState
from relion_racer.images.agreement import Likeness, likeness, overlap_likeness
from relion_racer.job.inputs.plan import Plan, Work
from relion_racer.relion.picks import Picks

_PROBED_PICKS = 8
_PROBED_STACKS = 8  # of one source, in search of overlapping boxes
_MOST_FOLDERS = 32  # beyond that the folders are those of grid squares, and not of jobs
_OVERLAP = 0.55  # of a box: the distance along each axis up to which two boxes share enough to be compared
_CHANCE_SHARE = 0.1  # of a source's stacks: dust or an edge may spoil the few boxes that are compared


def _sources(work: list[Work]) -> Iterator[list[int]]:
    """The places of the images, grouped by the job or else the folder that holds them, and by their boxes."""
    paths = [image.file.path for image, _ in work]
    homes = [job[0] if (job := re.match(r".*?/job\d{3,}/", path)) else os.path.dirname(path) for path in paths]
    if len(set(homes)) > _MOST_FOLDERS:
        homes = [home if "/job" in home else home.partition("/")[0] for home in homes]
    groups: dict[object, list[int]] = {}
    for number, (home, (image, _)) in enumerate(zip(homes, work, strict=True)):
        groups.setdefault((home, image.file.shape, image.file_angpix, image.treatment), []).append(number)
    yield from groups.values()


def compare_with_micrographs(
    stack: Plan, micrographs: Plan, picks: Picks, state: SavedState
) -> tuple[Likeness | None, HostArray]:
    """The worst likeness of all the stacks to their micrographs, and for each pick whether its stack fits."""
    assert picks.coordinates_px is not None
    owners, is_placed, pairs = np.full(len(picks), -1), np.zeros(len(picks), bool), list[Pair]()
    for number, (_, rows) in enumerate(micrographs.work):
        owners[rows] = number
    probed = [work for work in stack.work if owners[work.rows].max() >= 0]
    for image, rows in probed:
        own = np.flatnonzero(owners[rows] == owners[rows].max())
        own = own[np.argsort(picks.coordinates_px[rows[own], 0], kind="stable")]  # few rows of it are then read
        chosen = own[max(0, len(own) - _PROBED_PICKS) // 2 :][:_PROBED_PICKS]
        boxes = replace(image.subset(chosen), positions_px=np.zeros((len(chosen), 2)), ctf=None)
        micrograph = micrographs.work[owners[rows].max()].image
        pairs.append((boxes, replace(micrograph, positions_px=picks.coordinates_px[rows[chosen]], ctf=None)))
    found, seen = np.array(state.remembered_likenesses("match", pairs, likeness)), set[str]()
    for source in _sources(probed):
        is_plain = np.mean(found[source] == "different") <= _CHANCE_SHARE
        seen |= set(found[source].tolist()) - ({"different"} if is_plain else set())
    for (_, rows), alike in zip(probed, found, strict=True):
        is_placed[rows] = alike == "same"
    order: tuple[Likeness, ...] = ("mirrored", "different", "same")
    return next((worst for worst in order if worst in seen), None), is_placed


def placed_by_overlaps(stack: Plan, picks: Picks, state: SavedState) -> HostArray:
    """The placed picks, with those sources added whose boxes share pixels wherever their coordinates overlap."""
    sources = [[stack.work[number] for number in source] for source in _sources(stack.work)]
    sources = [source for source in sources if not any(stack.is_placed[rows].any() for _, rows in source)]
    probes, is_placed = [_overlapping(source[:_PROBED_STACKS], picks) for source in sources], stack.is_placed.copy()
    found = iter(state.remembered_likenesses("overlap", [pair for pair in probes if pair], overlap_likeness))
    for source, pair in zip(sources, probes, strict=True):
        is_placed[np.concatenate([rows for _, rows in source])] = pair and next(found) == "same"
    return is_placed


def _overlapping(stacks: list[Work], picks: Picks) -> Pair | None:
    """Pairs of boxes from one stack, each with its position on the point midway between the two."""

    def pairs_in(work: Work) -> tuple[HostArray, HostArray, HostArray]:
        (image, rows), numbers = work, picks.image_numbers[work.rows]  # type: ignore[index]
        micrographs, places_px = picks.places_angst[rows, 0], picks.places_angst[rows, 1:] / image.file_angpix
        gaps = np.abs(places_px[:, None] - places_px).max(axis=2) / min(image.file.shape)
        first, second = np.nonzero(
            (micrographs[:, None] == micrographs) & (numbers[:, None] < numbers) & (gaps < _OVERLAP)
        )
        return first, second, (places_px[second] - places_px[first]) / 2

    found, (image, _) = max(zip(map(pairs_in, stacks), stacks, strict=True), key=lambda item: len(item[0][0]))
    if not len(found[0]):
        return None
    some = np.unique(np.linspace(0, len(found[0]) - 1, _PROBED_PICKS).astype(int))
    first, second, halfway_px = (column[some] for column in found)
    return (
        replace(image.subset(first), positions_px=halfway_px, ctf=None),
        replace(image.subset(second), positions_px=-halfway_px, ctf=None),
    )
