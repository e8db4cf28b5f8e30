"""One body of array code for NumPy and CuPy. Every copy between host and device is made here.

Array code asks `namespace(x)` for its functions, and brings in host arrays with `beside` or `constant`, so it never
names a device.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array on any device. The libraries share no static type."""

HostArray: TypeAlias = NDArray[Any]
Result = TypeVar("Result")

TINY = 1e-20
"""Keeps a sum that may be 0 from being divided by."""
_constants: dict[tuple[int, str], Array] = {}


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


def fused(steps: Callable[..., Result]) -> Callable[..., Result]:
    """`steps(xp, *arrays)`, all elementwise, as a function of the arrays. A GPU runs them as one kernel."""

    @cache
    def kernel() -> Callable[..., Result]:
        cupy = sys.modules["cupy"]
        return cast(
            "Callable[..., Result]", cupy.fuse(kernel_name=steps.__name__)(lambda *arrays: steps(cupy, *arrays))
        )

    @wraps(steps)
    def run(*arrays: Array) -> Result:
        return steps(np, *arrays) if on_host(arrays[0]) else kernel()(*arrays)

    return run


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


def squares(images: Array, side_px: int) -> Array:
    """A view of (n, ny, nx) images whose entry [i, y, x] is the square of image i with its first corner at (y, x)."""
    (count, ny, nx), strides = images.shape, images.strides
    shape = (count, ny - side_px + 1, nx - side_px + 1, side_px, side_px)
    return namespace(images).lib.stride_tricks.as_strided(images, shape, (*strides, *strides[1:]))
