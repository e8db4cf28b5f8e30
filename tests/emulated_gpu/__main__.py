"""Run the command on the emulated GPU, and end with a line of JSON that counts its traffic."""

import ctypes
import json
import os
import sys
import warnings

from emulated_gpu import device
from emulated_gpu.libraries import Libraries


def _break(kind, cuda, libraries):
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
    elif kind == "launch":
        libraries.faults["kept alive"] = fail_to_launch
        ctypes.c_void_p.in_dll(cuda, "on_launch").value = id(fail_to_launch)
    else:  # their own classes need the libraries, and are RuntimeErrors
        libraries.faults[kind] = RuntimeError(f"{kind.upper()}_EXEC_FAILED")


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CuPy finds no CUDA
        cuda, libraries = device.install(), Libraries()
        libraries.install()
    from relion_racer import cli
    from relion_racer.execution import devices
    from relion_racer.job import run
    from relion_racer.tools import check

    devices._has_driver, devices.WORTHWHILE_PICKS = lambda: True, 100
    if sys.argv[1] == "--batch":
        check._TIMED_WINDOWS = size = int(sys.argv[2])
        devices.Gpu.__init__.__defaults__ = size, ""
        del sys.argv[1:3]
    if sys.argv[1] == "--fault":
        kind, centre_all = sys.argv[2], run.centre_all
        run.centre_all = lambda *arguments, **more: _break(kind, cuda, libraries) or centre_all(*arguments, **more)
        del sys.argv[1:3]

    def leave(code, at_once=os._exit):
        names = ("launches", "uploads", "uploaded_bytes", "waits")
        counts = {name: ctypes.c_long.in_dll(cuda, name).value for name in names}
        print(json.dumps(counts | {"launches": counts["launches"] + libraries.calls}), flush=True)
        at_once(code)

    os._exit = sys.exit = leave
    cli.main()


main()
