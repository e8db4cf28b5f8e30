"""A volume that the user gave. Only how strongly each band of frequencies shows in the images is fitted.

That takes up the map's scale, its sharpening and the images' envelope (model.md, section 9).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relion_racer.arrays import HostArray, irfft2
from relion_racer.centring.grid.geometry import BAND_LIMIT, Geometry
from relion_racer.centring.grid.poses import VIEWS, view_axes
from relion_racer.centring.grid.steerable import as_real, basis
from relion_racer.centring.learning.steps.averages import Sums
from relion_racer.centring.model import HIGH_SNR
from relion_racer.centring.noise.whitening import Whitening

_BAND_CENTRES = BAND_LIMIT * np.linspace(0, 1, 6) ** 1.5  # closer at low frequencies, where the signal is


@dataclass(frozen=True)
class KnownVolume:
    """Its whitened projections in each band, and the gain of each."""

    bands: HostArray
    """(bands, views, functions)"""
    gains: HostArray

    @staticmethod
    def of(density: HostArray, whitening: Whitening, geometry: Geometry) -> KnownVolume:
        """From a centred (z, y, x) cube on the working grid, by the Fourier slice theorem."""
        from scipy import fft, ndimage  # slow to import

        side_px, axes = geometry.side_px, view_axes(VIEWS)[:, ::-1, None, None]
        spectrum = fft.fftshift(fft.fftn(fft.ifftshift(np.pad(density, len(density)))))  # padded, to be interpolated
        frequencies = axes.real * np.fft.rfftfreq(side_px) + axes.imag * np.fft.fftfreq(side_px)[:, None]
        slices = ndimage.map_coordinates(spectrum, np.moveaxis(frequencies + 0.5, 1, 0) * len(spectrum), order=1)
        slices *= geometry.over_spectrum(np.sqrt(whitening.ctf_power / whitening.power))
        filters = np.array([np.interp(geometry.frequencies, _BAND_CENTRES, row) for row in np.eye(len(_BAND_CENTRES))])
        bands = basis().analyse(fft.fftshift(irfft2(filters[:, None] * slices, (side_px, side_px)), axes=(-2, -1)))
        energy = (np.abs(bands.sum(axis=0)) ** 2).sum(axis=1).mean()
        return KnownVolume(bands * np.float32(np.sqrt(HIGH_SNR / 3 / energy)), np.ones(len(bands), np.float32))

    @property
    def references(self) -> HostArray:
        """Its projections, as (views, functions)."""
        return np.tensordot(self.gains, self.bands, 1)

    def fitted(self, sums: Sums) -> KnownVolume:
        """With the gains that fit the class sums best. None is negative, and the floor lets a lost one come back."""
        from scipy import optimize

        roots = np.sqrt(sums.ctf2_weights + 1e-6)
        design = as_real(self.bands * roots).reshape(len(self.bands), -1).T
        gains = optimize.nnls(design, as_real(sums.white / roots).ravel())[0]
        return replace(self, gains=(gains + 1e-3).astype(np.float32))
