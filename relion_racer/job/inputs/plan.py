"""Group the picks by image file, and check every header before any computing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.settings import Settings
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.images.agreement import Likeness
from relion_racer.images.boxes import STACK_PART_IMAGES, PickedBoxes
from relion_racer.images.loaded import Treatment
from relion_racer.images.micrograph import PickedMicrograph
from relion_racer.images.mrc import ImageFile, open_images
from relion_racer.images.picked import PickedImage
from relion_racer.job.inputs.checks import check_box, check_diameter, header_warnings
from relion_racer.job.options import Inputs
from relion_racer.relion.picks import Picks, PixelSize
from relion_racer.relion.table import places_among

Kind = Literal["micrographs", "stack"]


class Work(NamedTuple):
    """An image, and the input rows of its picks."""

    image: PickedImage
    rows: HostArray


class Unreadable(NamedTuple):
    """What is wrong with an image, and the rows that it concerns."""

    error: UnreadableImageError
    rows: HostArray


@dataclass(frozen=True)
class Plan:
    """The work. Images and their picks are in an order of their own, so that the input's order changes nothing."""

    kind: Kind
    angpix_source: str
    work: list[Work]
    held: list[Work]
    """The same for the picks that stay, if others do not. They are only compared."""
    unreadable: list[Unreadable]
    micrograph_numbers: HostArray
    """(n,): equal for the picks of one micrograph. Where none is named, stacks stand in for them."""
    is_held: HostArray
    """(n,): whether the pick has 3D angles, and so stays. Any other that is in no list lies outside its image."""
    boxes_px: HostArray
    """(n,): the side of each pick's box; 0 where its stack cannot be read."""
    is_placed: HostArray
    """(n,): whether the pick's coordinates can be believed. Those beside a stack may be placeholders, or binned."""
    warnings: list[str]
    reason: str = ""
    """Why it is this kind of image."""
    likeness: Likeness | None = None
    """How the stack compares with the micrographs, if both are there."""
    has_micrographs: bool = False
    """Whether a stack could be cut from them again."""
    coordinate_scale: float = 1.0
    """The factor that the coordinates beside a stack lack."""

    @property
    def images(self) -> list[PickedImage]:
        """Those of the work."""
        return [image for image, _ in self.work]

    @cached_property
    def with_held(self) -> list[Work]:
        """The work, and then the picks that stay."""
        return self.work + self.held

    def is_reworked(self, picks: Picks) -> bool:
        """Whether the stack holds something else than its micrographs do."""
        return self.likeness in ("mirrored", "different") or (picks.is_reworked and self.likeness is None)

    def owners(self) -> HostArray:
        """(n,): each pick's place in `with_held`, or -1."""
        owners = np.full(len(self.is_held), -1)
        for number, (_, rows) in enumerate(self.with_held):
            owners[rows] = number
        return owners


def plan_work(kind: Kind, picks: Picks, inputs: Inputs, settings: Settings) -> Plan:
    """The plan for one kind of image. Unreadable files are listed in it; anything else that is wrong is raised."""
    is_stack, count = kind == "stack", len(picks)
    names = picks.stacks if is_stack else picks.micrographs if picks.coordinates_px is not None else None
    if names is None and count:
        columns = "rlnImageName" if is_stack else "rlnMicrographName and coordinates"
        raise RacerError(f"{inputs.path} has no {columns}, which --source {kind} needs", "Use --source auto")
    size = (picks.stack_size if is_stack else picks.micrograph_size) or PixelSize(np.full(count, np.nan), "")
    is_held = np.zeros(count, bool) if inputs.move_refined or picks.has_angles is None else picks.has_angles
    groups = runs(np.arange(count), names.places) if names else []
    files = open_images([names.values[names.places[rows[0]]] for rows in groups] if names else [])
    found, warnings, boxes_px = list[Work | Unreadable](), dict[str, str](), np.zeros(count, int)
    held, numbers = list[Work | Unreadable](), _file_numbers(picks)
    for file, rows in zip(files, groups, strict=True):
        if isinstance(file, UnreadableImageError):
            found.append(Unreadable(file, rows))
            continue
        if np.isnan(angpix := float(size.angpix[rows[0]])):
            remedy = "Give the micrographs as --in_mics, or set --angpix in Å"
            raise RacerError(f"no pixel size is known for {file.path}", remedy)
        boxes_px[rows] = file.shape[1] * is_stack
        if is_stack and picks.box_px is not None:
            check_box(file, picks.box_px[rows], inputs.path)
        check_diameter(settings, file, angpix, is_stack=is_stack)
        warnings = dict(header_warnings(file, angpix, size, kind)) | warnings
        for into, own in ((found, rows[~is_held[rows]]), (held, rows[is_held[rows]])):
            if len(own) and is_stack:
                into += _of_a_stack(file, own, picks, size, inputs)
            elif len(own):
                into += _of_a_micrograph(file, own, picks, size, inputs, int(numbers[own[0]]))
    work, unreadable = _with_picks(found), [x for x in found if isinstance(x, Unreadable)]
    held_work, is_placed = _with_picks(held) if work else [], np.full(count, not is_stack)
    return Plan(
        kind, size.source, work, held_work, unreadable, numbers, is_held, boxes_px, is_placed, [*warnings.values()]
    )


def _with_picks(found: list[Work | Unreadable]) -> list[Work]:
    return [x for x in found if isinstance(x, Work) and len(x.rows)]


def _file_numbers(picks: Picks) -> HostArray:
    """(n,), in order of the names. Two names of one file, such as a link's, get one number."""
    if (names := picks.micrographs or picks.stacks) is None:
        return np.zeros(len(picks), int)
    files = [name if "\0" in name else os.path.realpath(name) for name in names.values]
    numbers: HostArray = np.unique(places_among(files, files), return_inverse=True)[1][names.places]
    return numbers


def _of_a_micrograph(
    file: ImageFile, rows: HostArray, picks: Picks, size: PixelSize, inputs: Inputs, number: int
) -> Iterator[Work | Unreadable]:
    assert picks.coordinates_px is not None
    if file.count > 1:
        cause = f"{file.path} holds {file.count} frames, so it is a movie"
        yield Unreadable(UnreadableImageError(cause, "Give the motion-corrected micrographs"), rows)
        return
    for part in runs(rows, size.angpix[rows]):
        angpix, ctf = float(size.angpix[part[0]]), None if picks.ctf is None else picks.ctf.take(part)
        positions_px = picks.starts_angst[part] / angpix + picks.coordinates_px[part]
        treatment: Treatment = "flipped" if inputs.ctf_phase_flipped else "raw"
        image = PickedMicrograph(file, angpix, positions_px, ctf, treatment, number=number)
        yield _in_order(image, part, positions_px)


def _of_a_stack(
    file: ImageFile, rows: HostArray, picks: Picks, size: PixelSize, inputs: Inputs
) -> Iterator[Work | Unreadable]:
    assert picks.image_numbers is not None
    numbers = picks.image_numbers[rows].astype(np.int64)
    numbers[(numbers == -1) & (file.count == 1)] = 1
    if (wrong := (numbers < 1) | (numbers > file.count)).any():
        asked = "no image number" if numbers[wrong][0] < 0 else f"image {numbers[wrong][0]}"
        cause = f"{file.path} holds images 1 to {file.count}, but particle {rows[wrong][0] + 1} names {asked}"
        yield Unreadable(UnreadableImageError(cause, "Correct its rlnImageName"), rows[wrong])
    indices, rows = numbers[~wrong] - 1, rows[~wrong]
    premultiplied = np.zeros(len(rows)) if picks.premultiplied is None else picks.premultiplied[rows]
    for part in runs(np.arange(len(rows)), indices // STACK_PART_IMAGES, size.angpix[rows], premultiplied):
        angpix, ctf = float(size.angpix[rows[part[0]]]), None if picks.ctf is None else picks.ctf.take(rows[part])
        treatment: Treatment
        treatment = "premultiplied" if premultiplied[part[0]] else "flipped" if inputs.ctf_phase_flipped else "raw"
        image = PickedBoxes(
            file, angpix, picks.starts_angst[rows[part]] / angpix, ctf, treatment, indices=indices[part]
        )
        yield _in_order(image, rows[part], image.positions_px + np.array(file.shape) // 2, indices[part])


def _in_order(image: PickedImage, rows: HostArray, from_corner_px: HostArray, *first_key: HostArray) -> Work:
    """Those of its picks that lie inside it, sorted."""
    inside = ((from_corner_px >= -0.5) & (from_corner_px <= np.array(image.file.shape) - 0.5)).all(axis=1)
    varies = image.ctf is not None and image.ctf.tobytes() != image.ctf[:1].tobytes() * len(image.ctf)
    ties = [image.ctf[name] for name in image.ctf.dtype.names or ()] if image.ctf is not None and varies else []
    order = np.lexsort([*ties, *image.positions_px.T[::-1], *first_key])
    order = order[inside[order]]
    return Work(image.subset(order), rows[order])


def runs(rows: HostArray, *keys: HostArray) -> list[HostArray]:
    """`rows` split into those with equal keys, in the order of the keys."""
    order = np.lexsort(keys)
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(rows[order], np.flatnonzero(changes) + 1) if len(rows) else []
