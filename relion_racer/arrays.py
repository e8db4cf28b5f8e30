"""One body of array code for NumPy and CuPy. Every copy between host and device is made here.

Array code asks `namespace(x)` for its functions and brings in constants with `beside`, so it never
names a device. It keeps to calls that both the array API standard and CuPy accept.
"""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array on any device. The libraries share no static type."""

HostArray: TypeAlias = NDArray[Any]


def _is_cupy(array: Array) -> bool:
    return type(array).__module__.partition(".")[0] == "cupy"


def namespace(array: Array) -> Any:
    """The library whose functions work on `array`."""
    if isinstance(array, np.ndarray):
        return np
    return sys.modules["cupy"] if _is_cupy(array) else array.__array_namespace__()


def beside(reference: Array, values: HostArray) -> Array:
    """`values` on the device that holds `reference`, with floating point numbers in single precision."""
    single = {"f": np.float32, "c": np.complex64}.get(values.dtype.kind)
    values = np.ascontiguousarray(values, dtype=single)
    if isinstance(reference, np.ndarray):
        return values
    if _is_cupy(reference):
        return namespace(reference).asarray(values)  # each worker thread has made its GPU the current one
    return namespace(reference).asarray(values, device=reference.device)


def to_host(array: Array) -> HostArray:
    """`array` as a NumPy array."""
    if isinstance(array, np.ndarray):
        return array
    host: HostArray = array.get() if _is_cupy(array) else np.from_dlpack(array, device="cpu")
    return host


def device_key(array: Array) -> str:
    """Equal for arrays on the same device."""
    return f"{type(array).__module__} {array.device}"


def _fft(array: Array) -> Any:
    if isinstance(array, np.ndarray):
        from scipy import fft  # twice as fast as NumPy's in single precision

        return fft
    return namespace(array).fft


def rfft2(images: Array) -> Array:
    """The half spectrum of each image in (..., ny, nx)."""
    return _fft(images).rfftn(images, axes=(-2, -1))


def irfft2(spectra: Array, shape: tuple[int, int]) -> Array:
    """The inverse of `rfft2`, for images of `shape`."""
    return _fft(spectra).irfftn(spectra, s=shape, axes=(-2, -1))


def gather(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices of any shape."""
    xp = namespace(array)
    rows = xp.take(array, xp.reshape(indices, (-1,)), axis=0)
    return xp.reshape(rows, (*indices.shape, *array.shape[1:]))


def gather_each(array: Array, indices: Array) -> Array:
    """`array[i, indices[i]]` for every i, where `array` is (n, m, ...) and `indices` is (n, k)."""
    count, length = array.shape[:2]
    starts = beside(array, np.arange(count)[:, None] * length)
    return gather(namespace(array).reshape(array, (count * length, *array.shape[2:])), starts + indices)


def highest(scores: Array, count: int) -> Array:
    """The indices of the `count` highest scores of each row, in no order."""
    xp, count = namespace(scores), min(count, scores.shape[1])
    if isinstance(scores, np.ndarray):  # the standard has no partial sort, and a full one takes four times as long
        return np.argpartition(scores, -count, axis=1)[:, -count:]
    return xp.argsort(scores, axis=1)[:, -count:]
