"""What was fitted to a sample of the picks: how to centre them all, or why to move none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from relion_racer.centring.grid.geometry import DIAMETER_PX
from relion_racer.centring.model import Model
from relion_racer.centring.survey.signal_test import SignalTest
from relion_racer.checks import Checks
from relion_racer.engine.misplacement import Change
from relion_racer.engine.settings import Settings
from relion_racer.initial_model import InitialModel

Finding = Literal["particles", "too few", "no signal", "impossible", "other contrast", "other size"] | Change
"""What the picks show: no model passed for single particles; the data contradict an option; or the change to the
coordinates after which they do show particles."""

_USUAL_PICK_ERROR = 0.11  # of the diameter
USUAL_DIAMETER_ANGST = 180.0
_SIZE_ALLOWANCES = (0.6, 0.9), (1.5, 1.0)
"""Returns, and the true size over the measured one that they allow. Faint references show only the core."""


def agree(length: float, measured: float, *, roughly: bool = False) -> bool:
    """Whether a given diameter is as good as the measured one or, `roughly`, not clearly wrong."""
    return bool(abs(np.log(measured / length)) <= np.log(1.4 if roughly else 1.25))


@dataclass(frozen=True)
class Fit:
    """With the settings, all that the records depend on."""

    settings: Settings
    finding: Finding
    picks: int
    """How many were looked at."""
    contrast: int
    """The one in use, which the user may have set: 1 if protein is white, and -1 if it is dark."""
    seen_contrast: int
    digests: tuple[str, ...]
    """The images that it rests on: if it is not final, all that there were."""
    is_final: bool = False
    """More particles would not have it learned again."""
    diameter_angst: float = 0.0
    """The one in use; 0 if there is none."""
    measured_angst: float = 0.0
    """The diameter that the data show; 0 if they show none."""
    grid_angst: float = 0.0
    """The length that spans `DIAMETER_PX` working pixels. It leaves the particle some room."""
    model: Model | None = None
    signal_test: SignalTest | None = None
    coordinate_scale: float = 1.0
    """For binned picks, the factor that they lack."""
    coordinate_offset_px: complex = 0j
    """For picks that all lie off by one vector, what they lack, as column + i row."""
    maps: tuple[InitialModel, ...] = ()
    checks: Checks | None = None
    """Of the model, unless a release before 0.4 learned it."""
    map_fault: str = ""
    """Why a given map was not used."""

    @property
    def uses_given_map(self) -> bool:
        """Whether its references are projections of the user's map."""
        return bool(self.settings.map_digest and self.model and not self.map_fault)

    @property
    def resolution_angst(self) -> float:
        """Of the first map; 0 if there is none, or it should not be used."""
        return self.maps[0].resolution_px * self.angpix if self.maps and not self.maps[0].fault else 0.0

    @property
    def method(self) -> Literal["none", "scm", "profile", "classes"]:
        """The method that centres the picks, if any does."""
        if self.model is not None:
            return "profile" if self.model.mixture.symmetric else "classes"
        can_try = self.diameter_angst and self.finding in ("particles", "too few")
        return "scm" if self.settings.method == "scm" and can_try else "none"

    @property
    def size_angst(self) -> float:
        """The diameter that no hint can sway: as measured, else as given, else 0."""
        return self.measured_angst or self.diameter_angst

    @property
    def largest_size_angst(self) -> float:
        """That the particle may have: a box or a mask must hold it. 0 if there is no size."""
        if self.checks is None or self.uses_given_map:
            return max(self.size_angst, self.diameter_angst)
        returns = _SIZE_ALLOWANCES[0][0] if self.may_show_a_lobe else self.checks.returns
        return max(float(np.interp(returns, *_SIZE_ALLOWANCES)) * self.size_angst, self.diameter_angst)

    @property
    def may_show_a_lobe(self) -> bool:
        """Whether the references' own centre is so uncertain that a molecule around it would have another size.

        Displaced picks cannot tell: they return to a lobe as surely as to a whole molecule.
        """
        if self.model is None or self.checks is None or self.uses_given_map:
            return False
        error_angst = float(self.model.mixture.class_priors @ self.model.errors_px2) ** 0.5 * self.angpix
        return not agree(self.size_angst, self.size_angst + 2 * error_angst)

    @property
    def contradicts_the_diameter(self) -> bool:
        """Whether one that had to be used as it was given is far from what the data show."""
        fixed_angst = self.settings.fixed_diameter_angst
        return bool(fixed_angst and self.measured_angst and not agree(fixed_angst, self.measured_angst, roughly=True))

    @property
    def is_weak(self) -> bool:
        """Whether a learned model has failed its checks, which leaves its size in doubt."""
        return self.checks is not None and not self.checks.passes and not self.uses_given_map

    @property
    def least_size_angst(self) -> float:
        """That the particle may have: rows may be set aside by it. 0 where the job doubts its own diameter."""
        if self.contradicts_the_diameter or self.is_weak or not self.diameter_angst:
            return 0.0
        is_borne_out = agree(self.diameter_angst, self.size_angst)
        return self.diameter_angst if is_borne_out else min(self.diameter_angst, self.size_angst)

    @property
    def angpix(self) -> float:
        """The working pixel size of the model and of the report's pictures."""
        return (self.grid_angst or USUAL_DIAMETER_ANGST) / DIAMETER_PX

    @property
    def offset_range_angst(self) -> float:
        """The longest move."""
        searched_angst = self.model.geometry.offset_range_px * self.angpix if self.model else self.diameter_angst / 2
        return self.settings.max_shift_angst or searched_angst

    @property
    def unknown_angst(self) -> float:
        """The uncertainty of a pick about which nothing could be learned: the error of this picker, or a usual one."""
        if self.model is None:
            return _USUAL_PICK_ERROR * (self.diameter_angst or USUAL_DIAMETER_ANGST)
        shifts_px = self.model.geometry.shifts
        return float(self.model.mixture.shift_prior.probabilities(shifts_px) @ np.abs(shifts_px)) * self.angpix
