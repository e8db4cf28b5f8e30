"""Before anything is learned: whether there are particles at the picks, their contrast and their rough size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from relion_racer.centring.survey.discs import SIDE_PX, Rings, measure_rings, survey
from relion_racer.engine.misplacement import Misplacement, in_a_corner, misplacement
from relion_racer.engine.sampling import MOST_GROWTH, SAMPLED_IMAGES, choose_sample, cut_sample
from relion_racer.execution.team import Team
from relion_racer.images.micrograph import PickedMicrograph
from relion_racer.images.picked import PickedImage

SURVEY_WINDOWS = 1024
"""Enough for the faintest particles that can be centred to stand out from chance."""
_FIRST_ANGPIX = 8.0  # shows particles of 70 to 500 Å
_ZOOM = 3.0
_SEEN_DIAMETERS_PX = (9.0, 0.75 * SIDE_PX)
_PICKERS_BIAS = 0.4  # of the diameter: a common offset up to this is one that the centring takes out


class Look(NamedTuple):
    """A survey, in Å."""

    picks: int = 0
    """Those that had an image to look at."""
    contrast: int = 0
    """0 unless the signal is beyond doubt."""
    diameter_angst: float = 0.0
    disc_angst: float = 0.0


def first_look(images: Sequence[PickedImage], team: Team, hint_angst: float | None) -> tuple[Look, Misplacement]:
    """And for micrographs, whether the picks are where they were meant to be."""
    parts = list(choose_sample(images, SURVEY_WINDOWS).values())
    look = _look_at(parts, team, hint_angst)
    if not look.contrast and sum(map(len, images)) > 2 * SURVEY_WINDOWS:  # few of the images may hold particles
        parts = list(choose_sample(images, MOST_GROWTH * SURVEY_WINDOWS, MOST_GROWTH * SAMPLED_IMAGES).values())
        look = _look_at(parts, team, hint_angst)
    if not images or not isinstance(images[0], PickedMicrograph):
        return look, Misplacement()
    found = misplacement(images, effort=1 if look.contrast else 3)
    if found.change == "offset":
        offset_px = [found.offset_px.imag, found.offset_px.real]
        there = _look_at([replace(x, positions_px=x.positions_px + offset_px) for x in parts], team, hint_angst)
        is_far = there.contrast and abs(found.offset_px) * images[0].file_angpix > _PICKERS_BIAS * there.diameter_angst
        found = found if is_far else Misplacement()
    return look, found if found.change or look.contrast else in_a_corner(images)


def contrast_of(images: Sequence[PickedImage], team: Team) -> int:
    """As a first look finds it."""
    return _look_at(list(choose_sample(images, SURVEY_WINDOWS).values()), team, None).contrast


def _look_at(parts: Sequence[PickedImage], team: Team, hint_angst: float | None) -> Look:
    """Survey at a scale that suits most particles, and again at another if they turn out tiny, huge or absent."""
    if not parts:
        return Look()
    finest = min(part.file_angpix for part in parts)
    whole = min(min(part.file.shape) * part.file_angpix for part in parts) / (0.9 * SIDE_PX)
    angpix = max(finest, parts[0].survey_angpix(_FIRST_ANGPIX, whole))
    first = _survey_at(angpix, parts, team)
    low_px, high_px = _SEEN_DIAMETERS_PX
    if first.contrast and first.diameter_angst < low_px * angpix:
        other = max(finest, angpix / _ZOOM)
    elif not first.contrast or first.diameter_angst > high_px * angpix:
        other = min(whole, (hint_angst or 0) / 24 if (hint_angst or 0) > high_px * angpix else angpix * _ZOOM)
        other = max(other, angpix)
    else:
        return first
    second = first if other == angpix else _survey_at(other, parts, team)
    return second if second.contrast else first


def _survey_at(angpix: float, parts: Sequence[PickedImage], team: Team) -> Look:
    seen = survey(found := [rings for rings in team.map(partial(_rings, angpix), parts) if rings is not None])
    return Look(
        sum(len(rings.excess) for rings in found), seen.contrast, seen.diameter_px * angpix, seen.disc_px * angpix
    )


def _rings(angpix: float, part: PickedImage) -> Rings | None:
    found = cut_sample(angpix, SIDE_PX, part)
    return None if found is None else measure_rings(found[1], part.area_angst2(SIDE_PX / 4 * angpix) / angpix**2)
