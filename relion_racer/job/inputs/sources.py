"""Hold each source of particles against its coordinates. A joined set has several, each with a history of its own."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.saved.state import SavedState
from relion_racer.images.agreement import Likeness, likeness, overlap_likeness
from relion_racer.images.picked import PickedImage
from relion_racer.job.inputs.plan import Plan
from relion_racer.relion.picks import Picks

_PROBED_PICKS = 8
_PROBED_STACKS = 8  # of one source, in search of overlapping boxes
_MOST_FOLDERS = 32  # beyond that the folders are those of grid squares, and not of jobs
_OVERLAP = 0.55  # of a box: the distance along each axis up to which two boxes share enough to be compared


def _sources(stack: Plan) -> Iterator[list[int]]:
    """The plan's images, grouped by the job or else the folder that holds them, and by their boxes."""
    paths = [image.file.path for image in stack.images]
    homes = [job[0] if (job := re.match(r".*?/job\d{3,}/", path)) else os.path.dirname(path) for path in paths]
    if len(set(homes)) > _MOST_FOLDERS:
        homes = [home if "/job" in home else home.partition("/")[0] for home in homes]
    groups: dict[object, list[int]] = {}
    for number, (home, image) in enumerate(zip(homes, stack.images, strict=True)):
        groups.setdefault((home, image.file.shape, image.file_angpix, image.treatment), []).append(number)
    yield from groups.values()


def compare_with_micrographs(stack: Plan, micrographs: Plan, picks: Picks, state: SavedState) -> Likeness | None:
    """The worst likeness of any source's boxes to their micrographs. Those that fit are marked as placed."""
    assert picks.coordinates_px is not None
    owners, pairs, sources = np.full(len(picks), -1), [], []
    for number, rows in enumerate(micrographs.rows):
        owners[rows] = number
    for source in _sources(stack):
        if (first := next((n for n in source if owners[stack.rows[n]].max() >= 0), None)) is not None:
            rows = stack.rows[first]
            chosen = np.flatnonzero(owners[rows] == owners[rows].max())[:_PROBED_PICKS]
            boxes = replace(stack.images[first].subset(chosen), positions_px=np.zeros((len(chosen), 2)), ctf=None)
            places_px = picks.coordinates_px[rows[chosen]]
            pairs.append((boxes, replace(micrographs.images[owners[rows].max()], positions_px=places_px, ctf=None)))
            sources.append(source)
    found = state.remembered_likenesses("match", pairs, likeness)
    for source, alike in zip(sources, found, strict=True):
        stack.is_placed[np.concatenate([stack.rows[number] for number in source])] = alike == "same"
    return next((worst for worst in ("mirrored", "different", "same") if worst in found), None)


def place_by_overlaps(stack: Plan, picks: Picks, state: SavedState) -> None:
    """Mark as placed the sources whose boxes share pixels wherever their coordinates say that they overlap."""
    sources = [source for source in _sources(stack) if not stack.is_placed[stack.rows[source[0]]].all()]
    probes = [_overlapping(stack, source[:_PROBED_STACKS], picks) for source in sources]
    found = iter(state.remembered_likenesses("overlap", [pair for pair in probes if pair], overlap_likeness))
    for source, pair in zip(sources, probes, strict=True):
        stack.is_placed[np.concatenate([stack.rows[number] for number in source])] = pair and next(found) == "same"


def _overlapping(stack: Plan, numbers: list[int], picks: Picks) -> tuple[PickedImage, PickedImage] | None:
    """Pairs of boxes from one stack, each with its position on the point midway between the two."""
    assert picks.coordinates_px is not None
    assert picks.micrographs is not None
    assert picks.micrograph_angpix is not None
    best: tuple[HostArray, HostArray, HostArray, PickedImage] | None = None
    for image, rows in ((stack.images[number], stack.rows[number]) for number in numbers):
        assert image.indices is not None
        places_px = picks.coordinates_px[rows] * picks.micrograph_angpix[rows, None] / image.file_angpix
        gaps = np.abs(places_px[:, None] - places_px).max(axis=2) / min(image.file.shape)
        micrographs = picks.micrographs.places[rows]
        can_pair = (micrographs[:, None] == micrographs) & (image.indices[:, None] < image.indices) & (gaps < _OVERLAP)
        first, second = np.nonzero(can_pair)
        if best is None or len(first) > len(best[0]):
            best = first, second, (places_px[second] - places_px[first]) / 2, image
    if best is None or not len(best[0]):
        return None
    some = np.unique(np.linspace(0, len(best[0]) - 1, _PROBED_PICKS).astype(int))
    first, second, halfway_px = (x[some] for x in best[:3])
    return (
        replace(best[3].subset(first), positions_px=halfway_px, ctf=None),
        replace(best[3].subset(second), positions_px=-halfway_px, ctf=None),
    )
