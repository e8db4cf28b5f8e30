"""In the one process that owns a GPU: prove it against the CPU, and search the windows that wait in the buffers."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.errors import RacerError
from relion_racer.execution.buffers import Stored, loaded
from relion_racer.execution.devices import BATCH_WINDOWS, Request, require_a_driver
from relion_racer.execution.tasks import Columns, Parcel, in_batches
from relion_racer.windows import Windows

Result = TypeVar("Result")

AGREEMENT_PX = 0.05
_SMALLEST_BATCH_WINDOWS = 64
_REGROWTH = 1.25  # after each success: a batch that has failed is tried again six batches later
_BATCH_SHAPES = 16  # to a doubling of its size: cuFFT plans each shape anew, and CuPy keeps so many plans


@dataclass
class Gpu:
    """One GPU, and what it has lately been able to take."""

    number: int
    batch_windows: int = BATCH_WINDOWS

    def like(self) -> Array:
        """Make this the current device, and return an array on it for array code to stay beside."""
        cupy = _cupy()
        cupy.cuda.Device(self.number).use()
        return cupy.empty(1, np.float32)

    def attempt(self, work: Callable[[Array, int], Result]) -> Result:
        """`work(like, batch_windows)`, with ever smaller batches until it succeeds. A RacerError gives the GPU up."""
        while True:
            try:
                found = work(self.like(), self.batch_windows)
            except Exception as error:  # CUDA fails under many types, and a fault of ours will recur on the CPU
                if self.batch_windows <= _SMALLEST_BATCH_WINDOWS:
                    remedy = "Free its memory, or use another GPU"
                    raise RacerError(f"GPU {self.number} failed ({_brief(error)})", remedy) from error
            else:
                self.batch_windows = min(BATCH_WINDOWS, round(_REGROWTH * self.batch_windows))
                return found
            self.batch_windows = max(_SMALLEST_BATCH_WINDOWS, self.batch_windows // 4)
            with suppress(Exception):
                _cupy().fft.config.get_plan_cache().clear()
                _cupy().get_default_memory_pool().free_all_blocks()

    def __str__(self) -> str:
        return f"GPU {self.number} ({_cupy().cuda.runtime.getDeviceProperties(self.number)['name'].decode()})"


_gpu = cache(Gpu)


def own_gpus(request: Request) -> tuple[int, ...]:
    """The ids that this rank is to use."""
    keep_kernels_in(request.kernels)
    return request.among(gpu_count())


def open_gpu(request: Request, place: int, paths: Sequence[str]) -> tuple[int, str]:
    """Start the one at this place among those, compile its kernels and pin these buffers. Its id and its name."""
    prove(gpu := _gpu(own_gpus(request)[place]), request.trial)
    for path in paths:
        with suppress(RuntimeError):  # a limit on pinned memory only slows the uploads
            _cupy().cuda.runtime.hostRegister(_mapped(path).ctypes.data, _mapped(path).nbytes, 0)
    return gpu.number, str(gpu)


def search_stored(number: int, parcel: Parcel, parts: Sequence[Stored]) -> list[Columns]:
    """The columns of each of these parts of one buffer."""

    def search(like: Array, batch_windows: int) -> list[Columns]:
        batches = (np.cumsum([part.size for part in parts]) - 1) // batch_windows
        runs = ([part for part, own in zip(parts, batches, strict=True) if own == x] for x in np.unique(batches))
        return [columns for run in runs for columns in _search_together(parcel, run, like, batch_windows)]

    return _gpu(number).attempt(search)


def _search_together(parcel: Parcel, parts: Sequence[Stored], like: Array, batch_windows: int) -> list[Columns]:
    windows, ends = loaded(parts, _mapped(parts[0].place.path), like), np.cumsum([0, *(part.size for part in parts)])
    if fillers := -ends[-1] % max(1, 2 ** int(np.log2(ends[-1])) // _BATCH_SHAPES):
        windows.append(windows[0].take(np.zeros(fillers, int)))
    columns = in_batches(parcel.task.search, Windows.joined(windows), like, batch_windows)
    return [[column[ends[n] : ends[n + 1]] for column in columns] for n in range(len(parts))]


@cache
def _mapped(path: str) -> HostArray:
    return np.asarray(np.memmap(path, np.float32))


def gpu_count() -> int:
    """How many GPUs CuPy sees. None at all is a RacerError that gives the cause and the remedy."""
    require_a_driver()
    runtime = _cupy().cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except Exception as error:
        raise RacerError(
            f"CUDA does not start ({_brief(error)})",
            "Check CUDA_VISIBLE_DEVICES, and that the driver suits CuPy's CUDA",
        ) from error
    if not count:
        raise RacerError("no GPU is visible", "Ask the queue for one, and check CUDA_VISIBLE_DEVICES")
    return count


def prove(gpu: Gpu, trial: Callable[[Array], HostArray]) -> float:
    """Run the trial here and on the CPU, and return the mean difference in pixels if it is small."""
    expected = trial(np.zeros(1, np.float32))
    try:
        found = trial(gpu.like())
    except Exception as error:  # missing CUDA libraries surface at first use, under many types
        raise RacerError(
            f"GPU {gpu.number} failed its trial ({_brief(error)})",
            "Free its memory, and install the extra cuda12 or cuda13 that suits the driver",
        ) from error
    gap_px = float(np.abs(found - expected).mean())
    if not gap_px < AGREEMENT_PX:
        raise RacerError(f"GPU {gpu.number} differs from the CPU by {gap_px:.2f} px", "Use another GPU")
    return gap_px


def _cupy() -> Any:
    # The tests run CuPy's own kernels. By default a GPU would run CUB's and nvmath's in their place.
    os.environ.setdefault("CUPY_ACCELERATORS", "")
    os.environ.setdefault("CUDA_DEVICE_ORDER", "PCI_BUS_ID")  # the order of nvidia-smi, and of Slurm's ids
    keep_kernels_in("")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its search for CUDA, which the trial settles
            import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"does not load ({_brief(error)})"
        raise RacerError(f"CuPy {cause}", "Install relion-racer with the extra cuda12 or cuda13") from error
    return cupy


def keep_kernels_in(directory: str) -> None:
    """CuPy compiles its kernels into the home. If it cannot write there they go here, or else to a new directory."""
    if "CUPY_CACHE_DIR" not in os.environ:
        usable = filter(_can_write_in, filter(None, (os.path.expanduser("~/.cupy/kernel_cache"), directory)))
        os.environ["CUPY_CACHE_DIR"] = next(usable, None) or tempfile.mkdtemp(prefix="relion-racer-")


def _can_write_in(directory: str) -> bool:
    with suppress(OSError):
        os.makedirs(directory, exist_ok=True)
    return os.path.isdir(directory) and os.access(directory, os.W_OK)


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).replace('. ', '; ').split())[:160]}"
