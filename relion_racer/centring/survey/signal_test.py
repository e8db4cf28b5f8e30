"""Tell an image whose picks show no particles from the others, before any pick is moved.

A search cannot tell: among crowded particles, even picks at random places find one nearby.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX
from relion_racer.centring.survey.discs import disc_probes
from relion_racer.windows import Windows

_WEAKEST = 0.5
"""Of the usual excess: thick ice or a low defocus may leave a healthy image this little."""
_SURE = 2.5  # standard errors
_FEWEST_PICKS = 8  # for a standard error


class SignalTest(NamedTuple):
    """How far a disc on the pick usually stands out from the ring around it."""

    radius_px: float
    usual: float

    @staticmethod
    def of(images: Sequence[Windows], radius_px: float, contrast: int) -> SignalTest | None:
        """From the windows of each image. The better images set the standard, however many show nothing."""
        # The ring must stay clear of the neighbours, and inside the window.
        radius_px = min(radius_px, DIAMETER_PX / 2 - 1, (images[0].pixels.shape[-1] / 2 - 1) / 1.5)
        found = np.reshape([_mean_excess(x, radius_px) for x in images if x.size >= _FEWEST_PICKS], (-1, 2))
        means, errors = (found[contrast * found[:, 0] > 0] * [contrast, 1]).T
        # If the images' means are either 0 or m, their second moment over their first is m.
        usual = (means**2 - errors**2).sum() / (means.sum() + 1e-20)
        return SignalTest(radius_px, float(contrast * usual)) if usual > 0 else None

    def finds_nothing(self, windows: Windows) -> bool:
        """Whether the excess may be nothing, and is beyond doubt less than that of the weakest healthy image."""
        if windows.size < _FEWEST_PICKS:
            return False
        mean, error = _mean_excess(windows, self.radius_px)
        doubt = _SURE * error / abs(self.usual)  # a smaller specimen may show far less than usual, but more than this
        return mean / self.usual < min(_WEAKEST / 2, _WEAKEST - doubt, doubt)


@lru_cache(maxsize=8)
def _probe(radius_px: float) -> HostArray:
    return disc_probes(2 * int(1.5 * radius_px) + 2, np.array([radius_px]))[:, 0]


def _mean_excess(windows: Windows, radius_px: float) -> tuple[float, float]:
    """In units of each window's own deviation; and its standard error."""
    probe, middle = _probe(radius_px), windows.pixels.shape[-1] // 2
    half = round(len(probe) ** 0.5) // 2
    pixels = windows.pixels[:, middle - half : middle + half, middle - half : middle + half].reshape(windows.size, -1)
    seen = np.isfinite(pixels)
    pixels = np.where(seen, pixels, np.float32(0))
    pixels -= seen * (pixels.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)).astype(np.float32)[:, None]
    excess = pixels @ probe / (np.sqrt(np.einsum("ij,ij->i", pixels, pixels) / len(probe)) + 1e-20)
    return float(excess.mean()), float(excess.std(ddof=1) / np.sqrt(len(excess)))
