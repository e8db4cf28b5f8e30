"""Where a user's map has its centre of mass, and how large its molecule is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX, ENVELOPE_LEVEL
from relion_racer.centring.maps.reconstruction import SIDE_PX
from relion_racer.images.volumes import DensityMap

_SURVEY_SIDE_PX = 2 * SIDE_PX
_ENCLOSED_MASS = 0.995  # the rest is the soft edge
_NOISE_DEVIATIONS = 3.0  # what noise raises above this stays in specks, which do not join the molecule
_MASKED = 0.002  # of the peak: all that resampling leaves where a mask has set the map to 0
_LEVELS = 50  # among which the solvent's is sought: one step lies well below the envelope's level
_SPECK = 0.05  # of the largest body's mass: more may be a subunit that a weak link holds


class GivenMap(NamedTuple):
    """A map with protein positive, and its molecule."""

    source: DensityMap
    centre_angst: HostArray
    """(z, y, x) from the middle of its box."""
    diameter_angst: float

    @staticmethod
    def of(source: DensityMap) -> GivenMap:
        """Measured on the whole box, and then on a grid that fits. Smoothing undoes noise and sharpening."""
        from scipy import ndimage  # slow to import

        centre_angst, angpix = np.zeros(3), source.angpix * max(source.density.shape) / (_SURVEY_SIDE_PX - 2)
        places_px = np.indices((_SURVEY_SIDE_PX,) * 3).reshape(3, -1).T - _SURVEY_SIDE_PX // 2
        for number in range(2):
            density = ndimage.gaussian_filter(source.cube(angpix, _SURVEY_SIDE_PX, centre_angst), 0.8)
            if not number and -density.min() > density.max():  # protein is the long tail
                source, density = source._replace(density=-source.density), -density
            masses = _molecule(density).ravel()
            masses, places_angst = masses[masses > 0], places_px[masses > 0] * angpix
            centre_angst = centre_angst + (offset_angst := masses @ places_angst / masses.sum())
            radii_angst = np.linalg.norm(places_angst - offset_angst, axis=1)
            diameter_angst = 2 * float(np.quantile(radii_angst, _ENCLOSED_MASS, weights=masses, method="inverted_cdf"))
            angpix = max(diameter_angst, angpix) / (2 * DIAMETER_PX)
        return GivenMap(source, centre_angst, diameter_angst)

    def centred(self, angpix: float, side_px: int) -> HostArray:
        """On this grid, with its centre of mass on voxel side // 2."""
        return self.source.cube(angpix, side_px, self.centre_angst)


def _molecule(density: HostArray) -> HostArray:
    """What the large bodies that stand out from the solvent hold above it, with one more layer for their soft edge."""
    from scipy import ndimage

    is_masked = np.abs(density) <= _MASKED * density.max()
    solvent, noise = _solvent(density[~is_masked])
    if abs(solvent) > density.max() / _LEVELS:  # the mask's soft rim then lies between the two
        density = (density - solvent) * ~ndimage.binary_dilation(ndimage.binary_erosion(is_masked), iterations=4)
    level = np.clip(_NOISE_DEVIATIONS * noise, ENVELOPE_LEVEL * density.max(), density.max() / 2)
    bodies = ndimage.label(density > level)[0]
    masses = np.bincount(bodies.ravel(), (density * (bodies > 0)).ravel())
    molecule: HostArray = np.maximum(density, 0) * ndimage.binary_dilation((masses > _SPECK * masses.max())[bodies])
    return molecule


def _solvent(values: HostArray) -> tuple[float, float]:
    """Its level, which is the commonest value; and its noise, since little else lies below that."""
    counts, edges = np.histogram(values, _LEVELS, (-values.max() / 2, values.max() / 2))
    level = float(edges[counts.argmax() :][:2].mean())
    below = level - values[values < level]
    return level, float(np.median(below)) / 0.675 if below.size else 0.0
