"""Imported by a GPU's process, this puts the emulated device there. Its settings come through the environment."""

import ctypes
import json
import os
import warnings

from emulated_gpu import device
from emulated_gpu.libraries import Libraries
from relion_racer.execution import gpu

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # CuPy finds no CUDA
    cuda, libraries = device.install(), Libraries()
    libraries.install()
SETTINGS = json.loads(os.environ["EMULATED_GPU"])


def _break(kind):
    """From now on, with the errors that CuPy itself raises."""
    import cupy
    from cupy_backends.cuda.api.driver import CUDADriverError

    def fail_to_launch():
        raise CUDADriverError.__new__(CUDADriverError, "CUDA_ERROR_ILLEGAL_ADDRESS")

    def fail_to_allocate(size):
        raise cupy.cuda.memory.OutOfMemoryError(size, 0)

    if kind == "memory":  # a limit would not do: small batches may fit in blocks that the pool already holds
        cupy.cuda.set_allocator(fail_to_allocate)
    elif kind.endswith("MB"):
        cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_memory_pool().set_limit(int(kind[:-2]) * 10**6)
    elif kind == "death":
        os.kill(os.getpid(), 9)
    elif kind == "launch":
        libraries.faults["kept alive"] = fail_to_launch
        ctypes.c_void_p.in_dll(cuda, "on_launch").value = id(fail_to_launch)
    else:  # their own classes need the libraries, and are RuntimeErrors
        libraries.faults[kind] = RuntimeError(f"{kind.upper()}_EXEC_FAILED")


def _traffic():
    counts = {
        x: ctypes.c_long.in_dll(cuda, x).value
        for x in ("launches", "uploads", "large_uploads", "uploaded_bytes", "waits")
    }
    return counts | {"launches": counts["launches"] + libraries.calls, "sorts": libraries.sorts}


def search_stored(number, parcel, parts, search=gpu.search_stored):
    """Records the traffic of each batch."""
    if kind := SETTINGS.pop("fault", None):
        _break(kind)
    before, found = _traffic(), search(number, parcel, parts)
    batch = {name: count - before[name] for name, count in _traffic().items()}
    batch |= {"windows": sum(part.size for part in parts), "floats": int(parts[-1].bounds[-1])}
    with open(SETTINGS["traffic"], "a") as file:
        print(json.dumps(batch), file=file)
    return found


gpu.require_a_driver, gpu.search_stored = lambda: None, search_stored
