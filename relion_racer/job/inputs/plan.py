"""Group the picks by image file, and check every header before any computing."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.settings import Settings
from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.images.agreement import Likeness
from relion_racer.images.mrc import ImageFile, open_image
from relion_racer.images.picked import STACK_PART_IMAGES, PickedImage
from relion_racer.job.inputs.checks import check_box, check_diameter, header_warnings
from relion_racer.job.options import Inputs
from relion_racer.relion.picks import Picks
from relion_racer.relion.table import Names

Kind = Literal["micrographs", "stack"]

_HEADERS_AT_ONCE = 16  # a network file system answers many requests in the time of one


@dataclass
class Plan:
    """The work. Images and their picks are in an order of their own, so that the input's order changes nothing."""

    kind: Kind
    angpix: HostArray
    """(n,): the pixel size of each pick's file."""
    angpix_source: str
    images: list[PickedImage] = field(default_factory=list)
    rows: list[HostArray] = field(default_factory=list)
    """For each image, the input rows of its picks."""
    unreadable: list[tuple[str, HostArray]] = field(default_factory=list)
    """What is wrong, and the rows that it concerns."""
    outside: list[HostArray] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reason: str = ""
    """Why it is this kind of image."""
    likeness: Likeness | None = None
    """How the stack compares with the micrographs, if both are there."""
    has_micrographs: bool = False
    """Whether a stack could be cut from them again."""
    boxes_px: HostArray = field(default_factory=lambda: np.zeros(0, int))
    """(n,): the side of each pick's box; 0 where its stack cannot be read."""
    is_placed: HostArray = field(default_factory=lambda: np.zeros(0, bool))
    """(n,): whether the pick's coordinates can be believed. Those beside a stack may be placeholders, or binned."""
    coordinate_scale: float = 1.0
    """The factor that the coordinates beside a stack lack."""

    def __post_init__(self) -> None:
        if not len(self.is_placed):
            self.boxes_px, self.is_placed = (
                np.zeros(len(self.angpix), int),
                np.full(len(self.angpix), self.kind != "stack"),
            )


def plan_work(kind: Kind, picks: Picks, inputs: Inputs, settings: Settings) -> Plan:
    """The plan for one kind of image. Unreadable files are listed in it; anything else that is wrong is raised."""
    is_stack = kind == "stack"
    names = picks.stacks if is_stack else picks.micrographs if picks.coordinates_px is not None else None
    if names is None:
        columns = "rlnImageName" if is_stack else "rlnMicrographName and coordinates"
        raise RacerError(f"{inputs.path} has no {columns}, which --source {kind} needs", "Use --source auto")
    stated = picks.stack_angpix if is_stack else picks.micrograph_angpix
    source = picks.stack_angpix_source if is_stack else picks.micrograph_angpix_source
    plan = Plan(kind, np.full(len(picks), np.nan) if stated is None else stated, source)
    warnings: dict[str, str] = {}
    for file, rows in _opened(names, is_stack=is_stack):
        if isinstance(file, str):
            plan.unreadable.append((file, rows))
            continue
        if stated is None:
            plan.angpix[rows] = _unstated_angpix(plan, file, inputs.angpix, picks.original_angpix)
        plan.boxes_px[rows] = file.shape[1] * is_stack
        if is_stack and picks.box_px is not None:
            check_box(file, picks.box_px[rows], inputs.path)
        warnings = dict(header_warnings(file, None if stated is None else float(stated[rows[0]]), source)) | warnings
        _add_file(plan, file, rows, picks, inputs, settings)
    plan.warnings += warnings.values()
    if stated is None and plan.images:
        plan.warnings.append(
            f"No STAR file gives the pixel size of the {kind}, so {plan.images[0].file_angpix:g} Å was taken from "
            f"{plan.angpix_source}. If that is wrong, so are the shifts: give --in_mics, or set --angpix."
        )
    return plan


def _opened(names: Names, *, is_stack: bool) -> Iterator[tuple[ImageFile | str, HostArray]]:
    """Each file, or what is wrong with it, with its rows."""

    def attempt(name: str) -> ImageFile | str:
        try:
            file = open_image(name)
        except UnreadableImageError as error:
            return str(error)
        is_movie = not is_stack and file.count > 1
        return (
            f"{name} holds {file.count} frames, so it is a movie. Give the motion-corrected micrographs"
            if is_movie
            else file
        )

    groups, pool = _runs(np.arange(len(names.places)), names.places), ThreadPoolExecutor(_HEADERS_AT_ONCE)
    try:
        yield from zip(pool.map(attempt, [names.values[names.places[rows[0]]] for rows in groups]), groups, strict=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _runs(rows: HostArray, *keys: HostArray) -> list[HostArray]:
    """`rows` split into those with equal keys, in the order of the keys."""
    order = np.lexsort(keys)
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(rows[order], np.flatnonzero(changes) + 1) if len(rows) else []


def _unstated_angpix(plan: Plan, file: ImageFile, given: float | None, original: float | None) -> float:
    if given and file.angpix in (None, 1.0):  # many programs write 1 when they do not know
        plan.angpix_source = "--angpix, as if the stack were not binned"
        return given
    is_placeholder = file.angpix == 1 and original and abs(1 / original - round(1 / original)) > 0.01
    if file.angpix is None or is_placeholder or not 1e-3 < file.angpix < 1e6:
        raise RacerError(
            f"no pixel size is known for {file.path}", "Give the micrographs as --in_mics, or set --angpix in Å"
        )
    plan.angpix_source = "the MRC headers"
    return round(file.angpix, 6)


def _add_file(plan: Plan, file: ImageFile, rows: HostArray, picks: Picks, inputs: Inputs, settings: Settings) -> None:
    indices = premultiplied = np.zeros(len(rows), int)
    if plan.kind == "stack":
        indices, rows = _image_indices(plan, file, rows, picks)
        premultiplied = np.zeros(len(rows)) if picks.premultiplied is None else picks.premultiplied[rows]
    for part in _runs(np.arange(len(rows)), indices // STACK_PART_IMAGES, plan.angpix[rows], premultiplied):
        members, angpix = rows[part], float(plan.angpix[rows[part[0]]])
        check_diameter(settings, file, angpix, is_stack=plan.kind == "stack")
        positions_px = picks.starts_angst[members] / angpix
        if plan.kind == "micrographs":
            positions_px = positions_px + picks.coordinates_px[members]  # type: ignore[index]
        from_corner_px = positions_px + (np.array(file.shape) // 2 if plan.kind == "stack" else 0)
        inside = ((from_corner_px >= -0.5) & (from_corner_px <= np.array(file.shape) - 0.5)).all(axis=1)
        plan.outside.append(members[~inside])
        ctf = None if picks.ctf is None else picks.ctf[members]
        ties = [] if ctf is None else [ctf[name] for name in ctf.dtype.names or ()]
        order = np.lexsort([*ties, *positions_px.T[::-1], indices[part]])
        if len(order := order[inside[order]]):
            treatment: Literal["raw", "flipped", "premultiplied"]
            treatment = "premultiplied" if premultiplied[part[0]] else "flipped" if inputs.ctf_phase_flipped else "raw"
            numbers = indices[part] if plan.kind == "stack" else None
            image = PickedImage(file, angpix, positions_px, numbers, ctf, treatment)
            plan.images.append(image.subset(order))
            plan.rows.append(members[order])


def _image_indices(plan: Plan, file: ImageFile, rows: HostArray, picks: Picks) -> tuple[HostArray, HostArray]:
    """The indices of those rows whose image is in the file, and those rows."""
    assert picks.image_numbers is not None
    numbers = picks.image_numbers[rows].astype(np.int64)
    if file.count == 1:
        numbers[numbers == -1] = 1
    wrong = (numbers < 1) | (numbers > file.count)
    if wrong.any():
        number = numbers[wrong][0]
        asked = "no image number" if number < 0 else f"image {number}"
        problem = f"{file.path} holds images 1 to {file.count}, but particle {rows[wrong][0] + 1} names {asked}"
        plan.unreadable.append((f"{problem}. Correct its rlnImageName", rows[wrong]))
    return numbers[~wrong] - 1, rows[~wrong]
