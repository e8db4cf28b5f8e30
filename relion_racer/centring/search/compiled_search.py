"""Hand a search to search.c."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import COARSE_POINTS, Geometry, as_rows_and_columns
from relion_racer.centring.grid.steerable import basis
from relion_racer.centring.model import PIXEL_VARIANCE_PX2, Mixture
from relion_racer.centring.noise.whitening import Whitened
from relion_racer.centring.search.posterior import CHANCES, LOG_FLOOR, Breadth, Posterior
from relion_racer.centring.search.tables import Tables
from relion_racer.compiled.library import Library, Record, checked, vector_width, widened
from relion_racer.rowwise import EXPONENT_OFFSET


class CompiledSearch:
    """The twin of `ArraySearch`, for host windows."""

    def __init__(self, tables: Tables, mixture: Mixture, geometry: Geometry, core: Library) -> None:
        coarse, poses, self._core, self._geometry = tables.coarse, mixture.poses, core, geometry
        side_px, shifts, cells = geometry.side_px, len(geometry.shifts), len(geometry.coarse_cells)
        (references, length), points, pose_count = tables.quarters.shape, len(basis().points), len(poses.rotations)
        components, ranking, rings = len(coarse.axes), len(coarse.linear), side_px // 2
        self._groups, self._group_size = references * pose_count // poses.group_size, poses.group_size
        self._refines = tables.gradients is not None
        if tables.rearrangement.max() >= length or ranking > components:
            raise TypeError("the tables do not fit each other")
        axes = checked(coarse.axes, np.float32, components, len(COARSE_POINTS)).T
        groups = widened(checked(coarse.groups, np.float32, components + 3, self._groups))
        groups[-1, self._groups :] = -np.finfo(np.float32).max / 2  # the columns that fill the last vector have no odds
        self._tables = Record(
            "Tables",
            side_px=side_px,
            side_width=vector_width(side_px),
            ring_count=rings,
            shift_count=shifts,
            point_count=points,
            low_pass=widened(checked(geometry.low_pass, np.float32, side_px, side_px)),
            shifts_px=_whole(geometry.shifts),
            points_px=_whole(basis().points),
            distances_px=checked(geometry.half_grid_distances_px, np.uint8, shifts, rings**2),
            energy_profile=widened(tables.energy_profile, 256),
            coarse_count=cells,
            coarse_point_count=len(COARSE_POINTS),
            component_count=components,
            component_width=vector_width(components + 3),
            ranking_width=vector_width(ranking),
            group_count=self._groups,
            group_width=vector_width(self._groups),
            coarse_cells=geometry.coarse_cells.astype(np.int32),
            coarse_points_px=_whole(COARSE_POINTS),
            neighbours=checked(geometry.coarse_neighbours[0], np.int32, cells, 5),
            spread=checked(coarse.spread, np.float32, cells, 5),
            coarse_log_shift_prior=checked(coarse.log_shift_prior, np.float32, cells),
            ranking_axes=widened(axes[:, :ranking]),
            linear=widened(checked(coarse.linear, np.float32, ranking)),
            quadratic=widened(checked(coarse.quadratic, np.float32, ranking)),
            axes=widened(axes, components + 3),
            groups=groups,
            coarse_ring_energy=checked(coarse.ring_energy, np.float32, rings),
            reference_count=references,
            pose_count=pose_count,
            group_size=poses.group_size,
            quarter_length=length,
            quarters=checked(tables.quarters, np.float32, references, length),
            gradients=None
            if tables.gradients is None
            else checked(tables.gradients, np.float32, 2, references, length),
            rearrangement=checked(tables.rearrangement, np.int32, pose_count, points),
            gradient_turns=checked(tables.gradient_turns, np.float32, pose_count, 2, 2),
            ring_energy=checked(tables.ring_energy, np.float32, references, rings),
            ring_curvature=checked(tables.ring_curvature, np.float32, references, rings),
            log_pose_priors=checked(tables.log_pose_priors, np.float32, references * pose_count),
            log_shift_prior=checked(tables.log_shift_prior, np.float32, shifts),
            contrast_variance=float(mixture.contrast_spread**2),
            pixel_variance_px2=PIXEL_VARIANCE_PX2,
            log_floor=LOG_FLOOR,
            exponent_offset=EXPONENT_OFFSET,
        )

    def posterior(self, windows: Whitened, breadth: Breadth, chances: HostArray | None = None) -> Posterior:
        """Weigh the hypotheses of each window, and draw from them with (n, draws, CHANCES) uniform numbers."""
        geometry, count, rings = self._geometry, len(windows.pixels), self._geometry.side_px // 2
        if min(breadth) < 1:
            raise ValueError(f"{breadth} hands nothing on")
        groups, cells = min(breadth.groups, self._groups), min(breadth.cells, len(geometry.shifts))
        hypotheses, draws = groups * self._group_size, 0 if chances is None else chances.shape[1]
        found = Posterior(
            np.empty((count, hypotheses), np.int32),
            np.empty((count, cells), np.int32),
            np.empty((count, hypotheses, cells), np.float32),
            np.empty((count, len(geometry.shifts)), np.float32),
            np.empty(count, np.float32),
            np.empty((count, draws, 2), np.int32),
            np.zeros((count * self._refines, hypotheses, cells), np.complex64),
            np.empty((count * self._refines, hypotheses), np.float32),
        )
        limits = Record(
            "Breadth",
            coarse_cells=min(breadth.coarse_cells, len(geometry.coarse_cells)),
            cells=cells,
            groups=groups,
            refined_hypotheses=min(breadth.refined_hypotheses, hypotheses),
            draws=draws,
        )
        batch = Record(
            "Windows",
            count=count,
            pixels=checked(np.ascontiguousarray(windows.pixels), np.float32, count, 2 * rings, 2 * rings),
            ctf2_weights=checked(np.ascontiguousarray(windows.ctf2_weights), np.float32, count, rings),
            hidden=checked(np.ascontiguousarray(windows.hidden), np.float32, count, rings**2),
            chances=None if chances is None else checked(chances, np.float32, count, draws, CHANCES),
        )
        outputs = found._asdict() | {"steps_px": found.steps_px.view(np.float32)}
        if self._core.functions.search(self._tables, limits, batch, Record("Posterior", **outputs)):
            raise MemoryError
        return found if self._refines else found._replace(steps_px=None, widths_px2=None)


def _whole(points_px: HostArray) -> HostArray:
    return as_rows_and_columns(points_px).astype(np.int32)
