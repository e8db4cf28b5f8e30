"""Find duplicates, and set aside what the user asked to be set aside."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.records import Flag, flagged, moves_angst, raise_flag
from relion_racer.job.options import Options
from relion_racer.relion.picks import Picks


def _placement(picks: Picks) -> tuple[HostArray, HostArray, HostArray] | None:
    """Each pick's micrograph, coordinates and pixel size, if all three are known."""
    if picks.micrographs is None or picks.coordinates_px is None or picks.micrograph_angpix is None:
        return None
    return picks.micrographs.places, picks.coordinates_px, picks.micrograph_angpix


def can_find_duplicates(picks: Picks) -> bool:
    """Whether the picks' places on their micrographs are known in Å."""
    return _placement(picks) is not None


def flag_duplicates(picks: Picks, records: HostArray, distance_angst: float) -> None:
    """Of picks that end closer than `distance_angst`, flag all but the most certain."""
    if (placement := _placement(picks)) is None:
        return
    micrographs, coordinates_px, angpix = placement
    centres = coordinates_px * angpix[:, None] + picks.starts_angst + records["shift_angst"]
    rows = np.flatnonzero(~flagged(records, Flag.UNREADABLE) & np.isfinite(centres[:, 0]))
    if len(rows) < 2:
        return
    from scipy.spatial import KDTree  # slow to import

    # A third axis keeps the micrographs apart.
    points = np.column_stack([centres[rows], 2.0 * distance_angst * micrographs[rows]])
    tree = KDTree(points, balanced_tree=False)
    close = np.isfinite(tree.query(points, [2], distance_upper_bound=distance_angst)[0]).ravel()
    rows, points = rows[close], points[close]
    tree, duplicate = KDTree(points), np.zeros(len(rows), bool)
    for index in np.lexsort([*points.T, moves_angst(records[rows]), records["uncertainty_angst"][rows]]):
        if not duplicate[index]:
            duplicate[tree.query_ball_point(points[index], np.nextafter(distance_angst, 0))] = True
            duplicate[index] = False
    raise_flag(records, rows[duplicate], Flag.DUPLICATE)


def rejections(records: HostArray, options: Options) -> dict[str, HostArray]:
    """For each filter that was asked for, the rows that it is the first to set aside."""
    tests = {}
    if options.skip_bad:
        tests["unreadable"] = flagged(records, Flag.UNREADABLE)
    if options.remove_duplicates:
        tests["duplicate"] = flagged(records, Flag.DUPLICATE)
    if options.max_uncertainty_angst:
        tests["too uncertain"] = records["uncertainty_angst"] > options.max_uncertainty_angst
    taken = np.zeros(len(records), bool)
    for rows in tests.values():
        rows &= ~taken
        taken |= rows
    return tests
