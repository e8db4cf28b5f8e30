"""Choose the devices, and prove each GPU against the CPU before it is trusted."""

from __future__ import annotations

import ctypes
import os
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from relion_racer.arrays import Array, HostArray
from relion_racer.compiled.library import core_in_use
from relion_racer.errors import RacerError
from relion_racer.wording import counted

Result = TypeVar("Result")
Trial = Callable[[Array], HostArray]
"""Computes some shifts, in pixels, on the device of its argument."""

AGREEMENT_PX = 0.05
BATCH_WINDOWS = 8192
_SMALLEST_BATCH_WINDOWS = 64
WORTHWHILE_PICKS = 20_000
"""A core searches these in about the time that CuPy takes to start and to load its kernels."""


class GpuFailedError(Exception):
    """The GPU has been given up."""


@dataclass
class Gpu:
    """One GPU, and what it has been able to take."""

    number: int
    batch_windows: int = BATCH_WINDOWS
    failure: str = ""

    def like(self) -> Array:
        """Make this the calling thread's device, and return an array on it for array code to stay beside."""
        cupy = _cupy()
        cupy.cuda.Device(self.number).use()
        return cupy.empty(1, np.float32)

    def attempt(self, work: Callable[[Array, int], Result]) -> Result:
        """`work(like, batch_windows)`, with ever smaller batches until it succeeds or the GPU is given up."""
        while not self.failure:
            try:
                return work(self.like(), self.batch_windows)
            except RacerError:
                raise
            except Exception as error:  # CUDA fails under many types, and a fault of ours will recur on the CPU
                if self.batch_windows <= _SMALLEST_BATCH_WINDOWS:
                    self.failure = f"GPU {self.number} failed ({_brief(error)})"
            self.batch_windows = max(_SMALLEST_BATCH_WINDOWS, self.batch_windows // 4)
            with suppress(Exception):
                _cupy().fft.config.get_plan_cache().clear()
                _cupy().get_default_memory_pool().free_all_blocks()
        raise GpuFailedError

    def __str__(self) -> str:
        return f"GPU {self.number} ({_cupy().cuda.runtime.getDeviceProperties(self.number)['name'].decode()})"


class Request(NamedTuple):
    """What the user asked for."""

    threads: int = 1
    gpus: tuple[tuple[int, ...], ...] | None = None
    """The ids of `--gpu`, in groups for successive ranks; empty for all, and None without it."""
    cpu: bool = False
    picks: int = 0


class Choice(NamedTuple):
    """The threads and GPUs of one process, and why."""

    threads: int = 1
    description: str = ""
    gpus: tuple[int, ...] = ()
    trial: Trial | None = None
    """For a GPU that only helps: it runs this while the CPU is already at work."""


def choose_devices(request: Request, trial: Trial, seat: tuple[int, int] = (0, 1)) -> Choice:
    """The devices of one process. `seat` is its place among the processes on its node, and their number."""
    threads = f"{counted(request.threads, 'thread')} of {core_in_use()}"
    if request.cpu:
        return Choice(request.threads, f"CPU, {threads}, as asked")
    if request.gpus is None and request.picks < WORTHWHILE_PICKS and _has_driver():
        return Choice(request.threads, f"CPU, {threads}, because so few particles would not repay starting a GPU")
    try:
        numbers = _own_gpus(request.gpus or (), gpu_count(), seat)
        if request.gpus is None:
            return Choice(request.threads, f"CPU, {threads}, helped by GPU {numbers[0]}", numbers[:1], trial)
        with threadpool_limits(1):
            for number in numbers:
                prove(Gpu(number), trial)
    except RacerError as error:
        if request.gpus is not None:
            raise RacerError(f"--gpu cannot be used: {error.cause}", f"{error.remedy}, or run with --cpu") from error
        return Choice(request.threads, f"CPU, {threads}, because {error.cause}")
    names = ", ".join(str(Gpu(number)) for number in numbers)
    return Choice(request.threads, f"{names}, checked against the CPU and fed by {threads}", numbers)


def _own_gpus(groups: tuple[tuple[int, ...], ...], count: int, seat: tuple[int, int]) -> tuple[int, ...]:
    """As in RELION, the ranks take the groups in turn. A single group is shared out, and a single rank takes all."""
    numbers = tuple(dict.fromkeys(number for group in groups for number in group)) or tuple(range(count))
    if max(numbers) >= count:
        raise RacerError(f"there is no GPU {max(numbers)}: the ids here run from 0 to {count - 1}", "Correct the id")
    if len(groups) > 1 and seat[1] > 1:
        return tuple(dict.fromkeys(number for group in groups[seat[0] % len(groups) :: seat[1]] for number in group))
    return numbers[seat[0] % len(numbers) :: seat[1]]


def gpu_count() -> int:
    """How many GPUs CuPy sees. None at all is a RacerError that gives the cause and the remedy."""
    if not _has_driver():
        raise RacerError("no NVIDIA driver was found", "Use a GPU node, and start a container with --nv or --gpus all")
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


def prove(gpu: Gpu, trial: Trial) -> float:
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
    keep_kernels_in(None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its search for CUDA, which the trial settles
            import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"does not load ({_brief(error)})"
        raise RacerError(f"CuPy {cause}", "Install relion-racer with the extra cuda12 or cuda13") from error
    return cupy


def keep_kernels_in(directory: Path | None) -> None:
    """CuPy compiles its kernels into the home. If that is read-only they go here, or else to a new directory."""
    if "CUPY_CACHE_DIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):
        os.environ["CUPY_CACHE_DIR"] = (
            str(directory.absolute()) if directory else tempfile.mkdtemp(prefix="relion-racer-")
        )


def _has_driver() -> bool:
    """Asked before CuPy is imported, which takes time and makes its cache."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).replace('. ', '; ').split())[:160]}"
