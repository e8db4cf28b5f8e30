"""Where a binned image shows no specimen: what was filled in or padded, opaque foil, and boxes that hold a filler."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.loaded import cut_windows

_FLAT = 1e-4  # of the usual step between pixels: no more than rounding
_REPEATED = 0.1  # of the step along a line: a filter that ran after the padding leaves some step across it
_PROBED_COLUMNS = 32
_RIM_PX = 3  # the lobes of the binning's kernel
_PARTICLE_PX = 24
_OPAQUE = 12  # deviations of the ice and its particles. Frost seldom reaches it, and gold far exceeds it
_PROBED_PICKS = 64
_MOST_COPIES = 8  # a blob picker may pick one pixel a few times


def filled_in(images: HostArray) -> HostArray:
    """Which pixels of noisy (n, ny, nx) images are exactly flat, as where NaN or padding stood in for data."""
    found, probe = np.zeros(images.shape, bool), images[:, ::_RIM_PX]
    if min(images.shape[1:]) < 2 * _RIM_PX:
        return found
    steps = np.abs(np.diff(probe))
    usual = steps.mean(axis=(1, 2), keepdims=True)
    has_flats = (np.maximum(steps[..., 1:], steps[..., :-1]) < _FLAT * usual).sum(axis=(1, 2)) > _RIM_PX
    for index in np.flatnonzero(has_flats):
        from scipy import ndimage  # slow to import

        if _is_noisy(probe[index]):  # without noise, the solvent is flat too
            is_flat = ndimage.morphological_gradient(images[index], (_RIM_PX, _RIM_PX)) < _FLAT * usual[index]
            found[index] = ndimage.maximum_filter(is_flat, 2 * _RIM_PX + 1)
    return found


def streaks(image: HostArray) -> HostArray:
    """Which pixels lie in margins that repeat one line, as filters pad a micrograph. A model would learn those."""
    either: HostArray = _streaked_rows(image)[:, None] | _streaked_rows(image.T)
    return either


def _streaked_rows(image: HostArray) -> HostArray:
    """A filter that wraps around spoils the outermost rows, so a margin may begin within an eighth of the edge."""
    stride, rows = max(_RIM_PX, image.shape[1] // _PROBED_COLUMNS), np.arange(len(image))
    probe, found = image[:, 1::stride], np.zeros(len(image), bool)
    across, along = (np.abs(x) for x in (np.diff(probe, axis=0), (probe - image[:, :-1:stride])[1:]))
    repeats = (across < _REPEATED * along).sum(axis=1) > probe.shape[1] / 2
    for order in (slice(None), slice(None, None, -1)):
        is_run = repeats[order][1:] & repeats[order][:-1]
        is_margin = is_run & np.logical_and.accumulate(is_run | (rows[2:] < len(rows) / 8))
        found[order] |= rows < (is_margin * (rows[2:] + _RIM_PX)).max(initial=0)
    return found


def foil(image: HostArray, picks_px: HostArray) -> HostArray:
    """Which pixels lie in areas that are wider than a particle, and far darker than anything around the picks."""
    some_px = picks_px[:: 1 + len(picks_px) // _PROBED_PICKS]
    around = cut_windows(image[None], np.zeros(len(some_px), int), some_px, _PARTICLE_PX)
    if not len(around := around[np.isfinite(around).all(axis=(1, 2))]):
        return np.zeros(image.shape, bool)
    is_dark: HostArray = image < np.median(around.mean(axis=(1, 2))) - _OPAQUE * np.median(around.std(axis=(1, 2)))
    if is_dark.sum() < _PARTICLE_PX**2:
        return np.zeros(image.shape, bool)
    from scipy import ndimage

    areas = ndimage.label(is_dark)[0]
    is_wide = np.bincount(areas.ravel())[areas] > (2 * _PARTICLE_PX) ** 2
    return ndimage.maximum_filter(is_dark & is_wide, 2 * _RIM_PX + 1)


def fillers(boxes: HostArray, indices: HostArray) -> HostArray:
    """Which boxes hold a noisy image that stands at many `indices` of their stack."""
    kinds = np.unique(boxes[:, boxes.shape[1] // 2].sum(axis=1) + 1j * boxes.std(axis=(1, 2)), return_inverse=True)[1]
    copies = np.bincount(kinds[np.unique(indices, return_index=True)[1]], minlength=len(boxes))
    return np.isin(kinds, [x for x in np.flatnonzero(copies > _MOST_COPIES) if _is_noisy(boxes[kinds == x][0])])


def _is_noisy(image: HostArray) -> bool:
    """Each difference between neighbours raises noise, and lowers a smooth image."""
    return bool(np.abs(np.diff(image, 2)).mean() > np.abs(np.diff(image)).mean())
