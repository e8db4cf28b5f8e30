"""Hold the stacks against their coordinates. A joined set has several sources, each with a history of its own."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.agreement import Likeness
from relion_racer.job.inputs.comparisons import PROBED_PICKS, Comparer, Pair, overlapping_boxes, overlaps_between
from relion_racer.job.inputs.plan import Plan, Work
from relion_racer.relion.picks import Picks

_PROBED_STACKS = 8  # of one source, in search of overlapping boxes
_MOST_FOLDERS = 32  # beyond that the folders are those of grid squares, and not of jobs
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
    stack: Plan, micrographs: Plan, picks: Picks, compare: Comparer
) -> tuple[Likeness | None, HostArray]:
    """The worst likeness of all the stacks to their micrographs, and for each pick whether its stack fits."""
    assert picks.coordinates_px is not None
    owners, is_placed, pairs = micrographs.owners(), np.zeros(len(picks), bool), list[Pair]()
    probed = [work for work in stack.with_held if owners[work.rows].max() >= 0]
    for image, rows in probed:
        own = np.flatnonzero(owners[rows] == owners[rows].max())
        own = own[np.argsort(picks.coordinates_px[rows[own], 0], kind="stable")]  # few rows of it are then read
        chosen = own[max(0, len(own) - PROBED_PICKS) // 2 :][:PROBED_PICKS]
        boxes = replace(image.subset(chosen), positions_px=np.zeros((len(chosen), 2)), ctf=None)
        micrograph = micrographs.with_held[owners[rows].max()].image
        pairs.append((boxes, replace(micrograph, positions_px=picks.coordinates_px[rows[chosen]], ctf=None)))
    found, seen = np.array(compare.with_micrographs(pairs)), set[str]()
    for source in _sources(probed):
        is_plain = np.mean(found[source] == "different") <= _CHANCE_SHARE
        seen |= set(found[source].tolist()) - ({"different"} if is_plain else set())
    for (_, rows), alike in zip(probed, found, strict=True):
        is_placed[rows] = alike == "same"
    order: tuple[Likeness, ...] = ("mirrored", "different", "same")
    return next((worst for worst in order if worst in seen), None), is_placed


def placed_by_overlaps(stack: Plan, picks: Picks, compare: Comparer) -> HostArray:
    """The placed picks, with those sources added whose boxes share pixels wherever their coordinates overlap."""

    def probe(source: list[Work]) -> Pair | None:
        numbers = stack.micrograph_numbers
        best = max(source[:_PROBED_STACKS], key=lambda work: overlaps_between(work, work, picks, numbers).size)
        return overlapping_boxes(best, best, picks, numbers)

    sources = [[stack.with_held[number] for number in source] for source in _sources(stack.with_held)]
    sources = [source for source in sources if not any(stack.is_placed[rows].any() for _, rows in source)]
    probes, is_placed = list(map(probe, sources)), stack.is_placed.copy()
    found = iter(compare.overlaps("overlap", [pair for pair in probes if pair]))
    for source, pair in zip(sources, probes, strict=True):
        is_placed[np.concatenate([rows for _, rows in source])] = pair and next(found) == "same"
    return is_placed
