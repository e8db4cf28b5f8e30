"""Choose from each row of an array. Where CuPy's own way takes a sort or many launches, a GPU has a kernel."""

from __future__ import annotations

import sys
from functools import cache
from math import prod
from typing import Any

import numpy as np

from relion_racer.arrays import Array, namespace, on_host

_CACHED_FLOATS = 2**18  # a megabyte
_FIXED_POINT = 512  # from here to twice as much, a float has 9 bits before its point, and its exponent is even
EXPONENT_OFFSET = _FIXED_POINT + 127 - 0.0573
"""With the bias of a float's exponent, less the mean excess of a chord over the curve 2^x."""
_PLACE = "(i / (k * width) * m + index) * width + i % width"  # in (n, m, width), of element i of (n, k, width)


@cache
def _kernel(name: str, inputs: str, outputs: str, body: str) -> Any:
    return sys.modules["cupy"].ElementwiseKernel(inputs, outputs, body, name)


def row_numbers(array: Array) -> Array:
    """0, 1, 2, ... as a column, one for each row of `array`."""
    return namespace(array).arange(len(array))[:, None]


def gather_each(array: Array, indices: Array) -> Array:
    """`array[i, indices[i]]` for every i, where `array` is (n, m, ...) and `indices` is (n, k)."""
    if on_host(array):
        return array[row_numbers(array), indices]
    found = namespace(array).empty((*indices.shape, *array.shape[2:]), array.dtype)
    kernel = _kernel(
        "gather_each", "raw T array, I index, int64 k, int64 m, int64 width", "T x", f"x = array[{_PLACE}]"
    )
    return kernel(array, *_layout(array, indices), found)


def put_each(array: Array, indices: Array, values: Array) -> None:
    """Set what `gather_each` would give to `values`: an array of that shape and type, or for (n, m) a scalar."""
    if on_host(array):
        array[row_numbers(array), indices] = values
    else:
        kernel = _kernel(
            "put_each", "T x, I index, int64 k, int64 m, int64 width", "raw T array", f"array[{_PLACE}] = x"
        )
        kernel(values, *_layout(array, indices), array)


def _layout(array: Array, indices: Array) -> tuple[Array, int, int, int]:
    return indices[(..., *[None] * (array.ndim - 2))], indices.shape[1], array.shape[1], prod(array.shape[2:])


def highest(scores: Array, count: int) -> Array:
    """The indices of the `count` highest finite float32 scores of each row, in rising order of index."""
    # Each score carries its index in its last bits, so that near ties fall alike on every device.
    count, index_bits = min(count, scores.shape[1]), np.int32(2 ** (scores.shape[1] - 1).bit_length() - 1)
    if on_host(scores):  # partitioning numbers is thrice as fast as `argpartition`
        keys = scores.view(np.int32) & ~index_bits
        keys |= np.arange(scores.shape[1], dtype=np.int32)
        keys.view(np.float32).partition(-count, axis=1)
        return np.sort(keys[:, -count:] & index_bits, axis=1).astype(np.intp)
    # A thread keeps its row's best in registers, and then ranks their places. CuPy's partition is a sort.
    body = f"""
        float best[{count}]; int places[{count}];
        for (int j = 0; j < {count}; j++) best[j] = -3e38f, places[j] = j;
        for (int p = 0; p < m; p++) {{
            union {{ float x; int bits; }} key = {{scores[i * m + p]}};
            key.bits = (key.bits & ~index_bits) | p;
            float x = key.x; int q = p;
            if (x <= best[{count} - 1]) continue;
            _Pragma("unroll") for (int j = 0; j < {count}; j++)
                if (x > best[j]) {{ float y = best[j]; int r = places[j]; best[j] = x; places[j] = q; x = y; q = r; }}
        }}
        for (int j = 0; j < {count}; j++) {{
            int rank = 0;
            for (int l = 0; l < {count}; l++) rank += places[l] < places[j] || (places[l] == places[j] && l < j);
            chosen[i * {count} + rank] = places[j];
        }}
    """
    xp = namespace(scores)
    kernel = _kernel(f"highest_{count}", "raw float32 scores, int64 m, int32 index_bits", "raw int64 chosen", body)
    chosen = xp.empty((len(scores), count), np.int64)
    return kernel(xp.ascontiguousarray(scores), scores.shape[1], index_bits, chosen, size=len(scores))


def summed(array: Array, axis: int) -> Array:
    """Of (n, a, b) along a short axis, where NumPy's `sum` takes five times as long as `einsum`."""
    return np.einsum(array, [0, 1, 2], [0, 3 - axis]) if on_host(array) else array.sum(axis=axis)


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
