"""The methods that the paper compares sCM with. Each takes (n, side, side) images, protein positive.

Each returns (n, 2) shifts as rows and columns from the pixel side // 2.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, signal

from relion_racer.centring.paper.rings import distances_px
from relion_racer.centring.paper.scm import lowest_points


def _non_negative(images: np.ndarray) -> np.ndarray:
    return images - images.min(axis=(1, 2), keepdims=True)


def _correlate(images: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return signal.fftconvolve(images, kernel[None, ::-1, ::-1], "same", axes=(1, 2))


def lowest_within(landscapes: np.ndarray, offset_range_px: float) -> np.ndarray:
    """The shift to each minimum, at most `offset_range_px` along either axis."""
    side_px = landscapes.shape[-1]
    near = np.abs(np.arange(side_px) - side_px // 2) <= offset_range_px
    return lowest_points(landscapes, near[:, None] & near) - side_px // 2


def centre_of_mass(images: np.ndarray) -> np.ndarray:
    """Of the whole window."""
    mass, side_px = _non_negative(images), images.shape[-1]
    return np.einsum("nyx,ayx->na", mass, np.indices((side_px,) * 2) - side_px // 2) / mass.sum(axis=(1, 2))[:, None]


def global_median_landscape(images: np.ndarray) -> np.ndarray:
    """The mass-weighted distance from each pixel to all the others."""
    return _correlate(_non_negative(images), distances_px(images.shape[-1]))


def local_median_landscape(images: np.ndarray, radius_px: int) -> np.ndarray:
    """The same within a disc. It is lowest where the disc is empty, which is the fault that sCM mends."""
    distance_px = distances_px(radius_px)
    return _correlate(_non_negative(images), distance_px * (distance_px <= radius_px))


def gaussian(radius_px: float) -> np.ndarray:
    """A blob of about the object's size."""
    return np.exp(-2 * (distances_px(int(1.5 * radius_px)) / radius_px) ** 2)


def cross_correlation(images: np.ndarray, template: np.ndarray, offset_range_px: float) -> np.ndarray:
    """The best match with a template of odd side."""
    return lowest_within(-_correlate(images - images.mean(axis=(1, 2), keepdims=True), template), offset_range_px)


def reference_free_alignment(images: np.ndarray, offset_range_px: float, rounds: int = 10) -> np.ndarray:
    """Align each image to the mean of the others, and repeat."""
    side_px = images.shape[-1]
    spectra, shifts_px = fft.rfft2(images - images.mean(axis=(1, 2), keepdims=True)), np.zeros((len(images), 2))
    for _ in range(rounds):
        down, across = (shifts_px[:, axis, None, None] for axis in range(2))
        aligned = spectra * np.exp(2j * np.pi * (down * fft.fftfreq(side_px)[:, None] + across * fft.rfftfreq(side_px)))
        correlations = fft.irfft2(spectra * (aligned.sum(axis=0) - aligned).conj(), (side_px, side_px))
        shifts_px = lowest_within(-fft.fftshift(correlations, axes=(1, 2)), offset_range_px)
    return shifts_px
