"""The parameters that a shift depends on, and the working grid that follows from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from relion_racer.centring.matching.geometry import DEFAULT_MAX_SHIFT, DIAMETER_PX, Geometry
from relion_racer.centring.matching.model import PickPrior
from relion_racer.engine.choices import Contrast, Method

SMALLEST_DIAMETER_PX = 8


@dataclass(frozen=True)
class Settings:
    """Saved work is reused only under equal settings."""

    diameter_angst: float
    method: Method = "auto"
    max_shift_angst: float | None = None
    contrast: Contrast = "auto"

    @property
    def angpix(self) -> float:
        """The working pixel size."""
        return self.diameter_angst / DIAMETER_PX

    @property
    def reach_angst(self) -> float:
        """The longest move."""
        return self.max_shift_angst or self.diameter_angst * (0.5 if self.method == "scm" else DEFAULT_MAX_SHIFT)

    @cached_property
    def geometry(self) -> Geometry:
        """The windows of the sample and of the learned methods."""
        return Geometry() if self.method == "scm" else Geometry(self.reach_angst / self.angpix)

    @property
    def unknown_angst(self) -> float:
        """The uncertainty of a pick about which nothing could be learned: the error of a usual picker."""
        return PickPrior.broad().mean_distance_px * self.angpix
