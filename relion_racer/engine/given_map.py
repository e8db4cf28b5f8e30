"""Where a user's map has its centre of mass, and how large its molecule is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.maps.reconstruction import SIDE_PX, envelope
from relion_racer.centring.matching.geometry import DIAMETER_PX
from relion_racer.images.volumes import DensityMap

_SURVEY_SIDE_PX = 2 * SIDE_PX
_ENCLOSED_MASS = 0.995  # the rest is the soft edge


class GivenMap(NamedTuple):
    """A map, and its molecule."""

    source: DensityMap
    centre_angst: HostArray
    """(z, y, x) from the middle of its box."""
    diameter_angst: float

    @staticmethod
    def of(source: DensityMap) -> GivenMap:
        """Measured on the whole box, and then on a grid that fits. Smoothing undoes noise and sharpening."""
        from scipy import ndimage  # slow to import

        centre_angst, angpix = np.zeros(3), float(max(source.angpix * source.density.shape)) / (_SURVEY_SIDE_PX - 2)
        places_px = np.indices((_SURVEY_SIDE_PX,) * 3).reshape(3, -1).T - _SURVEY_SIDE_PX // 2
        for _ in range(2):
            density = ndimage.gaussian_filter(source.cube(angpix, _SURVEY_SIDE_PX, centre_angst), 0.8)
            is_inside = (envelope(density) & (density > 0)).ravel()
            masses, places_angst = density.ravel()[is_inside], places_px[is_inside] * angpix
            centre_angst = centre_angst + (offset_angst := masses @ places_angst / masses.sum())
            radii_angst = np.linalg.norm(places_angst - offset_angst, axis=1)
            diameter_angst = 2 * float(np.quantile(radii_angst, _ENCLOSED_MASS, weights=masses, method="inverted_cdf"))
            angpix = max(diameter_angst, angpix) / (2 * DIAMETER_PX)
        return GivenMap(source, centre_angst, diameter_angst)

    def centred(self, angpix: float, side_px: int) -> HostArray:
        """On this grid, with its centre of mass on voxel side // 2."""
        return self.source.cube(angpix, side_px, self.centre_angst)
