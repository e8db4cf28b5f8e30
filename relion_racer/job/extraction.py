"""`--extract`: whether new boxes can be cut, which picks each stack holds, and the stacks that are still to be cut."""

from __future__ import annotations

import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.first_look import contrast_of
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, flagged
from relion_racer.errors import RacerError
from relion_racer.execution.team import Team
from relion_racer.images.extraction import STACK_NAME, Extractor, centre_pixels
from relion_racer.images.micrograph import PickedMicrograph
from relion_racer.images.mrc import ImageFile, open_images
from relion_racer.job.inputs.plan import Plan, Unreadable, Work, runs
from relion_racer.job.log import Progress, say
from relion_racer.job.options import Boxes
from relion_racer.job.outputs.sizes import advised_box_px, advised_side_px, believed_angpix
from relion_racer.relion.file_names import STACKS
from relion_racer.relion.next_input import Extracted
from relion_racer.relion.picks import Picks
from relion_racer.relion.table import Names
from relion_racer.wording import counted, in_bytes

_TABLE_BYTES = 1500  # for each pick, in all the tables and the state, with the last pass's beside them


def check_extraction(picks: Picks, plan: Plan) -> None:
    """Refuse, before any computing, if there are no micrographs, or if boxes from them would lose something."""
    leave_out = "Leave --extract out, and the log will say how to move the stack's own boxes"
    refusals = [
        (picks.micrographs is None or picks.coordinates_px is None, "the input names no micrographs", leave_out),
        (plan.likeness == "mirrored", "the stack is mirrored against its micrographs", leave_out),
        (
            plan.coordinate_scale != 1,
            "the coordinates do not fit the micrographs",
            f"Set --coord_scale to {plan.coordinate_scale:g}",
        ),
        (
            plan.is_reworked(picks),
            "the stack was polished, subtracted or otherwise changed, which new boxes would lose",
            leave_out,
        ),
        (believed_angpix(picks, plan) is None, "the micrographs' pixel size is not known", "Give them as --in_mics"),
        (
            plan.kind == "stack" and not (plan.has_micrographs and (plan.likeness or not plan.work)),
            "not all of the micrographs are at hand, with the picks inside them",
            "Restore them, or give them as --in_mics",
        ),
    ]
    for is_so, cause, remedy in refusals if len(picks) else ():
        if is_so:
            raise RacerError(f"--extract cannot be used, since {cause}", remedy)


@dataclass(frozen=True)
class Extraction:
    """A stack holds all of a micrograph's picks. So it can be cut before the filters are known, and outlasts them."""

    extractor: Extractor
    stacks: list[Work]
    places: HostArray
    """(n, 2): each pick's stack, and its image there; -1 if its box would hold nothing."""

    @staticmethod
    def of(picks: Picks, plan: Plan, fit: Fit, boxes: Boxes, home: Path, team: Team) -> Extraction:
        """In the boxes that the user asked for, or else in the advised ones."""
        angpix = believed_angpix(picks, plan)
        box_px = advised_box_px(fit, angpix) if boxes.extract is True else boxes.extract
        side_px = advised_side_px(box_px) if boxes.rescale is True else boxes.rescale or box_px
        stacks, places = [] if angpix is None else _stacks(picks, plan, angpix, box_px), np.full((len(picks), 2), -1)
        for number, (_, rows) in enumerate(stacks):
            places[rows, 0], places[rows, 1] = number, np.arange(len(rows))
        contrast = fit.contrast if plan.kind == "micrographs" else contrast_of([image for image, _ in stacks], team)
        return Extraction(Extractor(home / STACKS, box_px, side_px, contrast <= 0, boxes.float16), stacks, places)

    def check_the_room(self, records: HostArray, uncentred: Collection[HostArray]) -> None:
        """Stop unless the disk can hold what is to be cut. The records of the `uncentred` rows are still to come."""
        extractor, waiting = self.extractor, {int(self.places[rows[0], 0]) for rows in uncentred}
        for partial in extractor.folder.glob(".*.partial"):  # of a pass that was killed
            with suppress(OSError):
                partial.unlink()
        counts = [
            len(rows)
            for number, (image, rows) in enumerate(self.stacks)
            if number in waiting or not extractor.is_done(image, records["shift_angst"][rows])
        ]
        if not counts:
            return
        needed, folder = sum(map(extractor.stack_bytes, counts)), extractor.folder
        if needed + _TABLE_BYTES * len(records) > (
            free := shutil.disk_usage(folder if folder.exists() else folder.parent).free
        ):
            raise RacerError(
                f"the boxes need {in_bytes(needed)} and the tables more, but {folder.parent} has {in_bytes(free)} free",
                "Free some space and continue the job, or make them smaller with --rescale or --float16",
            )
        say(f"Boxes: {sum(counts):,} of {extractor.box_px} pixels are to be cut, which takes {in_bytes(needed)}.")

    def cut_the_rest(self, records: HostArray, team: Team) -> list[Unreadable]:
        """The stacks that were not cut as their picks were centred. Returns the micrographs that could not be read."""
        readable = [work for work in self.stacks if not flagged(records[work.rows], Flag.UNREADABLE).all()]
        left = [work for work in readable if not self.extractor.is_done(work.image, records["shift_angst"][work.rows])]
        if left:
            say(f"Cutting the boxes of {counted(len(left), 'micrograph')}.")
        progress, unreadable = Progress(sum(len(rows) for _, rows in left)), []
        for place, error in team.each(self.extractor, [(image, records["shift_angst"][rows]) for image, rows in left]):
            unreadable += [Unreadable(error, left[place].rows)] if error else []
            progress.advance(len(left[place].rows))
        return unreadable

    def result(self, records: HostArray) -> Extracted:
        """Where each pick's box lies, and in which stack."""
        extractor, centres_px, paths = self.extractor, np.zeros((len(records), 2)), []
        for image, rows in self.stacks:
            centres_px[rows] = centre_pixels(image, shifts_angst := records["shift_angst"][rows])
            paths.append(str(extractor.path(image, shifts_angst)))
        stacks, numbers = Names(paths, self.places[:, 0]), self.places[:, 1] + 1
        return Extracted(stacks, numbers, centres_px, extractor.box_px, extractor.side_px, extractor.float16)


def _stacks(picks: Picks, plan: Plan, angpix: HostArray, box_px: int) -> list[Work]:
    """The picks of each readable micrograph whose boxes hold some of it, in an order of their own."""
    assert picks.micrographs is not None
    assert picks.coordinates_px is not None
    (names, places), found = picks.micrographs, []
    known = {image.file.path: image.file for image in plan.images if plan.kind == "micrographs"}
    others = [name for name in names if name not in known]
    files: dict[str, object] = {**known, **dict(zip(others, open_images(others), strict=True))}
    positions_px = picks.coordinates_px + picks.starts_angst / angpix[:, None]
    for rows in runs(np.arange(len(picks)), np.nan_to_num(angpix), places):
        if isinstance(file := files[names[places[rows[0]]]], ImageFile) and file.count == 1:
            own_px = positions_px[rows]
            order = np.lexsort(own_px.T[::-1])
            beyond_px = np.maximum(-own_px[order], own_px[order] - np.subtract(file.shape, 1)).max(axis=1)
            if (order := order[beyond_px < box_px / 2]).size:
                found.append(Work(PickedMicrograph(file, float(angpix[rows[0]]), own_px[order]), rows[order]))
    return found


def unused_stacks(home: Path, extracted: Extracted | None) -> list[Path]:
    """Those of earlier passes that this one's tables do not name. Later jobs may, so none is ever deleted."""
    used = set(map(Path, extracted.stacks.values)) if extracted else set()
    return sorted(
        path for path in (home / STACKS).glob("*.mrcs") if STACK_NAME.fullmatch(path.name) and path not in used
    )
