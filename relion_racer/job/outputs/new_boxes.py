"""How RELION gives some of the centred particles new boxes: the advice, and the tables that it names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fnmatch import fnmatch
from functools import cached_property
from itertools import count
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.records import Flag, flagged
from relion_racer.job.outputs.maps import map_grid
from relion_racer.job.outputs.outcome import Outcome
from relion_racer.job.outputs.sizes import advised_box_angst
from relion_racer.relion.advice import Advice
from relion_racer.relion.file_names import (
    COORDINATES,
    COORDINATES_LIST,
    FOR_EXTRACTION,
    FOR_MOVING,
    MICROGRAPHS,
    PARTICLES,
)
from relion_racer.relion.next_input import NextInput, Particles
from relion_racer.relion.nodes import relion_version
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import write_star

Columns = Mapping[str, HostArray]


class NewBoxes:
    """Writes among a run's outputs. Of a table's `name`, `particles.star` is the user's own, and the rest are fit."""

    def __init__(self, outcome: Outcome, staging: Staging) -> None:
        self._outcome, self._new, self.home = outcome, staging.new, staging.home
        self.version = relion_version(staging.home)
        self.tables: list[str] = []
        """The names of the particles files that were written, but for those that only a command may read."""

    @cached_property
    def _input(self) -> NextInput:
        outcome = self._outcome
        boxes_px, stated_px = outcome.plan.boxes_px, outcome.picks.box_px
        otherwise_px = outcome.box_px or boxes_px.max(initial=2) if stated_px is None else stated_px.astype(int)
        return NextInput.of(
            outcome.source, outcome.records["shift_angst"], np.where(boxes_px > 0, boxes_px, otherwise_px)
        )

    @cached_property
    def _extracted(self) -> NextInput | None:
        outcome = self._outcome
        return outcome.extracted and NextInput.of_new_boxes(
            outcome.source, outcome.records["shift_angst"], outcome.extracted
        )

    def write(self, name: str, rows: HostArray, columns: Columns) -> None:
        """A particles file that describes the boxes as they are: the new ones, if any were cut."""
        source = self._extracted or self._input
        self._written(name, source.particles(rows, columns, for_extraction=self._extracted is not None))

    def write_micrographs(self) -> None:
        """With the yields, by which Subset selection can choose among them."""
        outcome, names = self._outcome, self._outcome.picks.micrographs
        assert names is not None
        is_readable = np.ones(len(names.values), bool)
        is_readable[names.places[flagged(outcome.records, Flag.UNREADABLE)]] = False
        shares = None if outcome.yields is None else outcome.yields.shares_by_name
        write_star(self._new / MICROGRAPHS, self._input.micrographs(outcome.is_kept, is_readable, shares))

    def from_picks(self, purpose: str) -> Advice:
        """Extraction from the job's pick files."""
        listed, by_suffix = self.home / COORDINATES_LIST, self.home / COORDINATES
        coordinates = {None: f"{listed} (RELION 4.0, 5.0) or {by_suffix} (3.1)", 3: by_suffix}.get(self.version, listed)
        settings = {"micrograph STAR file": self.home / MICROGRAPHS, "Input coordinates": coordinates}
        return Advice(purpose, "Particle extraction", settings | self._box)

    def for_extraction(self, name: str, rows: HostArray, columns: Columns) -> Path:
        """The table of this name, or one with its rows where RELION could not re-extract from that."""
        path, variant = self.home / name, _variant(name, FOR_EXTRACTION)
        if variant in self.tables:
            return self.home / variant
        if name != PARTICLES and not self._outcome.picks.is_premultiplied:
            return path
        particles = self._input.particles(rows, columns, for_extraction=True)
        return self._written(variant, particles) if particles.is_repaired else path

    def re_extraction(self, purpose: str, particles: Path | str, *, has_angles: bool) -> Advice:
        """Of these particles, on their new centres."""
        outcome = self._outcome
        is_known = outcome.micrograph_angpix is not None
        micrographs = self.home / MICROGRAPHS if is_known else "the one that these were extracted with"
        settings: dict[str, object] = {
            "micrograph STAR file": micrographs,
            "OR re-extract refined particles?": True,
            "Refined particles STAR file": particles,
            "Reset the refined offsets to zero?": False,
            "OR: re-center refined coordinates?": True,
            **self._box,
        }
        if has_angles or self.has_several_pixel_sizes:
            settings["Additional arguments"] = self.unit_option
        return Advice(purpose, "Particle extraction", settings)

    @property
    def unit_option(self) -> str:
        """It makes the map's voxel the unit of a place to re-centre on."""
        return f"--ref_angpix {round(map_grid(self._outcome)[1], 6)}"

    @property
    def has_several_pixel_sizes(self) -> bool:
        """RELION then re-centres only with that option."""
        size = self._outcome.picks.stack_size or self._outcome.picks.micrograph_size
        return size is not None and len(np.unique(size.angpix)) > 1

    def moved(self, purpose: str, name: str, rows: HostArray, columns: Columns) -> tuple[Advice, dict[int, Path]]:
        """Commands that shift the boxes of the table of this name, one for each side; and the table that each makes."""
        boxes_px, commands, made = self._outcome.plan.boxes_px, [], {}
        coordinates, roots = self.moved_coordinates, self._unused_roots(_variant(name, "centred"))
        for side_px in (sides_px := np.unique(boxes_px[rows]).tolist()):
            own = rows & (boxes_px == side_px)
            particles = self._input.particles(own, {**columns, **coordinates}, for_extraction=False)
            is_same = len(sides_px) == 1 and not coordinates and (name != PARTICLES or not particles.is_repaired)
            variant = _variant(name, FOR_MOVING.format(side_px))
            path = self.home / name if is_same else self._written(variant, particles)
            options = "--apply_rounded_offsets_only", "--one_by_one"
            commands.append(["relion_stack_create", "--i", path, "--o", root := next(roots), *options])
            made[side_px] = root.with_suffix(".star")
        return Advice(purpose, "commands", commands=commands), made

    @cached_property
    def moved_coordinates(self) -> dict[str, HostArray]:
        """Where the boxes lie once they are shifted by whole pixels, if that is known. The origins keep the rest."""
        picks = self._outcome.picks
        micrographs, stack = picks.micrograph_size, picks.stack_size
        if not self._outcome.plan.is_placed.all() or picks.coordinates_px is None or not micrographs or not stack:
            return {}
        moves_px = np.round((picks.starts_angst + self._outcome.records["shift_angst"]) / stack.angpix[:, None])
        places_px = picks.coordinates_px + np.round(moves_px * (stack.angpix / micrographs.angpix)[:, None])
        return {"rlnCoordinateX": places_px[:, 1], "rlnCoordinateY": places_px[:, 0]}

    @property
    def _box(self) -> dict[str, object]:
        outcome = self._outcome
        box = f"{outcome.box_px}" + " (a guess)" * (not outcome.fit.size_angst)
        if not outcome.box_px:
            box = f"an even number that spans {advised_box_angst(outcome.fit):.0f} Å on the micrographs"
        settings: dict[str, object] = {"Particle box size (pix)": box}
        if (side_px := outcome.new_box_px[1]) != outcome.box_px:
            settings |= {"Rescale particles?": True, "Re-scaled size (pixels)": side_px}
        return settings | {"Invert contrast?": outcome.inverts}

    def _written(self, name: str, particles: Particles) -> Path:
        write_star(self._new / name, particles[:2])
        self.tables += [name] * (not fnmatch(name, "*" + FOR_MOVING.format("*")))
        return self.home / name

    def _unused_roots(self, name: str) -> Iterator[Path]:
        """Later jobs may be using the boxes that an earlier pass's advice made."""
        roots = (self.home / (name + f"_{number}" * (number > 1)) for number in count(1))
        return (root for root in roots if not any(root.with_suffix(x).exists() for x in (".star", ".mrcs")))


def _variant(table: str, name: str) -> str:
    """The name of a file that stems from this table."""
    return name if table == PARTICLES else f"{Path(table).stem}_{name}"
