"""The learned 3D maps and the distribution of the views: their files, and what the log says about them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.maps.quality import preferred_share
from relion_racer.centring.maps.reconstruction import SIDE_PX
from relion_racer.images.mrc import write_map
from relion_racer.images.volumes import regridded
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.relion.file_names import INITIAL_MODELS, VIEWS
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table


def write_maps(staging: Staging, outcome: Outcome) -> list[str]:
    """Each specimen's map, in the box that the next job gives the particles. Returns those that may be used."""
    fit, (side_px, angpix) = outcome.fit, map_grid(outcome)
    given = outcome.given_map if fit.uses_given_map else None
    for name, model in zip(INITIAL_MODELS, fit.maps, strict=False):
        density = given.centred(angpix, side_px) if given else regridded(model.density, angpix / fit.angpix, side_px)
        write_map(staging.new / name, density, angpix, model.fault)
    if fit.maps:
        rot_deg, tilt_deg, shares = np.concatenate(view_distributions(outcome)).T
        columns = {"rlnClassNumber": np.arange(1, len(shares) + 1), "rlnAngleRot": rot_deg, "rlnAngleTilt": tilt_deg}
        write_star(staging.new / VIEWS, [Table.of_arrays("views", columns | {"rlnClassDistribution": shares})])
    return [name for name, model in zip(INITIAL_MODELS, fit.maps, strict=False) if not model.fault]


def map_grid(outcome: Outcome) -> tuple[int, float]:
    """The box and the voxel size of the first optics group after the next job: RELION stops at any other."""
    picks, plan, angpix = outcome.picks, outcome.plan, outcome.micrograph_angpix
    if outcome.next_step != "move boxes" and angpix is not None:
        box_px, side_px = outcome.new_box_px
        return side_px, box_px * float(angpix[_of_the_first_group(outcome, np.isfinite(angpix))]) / side_px
    if picks.stack_size is None or not plan.boxes_px.any():
        return SIDE_PX, outcome.fit.angpix
    row = _of_the_first_group(outcome, plan.boxes_px > 0)
    return int(plan.boxes_px[row]), float(picks.stack_size.angpix[row])


def _of_the_first_group(outcome: Outcome, is_known: HostArray) -> int:
    """A row of it. Groups without a kept row are not handed on."""
    groups = outcome.picks.optics_rows
    return int(np.lexsort([np.zeros(len(is_known)) if groups is None else groups, ~outcome.is_kept, ~is_known])[0])


def view_distributions(outcome: Outcome) -> list[HostArray]:
    """For each map, (views, 3): rot and tilt in degrees, and the share of all the particles."""
    angles_deg = [model.angles_deg for model in outcome.fit.maps]
    if not angles_deg:
        return []
    counts = np.bincount(outcome.searched["class"], minlength=1 + sum(map(len, angles_deg)))[1:]
    shares = np.split(counts / max(1, counts.sum()), len(angles_deg))
    return [np.column_stack(pair) for pair in zip(angles_deg, shares, strict=True)]


def about_maps(outcome: Outcome) -> Iterator[tuple[str, str, bool]]:
    """Each with its label, and whether it calls for caution. None of that is a fault of the centring."""
    for number, (name, model) in enumerate(zip(INITIAL_MODELS, outcome.fit.maps, strict=False), 1):
        which = f" {number}" * (len(outcome.fit.maps) > 1)
        if model.fault:
            text = f"should not be used as a reference: {model.fault}. The centres do not depend on that."
        elif outcome.given_map and outcome.fit.uses_given_map:
            z, y, x = outcome.given_map.centre_angst.round(1) + 0.0  # no negative zero
            text = (
                f"is the given map, moved by {np.linalg.norm([x, y, z]):.1f} Å: its centre of mass lay at "
                f"{x:.1f}, {y:.1f}, {z:.1f} Å in X, Y and Z from the middle of its box. The images confirm its detail."
            )
        else:
            text = (
                f"is a first 3D map, to about {model.resolution_px * outcome.fit.angpix:.0f} Å. Its hand is "
                "arbitrary, and it is not on an absolute greyscale."
            )
        yield f"Map{which}", f"{name} {text}", bool(model.fault)
        if model.commonest_share > preferred_share(outcome.fit.picks):
            text = (
                f"Preferred orientation: {model.commonest_share:.0%} of the particles lie in the commonest views. "
                "Views that look alike count as one, so a very symmetric molecule shows this too."
            )
            yield f"Views{which}", text, True
