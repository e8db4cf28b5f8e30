"""Before anything is learned: whether there are particles at the picks, their contrast and their rough size."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from relion_racer.centring.learning.sizing.survey import SIDE_PX, Rings, measure_rings, survey
from relion_racer.engine.fit import Finding
from relion_racer.engine.sampling import cut_sample
from relion_racer.execution.team import Team
from relion_racer.images.picked import PickedImage

_FIRST_ANGPIX = 8.0  # shows particles of 70 to 500 Å
_ZOOM = 3.0
_SEEN_DIAMETERS_PX = (9.0, 0.75 * SIDE_PX)


class Look(NamedTuple):
    """A survey, in Å."""

    contrast: int = 0
    """0 unless the signal is beyond doubt."""
    diameter_angst: float = 0.0
    disc_angst: float = 0.0


def look_at(parts: Sequence[PickedImage], team: Team, hint_angst: float | None = None) -> Look:
    """Survey at a scale that suits most particles, and again at another if they turn out tiny, huge or absent."""
    if not (parts := [part for part in parts if len(part)]):
        return Look()
    finest, is_stack = min(part.file_angpix for part in parts), parts[0].indices is not None
    whole = min(min(part.file.shape) * part.file_angpix for part in parts) / (0.9 * SIDE_PX)
    angpix = max(finest, whole if is_stack else min(whole, _FIRST_ANGPIX))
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
    seen = survey([rings for rings in team.map(partial(_rings, angpix), parts) if rings is not None])
    return Look(seen.contrast, seen.diameter_px * angpix, seen.disc_px * angpix)


def _rings(angpix: float, part: PickedImage) -> Rings | None:
    found = cut_sample(angpix, SIDE_PX, part)
    area_px2 = np.prod(np.ptp(part.positions_px, axis=0) * part.file_angpix / angpix + SIDE_PX / 4)
    return None if found is None else measure_rings(found[1], area_px2 if part.indices is None else np.inf)


def why_no_signal(parts: Sequence[PickedImage], team: Team) -> Finding:
    """Try the ways in which programs differ about the axes."""
    for finding, change in _mix_ups() if parts[0].indices is None else ():
        if look_at(list(map(change, parts)), team).contrast:
            return finding
    return "no signal"


def _mix_ups() -> Iterator[tuple[Finding, Callable[[PickedImage], PickedImage]]]:
    yield "mirrored", lambda part: part.mirrored(0)
    yield "mirrored in X", lambda part: part.mirrored(1)
    yield "exchanged", lambda part: part.remapped(part.positions_px[:, ::-1])
