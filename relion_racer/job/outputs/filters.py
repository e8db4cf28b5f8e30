"""Flag junk and duplicates, and choose the rows that are set aside."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import UNSEARCHED, Flag, flagged, is_junk, moves_angst, raise_flag
from relion_racer.engine.scores import scores_of, suggested_cut
from relion_racer.errors import RacerError
from relion_racer.images.mrc import ImageFile, open_images
from relion_racer.job.inputs.plan import Plan
from relion_racer.job.options import Filters
from relion_racer.relion.picks import Picks

_DUPLICATE_DISTANCE = 0.25  # of the diameter


def check_filters(picks: Picks, filters: Filters) -> None:
    """Refuse, before any computing, a filter that lacks what it needs."""
    for name in ("remove_duplicates", "remove_edge"):
        if getattr(filters, name) and len(picks) and not picks.can_be_placed:
            raise RacerError(
                f"--{name} needs coordinates and the micrographs' pixel size", "Give --in_mics, or set --angpix"
            )
    if filters.remove_edge and len(picks) and not filters.skip_bad and np.isnan(_micrograph_shapes_px(picks)).any():
        raise RacerError("--remove_edge needs the micrographs, to know their size", "Give them as --in_mics")


def duplicate_distance_angst(filters: Filters, fit: Fit) -> float:
    """Picks that end closer than this are duplicates, whether or not they are removed. 0 if none can be told."""
    given = filters.remove_duplicates
    return _DUPLICATE_DISTANCE * fit.least_size_angst if given is None or isinstance(given, bool) else given


def with_flags(records: HostArray, picks: Picks, plan: Plan, fit: Fit, filters: Filters) -> HostArray:
    """Those for junk and for duplicates."""
    records = records.copy()
    if fit.model is not None:
        raise_flag(records, is_junk(records), Flag.JUNK)
    goes_anyway = any_of(rejections(picks, plan, records, filters, fit, was_moved=True), len(records))
    duplicates = _duplicates(picks, plan, records, duplicate_distance_angst(filters, fit), goes_anyway)
    raise_flag(records, duplicates, Flag.DUPLICATE)
    return records


def _centres_angst(picks: Picks, records: HostArray) -> HostArray:
    centres: HostArray = picks.places_angst + picks.starts_angst + records["shift_angst"]
    return centres


def placed(plan: Plan, records: HostArray) -> HostArray:
    """The picks whose coordinates were shown to fit: by their boxes, or by the particles on their micrograph."""
    if plan.kind == "stack":
        return plan.is_placed
    found: HostArray = np.bincount(plan.micrograph_numbers, ~flagged(records, UNSEARCHED))[plan.micrograph_numbers] > 0
    return found


def _duplicates(
    picks: Picks, plan: Plan, records: HostArray, distance_angst: float, goes_anyway: HostArray
) -> HostArray:
    """The rows that end closer than `distance_angst` to the keeper of their spot. Symmetry copies count as one.

    A refined particle is always a keeper. Then come the most certain of those that no other filter sets aside.
    """
    if not picks.can_be_placed or not distance_angst:
        return np.zeros(0, int)
    centres, has_a_centre = _centres_angst(picks, records), plan.is_held | ~flagged(records, UNSEARCHED)
    rows = np.arange(len(picks)) if picks.copies is None else np.unique(picks.copies, return_index=True)[1]
    rows = rows[(placed(plan, records) & has_a_centre & np.isfinite(centres[:, 0]))[rows]]
    if len(rows) < 2:
        return rows[:0]
    from scipy.spatial import KDTree  # slow to import

    rows = rows[_may_be_close(centres.take(rows, axis=0) / distance_angst, plan.micrograph_numbers[rows])]
    points = np.column_stack([centres[rows], 2.0 * distance_angst * plan.micrograph_numbers[rows]])  # keeps those apart
    is_close = np.isfinite(KDTree(points).query(points, [2], distance_upper_bound=distance_angst)[0]).ravel()
    rows, points = rows[is_close], points[is_close]
    tree, duplicate, is_held, own = KDTree(points), np.zeros(len(rows), bool), plan.is_held[rows], records[rows]
    ranks = moves_angst(own), own["uncertainty_angst"], flagged(own, Flag.JUNK), goes_anyway[rows], ~is_held
    for index in np.lexsort([*points.T, *ranks]):
        if not duplicate[index]:
            near = tree.query_ball_point(points[index], np.nextafter(distance_angst, 0))
            duplicate[near] = ~is_held[near]
            duplicate[index] = False
    if picks.copies is None:
        return rows[duplicate]
    return np.flatnonzero(np.isin(picks.copies, picks.copies[rows[duplicate]]))


def _may_be_close(places: HostArray, micrographs: HostArray) -> HostArray:
    """Places less than 1 apart share a square of side 2 on one of four grids. Sorting is faster than a tree."""
    (down, across), found = np.floor(places).astype(np.int64).T, np.zeros(len(places), bool)
    for first, second in np.ndindex(2, 2):
        squares = (micrographs.astype(np.int64) << 40) + ((down + first) >> 1 << 20) + ((across + second) >> 1)
        order = np.argsort(squares)
        pairs = np.flatnonzero(np.diff(squares[order]) == 0)
        found[order[pairs]] = found[order[pairs + 1]] = True
    return found


def rejections(
    picks: Picks, plan: Plan, records: HostArray, filters: Filters, fit: Fit, *, was_moved: bool
) -> dict[str, HostArray]:
    """For each filter in force, the rows that it is the first to set aside."""
    tests = {}
    if filters.skip_bad:
        tests["unreadable"] = flagged(records, Flag.UNREADABLE)
    if was_moved:  # otherwise the places and the errors are not to be trusted
        if filters.remove_junk:
            tests["junk"] = flagged(records, Flag.JUNK)
        is_duplicate = flagged(records, Flag.DUPLICATE)
        if filters.remove_duplicates or (filters.remove_duplicates is None and is_duplicate.any()):
            tests["duplicate"] = is_duplicate
        if filters.remove_edge and len(records):
            margin_angst = fit.least_size_angst / 2 if filters.remove_edge is True else filters.remove_edge
            is_placed = placed(plan, records) | (flagged(records, Flag.OUTSIDE) & (plan.kind == "micrographs"))
            tests["at the edge"] = (room_angst(picks, records) < margin_angst) & is_placed
        if filters.remove_poor:
            scores = scores_of(records, fit, plan.work)
            tests["poor"] = (scores < (suggested_cut(records, scores) or -np.inf)) & ~plan.is_held
        if filters.max_uncertainty_angst:
            tests["too uncertain"] = records["uncertainty_angst"] > filters.max_uncertainty_angst
            tests["too uncertain"] &= ~plan.is_held
    taken = np.zeros(len(records), bool)
    for rows in tests.values():
        rows &= ~taken
        taken |= rows
    return tests


def any_of(tests: dict[str, HostArray], count: int) -> HostArray:
    """Which of so many rows any of these filters sets aside."""
    found: HostArray = np.any([np.zeros(count, bool), *tests.values()], axis=0)
    return found


def room_angst(picks: Picks, records: HostArray) -> HostArray:
    """From each centre to the nearest edge of its micrograph; negative outside it."""
    assert picks.micrograph_size is not None
    centres, last = (
        _centres_angst(picks, records),
        (_micrograph_shapes_px(picks) - 1) * picks.micrograph_size.angpix[:, None],
    )
    room: HostArray = np.minimum(centres, last - centres).min(axis=1)
    return room


def _micrograph_shapes_px(picks: Picks) -> HostArray:
    """(n, 2), NaN where the micrograph is unreadable."""
    assert picks.micrographs is not None
    shapes = [x.shape if isinstance(x, ImageFile) else (np.nan, np.nan) for x in open_images(picks.micrographs.values)]
    found: HostArray = np.array(shapes, float)[picks.micrographs.places]
    return found
