"""Centre the picks of one image: cut its windows on the host, have them searched, and make their records."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field

import numpy as np
from scipy.fft import next_fast_len

from relion_racer.arrays import Array, HostArray, device_key
from relion_racer.centring.estimate.crowding import make_room
from relion_racer.centring.estimate.estimator import Estimates, Estimator
from relion_racer.centring.estimate.orientations import euler_angles_deg
from relion_racer.centring.paper.scm import scm_shifts, within
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import Flag, raise_flag, unmoved
from relion_racer.errors import UnreadableImageError
from relion_racer.execution.tasks import Columns, Pending, SearchingTask
from relion_racer.images.boxes import PickedBoxes
from relion_racer.images.loaded import LoadedImage
from relion_racer.images.picked import PickedImage
from relion_racer.windows import Windows

SCM_RADIUS_PX = 8  # the cone passes so little high frequency that a finer grid gains nothing
SCM_DIAMETER_PX = 2 * SCM_RADIUS_PX + 1  # the cone ends half a pixel beyond its last ring


@dataclass
class Centrer(SearchingTask):
    """A task for a team. Its result is an image's records, or the reason why the image cannot be read."""

    fit: Fit
    _estimators: dict[str, Estimator] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __reduce__(self) -> tuple[type[Centrer], tuple[Fit]]:
        return Centrer, (self.fit,)  # another process builds its own tables

    def prepare(self, image: PickedImage) -> None:
        """Start fetching an image that is next in line."""
        image.prefetch()

    def __call__(self, picked: PickedImage) -> Pending | HostArray | UnreadableImageError:
        """Read the image, and cut the windows of the picks that can be centred."""
        fit = self.fit
        try:
            image = picked.load(self._angpix)
        except UnreadableImageError as error:
            return error
        records, rows = unmoved(len(picked), fit.unknown_angst), image.searchable
        raise_flag(records, image.blank, Flag.BLANK)
        if fit.method != "none" and len(rows):
            windows = image.windows(rows, self._side_px)
            if not (fit.signal_test and fit.signal_test.finds_nothing(windows)):
                return Pending(windows, (image.without_pixels(), records, rows))
            raise_flag(records, rows, Flag.NO_SIGNAL)
        return self._placed(image, records, np.zeros((len(records), 2)))

    def most_windows(self, image: PickedImage) -> tuple[int, int]:
        """One for each pick. Those of a micrograph share their CTF."""
        side_px, ctfs = self._side_px, len(image) if isinstance(image, PickedBoxes) and image.ctf is not None else 1
        return len(image), len(image) * side_px**2 + ctfs * side_px * (side_px // 2 + 1)

    @property
    def _angpix(self) -> float:
        return self.fit.diameter_angst / SCM_DIAMETER_PX if self.fit.method == "scm" else self.fit.angpix

    @property
    def _side_px(self) -> int:
        if self.fit.model is not None:
            return self.fit.model.geometry.side_px
        # The signal test needs a range of a radius.
        offset_range_px = max(int(self.fit.offset_range_angst / self._angpix), SCM_RADIUS_PX)
        return 2 * int(next_fast_len(offset_range_px + 2 + SCM_RADIUS_PX, real=True))

    def search(self, windows: Windows, like: Array) -> Estimates:
        """By the model, or else by the sCM."""
        if self.fit.model is None:
            offset_range_px, nothing = self.fit.offset_range_angst / self._angpix, np.zeros(windows.size, int)
            shifts_px = scm_shifts(windows, SCM_RADIUS_PX, offset_range_px, self.fit.contrast, like)
            at_limit = np.hypot(*shifts_px.T) > offset_range_px - 1
            return Estimates(shifts_px, nothing, nothing, at_limit, nothing * np.nan, nothing)
        with self._lock:  # each racing thread would build the tables for itself
            if (key := device_key(like)) not in self._estimators:
                self._estimators[key] = Estimator(self.fit.model, like)
        return self._estimators[key](windows)

    def finish(self, context: tuple[LoadedImage, HostArray, HostArray], columns: Columns) -> HostArray:
        """A shift beyond `--max_shift` is cut there, and what it loses counts as error."""
        (image, records, rows), found = context, Estimates(*columns)
        shifts_px, wanted_px = np.zeros((len(records), 2)), found.shifts_px.astype(float)
        if image.is_one_field and (model := self.fit.model) and (seen := found.classes > 0).any():
            centres_px, diameter_px = (image.positions_px[rows] + wanted_px)[seen], self.fit.size_angst / image.angpix
            wanted_px[seen] += model.shrinkages.mean() * make_room(
                centres_px, found.uncertainties_px[seen], diameter_px
            )
        shifts_px[rows] = within(wanted_px, self.fit.offset_range_angst / image.angpix)
        lost_px = np.hypot(*(wanted_px - shifts_px[rows]).T)
        records["uncertainty_angst"][rows] = np.hypot(found.uncertainties_px, lost_px) * image.angpix
        records["class"][rows], records["score"][rows] = found.classes, found.llr
        if self.fit.maps:
            records["angles_deg"][rows] = euler_angles_deg(found.frames)
        raise_flag(records, rows[found.at_limit | (lost_px > 1e-3)], Flag.LIMIT)
        return self._placed(image, records, shifts_px)

    def _placed(self, image: LoadedImage, records: HostArray, shifts_px: HostArray) -> HostArray:
        """No pick is moved off its image."""
        (first_px, last_px), picks_px = image.bounds_px, image.positions_px
        centres_px = np.clip(picks_px + shifts_px, np.minimum(first_px, picks_px), np.maximum(last_px, picks_px))
        records["shift_angst"] = (centres_px - picks_px) * image.angpix
        room_px = np.minimum(centres_px - image.edges_px[0], image.edges_px[1] - centres_px).min(axis=1)
        raise_flag(records, room_px * image.angpix < self.fit.diameter_angst / 2, Flag.EDGE)
        return records
