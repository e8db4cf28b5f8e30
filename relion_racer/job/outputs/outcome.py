"""All that a finished computation knows. The log, the outputs and the report are views of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.poses import VIEWS
from relion_racer.engine.fit import Fit
from relion_racer.engine.given_map import GivenMap
from relion_racer.engine.records import UNSEARCHED, Flag, flagged, moves_angst
from relion_racer.engine.scores import scores_of, suggested_cut
from relion_racer.engine.verdict import Verdict, decline, judge
from relion_racer.job.inputs.plan import Plan, Unreadable
from relion_racer.job.options import Filters
from relion_racer.job.outputs.filters import any_of, rejections, room_angst
from relion_racer.job.outputs.sizes import MASK_DIAMETERS, advised_box_px, advised_side_px, believed_angpix
from relion_racer.job.outputs.yields import Yields
from relion_racer.relion.file_names import COORDINATES
from relion_racer.relion.micrographs import are_told_apart, inside_name
from relion_racer.relion.next_input import Extracted
from relion_racer.relion.picks import Input, Picks


@dataclass(frozen=True)
class Outcome:
    """The inputs, and one record for each pick in input order."""

    source: Input
    plan: Plan
    fit: Fit
    filters: Filters
    records: HostArray
    unreadable: list[Unreadable]
    given_map: GivenMap | None
    extracted: Extracted | None
    unused_stacks: list[Path]

    @property
    def picks(self) -> Picks:
        """As they were read."""
        return self.source.picks

    @cached_property
    def writes_picks(self) -> bool:
        """Whether there are pick files among the outputs."""
        return Path(COORDINATES) in self.source.outputs()

    @cached_property
    def verdict(self) -> Verdict:
        """How well it went."""
        return judge(self.fit, self.records)

    @property
    def has_uncertainties(self) -> bool:
        """The paper's estimator states none."""
        return self.fit.settings.method != "scm"

    @property
    def was_moved(self) -> bool:
        """Whether any pick was."""
        return self.verdict.state != "left unmoved"

    @property
    def micrograph_angpix(self) -> HostArray | None:
        """(n,), if it can be believed."""
        return believed_angpix(self.picks, self.plan)

    @property
    def mask_angst(self) -> float:
        """For 2D classification; 0 if there is no size."""
        return MASK_DIAMETERS * self.fit.largest_size_angst

    @property
    def inverts(self) -> bool:
        """Whether the micrographs show protein dark. Those behind a stack are taken to."""
        return self.fit.contrast < 0 or self.plan.kind == "stack"

    @cached_property
    def box_px(self) -> int:
        """The advised one, in the micrographs' pixels. 0 if those are unknown."""
        return advised_box_px(self.fit, self.micrograph_angpix)

    @property
    def new_box_px(self) -> tuple[int, int]:
        """The box that was cut or else is advised, and its side after rescaling."""
        cut = self.extracted
        return (cut.box_px, cut.side_px) if cut else (self.box_px, advised_side_px(self.box_px))

    @property
    def is_reworked(self) -> bool:
        """Whether the stack holds something else than its micrographs do."""
        return self.plan.is_reworked(self.picks)

    @cached_property
    def can_re_extract(self) -> bool:
        """Whether RELION would pair each particle with its own micrograph, and write only inside its own job."""
        if self.picks.micrographs is None or not len(self.picks):
            return False
        listed, names = self.source.listed, self.picks.micrographs.values
        can_be_renamed = self.micrograph_angpix is not None  # or the user's own micrographs file must serve
        return are_told_apart(listed.names if listed else names) and (
            can_be_renamed or all(inside_name(name) == name for name in names)
        )

    @cached_property
    def next_step(self) -> Literal["classify", "extract", "re-extract", "move boxes"] | None:
        """How the user gets centred boxes, unless they are cut already."""
        if self.extracted:
            return "classify"
        if self.writes_picks:  # only a re-extraction keeps each particle's own defocus
            return "re-extract" if self.source.has_own_defocus and self.can_re_extract else "extract"
        if self.picks.stacks is None:
            return None
        if self.plan.has_micrographs and self.can_re_extract and not self.is_reworked:
            return "re-extract"
        return "move boxes" if self.plan.boxes_px[self.is_kept].all() else None

    @property
    def is_worth_boxing(self) -> bool:
        """Unmoved particles need no new boxes. Unmoved picks still need their first, unless they must be mended."""
        if not (self.writes_picks or self.extracted) or self.was_moved:
            return self.was_moved and self.next_step is not None and bool(self.is_kept.any())
        return self.fit.finding in ("particles", "too few") and not self.lies_outside and bool(self.is_kept.any())

    @property
    def far_outside(self) -> int:
        """The kept picks whose advised boxes would hold nothing of their micrographs, at which Extract stops."""
        is_outside, angpix = flagged(self.records, Flag.OUTSIDE) & self.is_kept, self.micrograph_angpix
        if self.plan.kind == "stack" or self.extracted or angpix is None or not is_outside.any():
            return 0
        return int((is_outside & (room_angst(self.picks, self.records) <= (1 - self.box_px / 2) * angpix)).sum())

    @cached_property
    def rejections(self) -> dict[str, HostArray]:
        """The rows that each filter set aside."""
        return rejections(self.picks, self.plan, self.records, self.filters, self.fit, was_moved=self.was_moved)

    @cached_property
    def is_kept(self) -> HostArray:
        """(n,): whether no filter set it aside."""
        return ~any_of(self.rejections, len(self.records))

    @cached_property
    def is_extracted(self) -> HostArray:
        """(n,): whether it is kept, and has a new box."""
        return self.is_kept & (self.extracted is not None and self.extracted.numbers > 0)

    @cached_property
    def is_centred(self) -> HostArray:
        """(n,): whether it is kept, and its image could be searched."""
        return self.is_kept & ~flagged(self.records, UNSEARCHED)

    @cached_property
    def searched(self) -> HostArray:
        """The records of those."""
        return self.records.compress(self.is_centred)

    @cached_property
    def has_angles(self) -> bool:
        """Whether all of them do: a profile gives none, and nor did the releases before 0.4."""
        return bool(self.fit.maps and len(self.searched) and np.isfinite(self.searched["angles_deg"]).all())

    @property
    def map_numbers(self) -> HostArray:
        """(n,): the map whose frame each one's angles are in, counted from 1; 0 for junk."""
        numbers: HostArray = -(-self.records["class"] // VIEWS)
        return numbers

    @cached_property
    def scores(self) -> HostArray:
        """(n,): how well each particle fits. 0 where that is unknown."""
        return scores_of(self.records, self.fit, self.plan.work)

    @cached_property
    def score_cut(self) -> float | None:
        """The least score of a particle that fits well, if there are scores."""
        return suggested_cut(self.records, self.scores) if self.was_moved else None

    @cached_property
    def fits_well(self) -> HostArray:
        """(n,): whether it is kept, and reaches that."""
        return self.is_kept & (self.scores >= (self.score_cut or np.inf))

    @cached_property
    def yields(self) -> Yields | None:
        """Of the micrographs, or of the stacks that stand in for them. None without scores."""
        return self._yields_with("poor")

    @cached_property
    def collection(self) -> Yields | None:
        """The same in the input's order, and with all the picks that a filter sets aside for how they fit."""
        by_fit = self.rejections.keys() & {"junk", "too uncertain"}
        found = self._yields_with("poor", *by_fit) if by_fit else self.yields
        return found and found.in_input_order()

    @cached_property
    def declined(self) -> int:
        """How many of the newest of those fall clearly below the earlier ones."""
        return 0 if self.collection is None else decline(self.collection.shares, self.collection.judged)

    def _yields_with(self, *reasons: str) -> Yields | None:
        names, others = self.picks.micrographs or self.picks.stacks, self.rejections.keys() - set(reasons)
        is_counted = ~any_of({reason: self.rejections[reason] for reason in others}, len(self.records))
        if names is None or self.score_cut is None or not is_counted.any():
            return None
        fits_well = is_counted & (self.scores >= self.score_cut)
        return Yields.of(names, self.plan.micrograph_numbers, is_counted, self.plan.is_held, fits_well)

    @property
    def mean_move_angst(self) -> float:
        """Over the kept picks that were searched."""
        return float(moves_angst(self.searched).sum(dtype=float)) / max(1, len(self.searched))

    @property
    def mean_uncertainty_angst(self) -> float:
        """Over the kept picks that were searched."""
        return float(self.searched["uncertainty_angst"].sum(dtype=float)) / max(1, len(self.searched))

    @property
    def lies_outside(self) -> bool:
        """Whether most picks lie outside their images."""
        return 2 * self.count(Flag.OUTSIDE) > len(self.records)

    @property
    def unfiltered(self) -> int:
        """The readable picks that a filter by place had to pass over, and that no other warning names."""
        if not (self.filters.remove_duplicates or self.filters.remove_edge):
            return 0
        return int((~self.plan.is_placed & ~flagged(self.records, UNSEARCHED)).sum())

    def count(self, flag: Flag) -> int:
        """The picks with this flag."""
        return int(flagged(self.records, flag).sum())
