"""The parameters that a shift depends on. Imports only the standard library, since the options hold them too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "classes", "profile", "scm"]
Contrast = Literal["auto", "dark", "white"]

SMALLEST_DIAMETER_PX = 8
LARGEST_HINT = 3
"""In sides of a box."""


@dataclass(frozen=True)
class Settings:
    """Saved work is reused only under equal settings."""

    diameter_angst: float | None = None
    """A hint, unless it is kept."""
    method: Method = "auto"
    max_shift_angst: float | None = None
    contrast: Contrast = "auto"
    keep_diameter: bool = False
    map_digest: str = ""
    """Of a given map."""

    @property
    def fixed_diameter_angst(self) -> float | None:
        """The diameter, if it must be used as it is."""
        return self.diameter_angst if self.keep_diameter or self.method == "scm" else None
