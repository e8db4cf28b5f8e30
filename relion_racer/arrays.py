"""One body of array code for NumPy and CuPy. Every copy between host and device is made here.

Array code asks `namespace(x)` for its functions, and brings in host arrays with `beside` or `constant`, so it never
names a device.
"""

from __future__ import annotations

import sys
import weakref
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array on any device. The libraries share no static type."""

HostArray: TypeAlias = NDArray[Any]

TINY = 1e-20
"""Keeps a sum that may be 0 from being divided by."""
_constants: dict[tuple[int, str], Array] = {}
_CACHED_FLOATS = 2**18  # a megabyte
_FIXED_POINT = 512  # from here to twice as much, a float has 9 bits before its point, and its exponent is even
EXPONENT_OFFSET = _FIXED_POINT + 127 - 0.0573
"""With the bias of a float's exponent, less the mean excess of a chord over the curve 2^x."""


def on_host(array: Array) -> bool:
    """Whether this is a NumPy array."""
    return isinstance(array, np.ndarray)


def namespace(array: Array) -> Any:
    """The library whose functions work on `array`."""
    return np if on_host(array) else sys.modules["cupy"]


def device_key(array: Array) -> str:
    """Equal for arrays on the same device."""
    return str(array.device)


def beside(like: Array, values: Array) -> Array:
    """`values` on the device that holds `like`, with floating point numbers in single precision."""
    if not on_host(values):
        return values
    values = np.ascontiguousarray(values, dtype={"f": np.float32, "c": np.complex64}.get(values.dtype.kind))
    return namespace(like).asarray(values)  # a process has one GPU


def uploaded(like: Array, pinned: HostArray) -> Array:
    """Like `beside`, straight from pinned memory. CuPy's `asarray` would first copy it into such memory of its own."""
    if on_host(like):
        return pinned
    copy = namespace(like).empty(pinned.shape, pinned.dtype)
    copy.set(pinned)
    return copy


def constant(like: Array, values: HostArray) -> Array:
    """Like `beside`, for an array that never changes. It is uploaded once, and kept for as long as it lives."""
    if on_host(like):
        return beside(like, values)
    key = id(values), device_key(like)
    if key not in _constants:
        _constants[key] = beside(like, values)
        weakref.finalize(values, _constants.pop, key, None)
    return _constants[key]


def to_host(array: Array) -> HostArray:
    """`array` as a NumPy array."""
    host: HostArray = array if on_host(array) else array.get()
    return host


def all_to_host(*arrays: Array) -> list[HostArray]:
    """Several arrays as NumPy arrays, for the price of one wait."""
    if on_host(arrays[0]):
        return list(arrays)
    xp = namespace(arrays[0])
    packed = to_host(xp.concatenate([xp.ascontiguousarray(array).ravel().view(np.uint8) for array in arrays]))
    pieces = np.split(packed, np.cumsum([array.nbytes for array in arrays])[:-1])
    return [piece.copy().view(array.dtype).reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)]


def group_numbers(*keys: HostArray) -> HostArray:
    """(n,) numbers from 0 that are equal where all these host columns are. They rise with the first, then the next."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        if (key[1:] != key[:-1]).any():  # most are constant, and sorting is slow
            values, places = np.unique(key, return_inverse=True)
            numbers = np.unique(numbers * len(values) + places, return_inverse=True)[1] if numbers.any() else places
    return numbers


def _fft(array: Array) -> Any:
    if on_host(array):
        from scipy import fft  # twice as fast as NumPy's in single precision

        return fft
    return namespace(array).fft


def rfft2(images: Array) -> Array:
    """The half spectrum of each image in (..., ny, nx)."""
    return _fft(images).rfftn(images, axes=(-2, -1))


def irfft2(spectra: Array, shape: tuple[int, int]) -> Array:
    """The inverse of `rfft2`, for images of `shape`."""
    return _fft(spectra).irfftn(spectra, s=shape, axes=(-2, -1))


def row_numbers(array: Array) -> Array:
    """0, 1, 2, ... as a column, one for each row of `array`."""
    return namespace(array).arange(len(array))[:, None]


def gather_each(array: Array, indices: Array) -> Array:
    """`array[i, indices[i]]` for every i, where `array` is (n, m, ...) and `indices` is (n, k)."""
    return array[row_numbers(array), indices]


def squares(images: Array, side_px: int) -> Array:
    """A view of (n, ny, nx) images whose entry [i, y, x] is the square of image i with its first corner at (y, x)."""
    (count, ny, nx), strides = images.shape, images.strides
    shape = (count, ny - side_px + 1, nx - side_px + 1, side_px, side_px)
    return namespace(images).lib.stride_tricks.as_strided(images, shape, (*strides, *strides[1:]))


def highest(scores: Array, count: int) -> Array:
    """The indices of the `count` highest finite float32 scores of each row, in rising order of index."""
    count = min(count, scores.shape[1])
    if on_host(scores):
        # Each score carries its index in its last bits. Partitioning numbers is thrice as fast as `argpartition`.
        index_bits = np.int32(2 ** (scores.shape[1] - 1).bit_length() - 1)
        keys = scores.view(np.int32) & ~index_bits
        keys |= np.arange(scores.shape[1], dtype=np.int32)
        keys.view(np.float32).partition(-count, axis=1)
        return np.sort(keys[:, -count:] & index_bits, axis=1).astype(np.intp)
    chosen = scores.argsort(axis=1)[:, -count:]  # CuPy's partition is this sort too
    return gather_each(chosen, chosen.argsort(axis=1))


def pieces(array: Array, row_floats: int) -> list[slice]:
    """Runs of its rows whose work, of so many numbers each, stays in a processor's cache. A GPU takes all at once."""
    size = max(1, _CACHED_FLOATS // row_floats) if on_host(array) else len(array)
    return [slice(first, first + size) for first in range(0, len(array), size)]


def rows_times(table: Array, rows: Array, matrices: Array) -> Array:
    """`table[rows[i]] @ matrices[i]` for every i. The table may hold several vectors in a row."""
    xp, width, row_floats = namespace(table), matrices.shape[1], rows.shape[1] * table[0].size
    products = xp.empty((len(rows), row_floats // width, matrices.shape[2]), np.float32)
    for piece in pieces(rows, row_floats):
        chosen = table.take(rows[piece], axis=0)
        xp.matmul(chosen.reshape(len(chosen), -1, width), matrices[piece], out=products[piece])
    return products


def to_relative_odds(logs2: Array) -> Array:
    """Overwrite (n, m) float32 logarithms with 2^(logs2 - peak), to within 4%. Return each row's peak.

    A float's bits are nearly its logarithm, so an addition and a shift do the work of `exp2` in a third of the time.
    The floor keeps denormal numbers, which are slow, out of later sums.
    """
    peaks, bits = logs2.max(axis=1, keepdims=True), logs2.view(np.int32)
    logs2 += np.float32(EXPONENT_OFFSET) - peaks
    namespace(logs2).clip(logs2, np.float32(_FIXED_POINT + 64), np.float32(_FIXED_POINT + 128), out=logs2)
    bits <<= 9
    return peaks[:, 0]
