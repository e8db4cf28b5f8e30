"""Choose the devices, and prove each GPU against the CPU before it is trusted."""

from __future__ import annotations

import ctypes
import os
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.errors import RacerError

Trial = Callable[[Array], HostArray]
"""Computes some shifts, in pixels, on the device of its argument."""

AGREEMENT_PX = 0.05


@dataclass(frozen=True)
class Device:
    """The CPU, or one GPU."""

    gpu: int | None = None

    def reference(self) -> Array:
        """Make this the calling thread's device, and return an array on it for array code to stay beside."""
        if self.gpu is None:
            return np.zeros(1, np.float32)
        cupy = _cupy()
        cupy.cuda.Device(self.gpu).use()
        return cupy.zeros(1, np.float32)

    def __str__(self) -> str:
        if self.gpu is None:
            return "CPU"
        return f"GPU {self.gpu} ({_cupy().cuda.runtime.getDeviceProperties(self.gpu)['name'].decode()})"


CPU = Device()


class Request(NamedTuple):
    """What the user asked for."""

    threads: int = 1
    gpus: tuple[int, ...] | None = None
    """The ids of `--gpu`, empty for all; None without it."""
    cpu: bool = False


class Choice(NamedTuple):
    """One device for each thread, and why."""

    devices: list[Device]
    description: str


def choose_devices(request: Request, trial: Trial, seat: tuple[int, int] = (0, 1)) -> Choice:
    """The devices of one process. `seat` is its place among the processes on its node, and their number."""
    threads = f"CPU, {request.threads} thread{'s' * (request.threads > 1)}"
    if request.cpu:
        return Choice([CPU] * request.threads, f"{threads}, as asked")
    try:
        count = gpu_count()
        ids = request.gpus or tuple(range(count))
        if max(ids) >= count:
            raise RacerError(f"there is no GPU {max(ids)}: the ids here run from 0 to {count - 1}. Correct the id")
        ids = ids[seat[0] % len(ids) :: seat[1]]
        devices = [Device(gpu) for gpu in (ids if request.gpus is not None else ids[:1])]
        for device in dict.fromkeys(devices):
            prove(device, trial)
    except RacerError as error:
        if request.gpus is not None:
            raise RacerError(f"--gpu cannot be used: {error}, or run with --cpu") from error
        return Choice([CPU] * request.threads, f"{threads}, because {str(error).partition('. ')[0]}")
    return Choice(devices, f"{', '.join(map(str, devices))}, checked against the CPU")


def gpu_count() -> int:
    """How many GPUs CuPy sees. None at all is a RacerError that gives the cause and the remedy."""
    if not _has_driver():
        raise RacerError("no NVIDIA driver was found. Use a GPU node, and start a container with --nv or --gpus all")
    runtime = _cupy().cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except Exception as error:
        raise RacerError(
            f"CUDA does not start ({_brief(error)}). Check CUDA_VISIBLE_DEVICES, and that the driver suits CuPy's CUDA"
        ) from error
    if not count:
        raise RacerError("no GPU is visible. Ask the queue for one, and check CUDA_VISIBLE_DEVICES")
    return count


def prove(device: Device, trial: Trial) -> float:
    """Run the trial here and on the CPU, and return the mean difference in pixels if it is small."""
    try:
        found = trial(device.reference())
    except Exception as error:  # missing CUDA libraries surface at first use, under many types
        raise RacerError(
            f"GPU {device.gpu} failed its trial ({_brief(error)}). "
            "Free its memory, and install the extra cuda12 or cuda13 that suits the driver"
        ) from error
    gap_px = float(np.abs(found - trial(CPU.reference())).mean())
    if not gap_px < AGREEMENT_PX:
        raise RacerError(f"GPU {device.gpu} differs from the CPU by {gap_px:.2f} px. Use another GPU")
    return gap_px


def _cupy() -> Any:
    _spare_read_only_home()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its search for CUDA, which the trial settles
            import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"does not load ({_brief(error)})"
        raise RacerError(f"CuPy {cause}. Install relion-racer with the extra cuda12 or cuda13") from error
    return cupy


def _spare_read_only_home() -> None:
    """CuPy compiles its kernels into the home directory, which on a cluster may be read-only."""
    if "CUPY_CACHE_DIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):
        os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="relion-racer-")


def _has_driver() -> bool:
    """Asked before CuPy is imported, which takes time and makes its cache."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).replace('. ', '; ').split())[:160]}"
