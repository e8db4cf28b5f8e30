"""cuBLAS, cuFFT and Thrust, as NumPy on the emulated device's memory."""

import ctypes
import importlib
import math

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

_DTYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}


def _at(address, dtype, shape):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(int(address)), dtype).reshape(shape)


def _stack(address, dtype, shape, pitch, step=0, count=1):
    """Matrices as cuBLAS stores them, column by column."""
    item = np.dtype(dtype).itemsize
    return as_strided(_at(address, dtype, (1,)), (count, *shape), (step * item, item, pitch * item))


def _operand(turned, address, dtype, shape, *layout):
    return _stack(address, dtype, shape[::-1], *layout).mT if turned else _stack(address, dtype, shape, *layout)


class Libraries:
    """Each call counts as a launch. `faults` holds, by library, the error that its calls raise."""

    def __init__(self):
        self.calls, self.sorts, self.faults = 0, 0, {}

    def _call(self, library):
        self.calls += 1
        if library in self.faults:
            raise self.faults[library]

    def install(self):
        from cupy.cuda import thrust
        from cupy.fft import _fft

        cublas = importlib.import_module("cupy_backends.cuda.libs.cublas")  # an import by `from` seeks the library
        cublas.create, cublas.destroy, cublas.getVersion = lambda: 1, lambda _: None, lambda _: 120800
        cublas.gemmEx, cublas.gemmStridedBatchedEx, cublas.sgemmBatched = self.gemm, self.strided, self.listed
        thrust.argsort, _fft._get_cufft_plan_nd = self.argsort, lambda *_, **__: self

    def gemm(self, handle, turn_a, turn_b, m, n, k, alpha, a, _a, lda, b, _b, ldb, beta, c, kind, ldc, *_):
        self.strided(handle, turn_a, turn_b, m, n, k, alpha, a, _a, lda, 0, b, _b, ldb, 0, beta, c, kind, ldc, 0, 1)

    def strided(self, handle, turn_a, turn_b, m, n, k, alpha, *layouts):
        self._call("cuBLAS")
        (a, _, *of_a), (b, _, *of_b), (c, kind, *of_c) = layouts[:4], layouts[4:8], layouts[9:13]
        dtype, count = _DTYPES[kind], layouts[13]
        left, right = _operand(turn_a, a, dtype, (m, k), *of_a, count), _operand(turn_b, b, dtype, (k, n), *of_b, count)
        _stack(c, dtype, (m, n), *of_c, count)[...] = left @ right

    def listed(self, handle, turn_a, turn_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
        self._call("cuBLAS")
        for x, y, z in np.transpose([_at(table, np.uintp, (count,)) for table in (a, b, c)]):
            left, right = _operand(turn_a, x, "f4", (m, k), lda), _operand(turn_b, y, "f4", (k, n), ldb)
            _stack(z, "f4", (m, n), ldc)[...] = left @ right

    def argsort(self, dtype, order, values, keys, shape, descending=False):
        self._call("Thrust")
        self.sorts += 1
        assert not descending
        _at(order, np.int64, shape)[...] = _at(values, dtype, shape).argsort(kind="stable")

    def fft(self, source, target, direction):
        """As a plan's method, over the last two axes and without scaling."""
        self._call("cuFFT")
        before, after = (_at(array.data.ptr, array.dtype, array.shape) for array in (source, target))
        after[...] = fft.irfft2(before, after.shape[-2:], norm="forward") if np.isrealobj(after) else fft.rfft2(before)
