"""Worker processes that end with the job, however it ends. They start before NumPy is imported."""

from __future__ import annotations

import ctypes
import gc
import os
import resource
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from typing import Any

from relion_racer.execution.stopping import SIGNALS

ONE_BLAS_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}
"""--j counts our own workers, and idle BLAS threads spin."""
_PARENT_POLL_S = 0.2


class Processes:
    """A pool of loky's, which needs no `__main__` guard in a user's script. Each first imports `preload`."""

    def __init__(self, count: int, preload: str) -> None:
        from multiprocessing import active_children, resource_tracker

        from loky import ProcessPoolExecutor

        resource_tracker.ensure_running()  # or its start would unblock the signals
        # Ctrl-C and queues signal the whole group. The workers inherit this mask, so that the job alone decides.
        others, mask = active_children(), signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            settings = ONE_BLAS_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": str(2**50)}  # CUDA would pass for a leak
            self._pool = ProcessPoolExecutor(count, initializer=_settle, initargs=(os.getpid(), preload), env=settings)
            self._pool.submit(int)  # starts them all
            self._members: list[Any] = [child for child in active_children() if child not in others]
            # While this end is open, the pool waits for ever for the rest of a result whose worker was killed.
            self._pool._result_queue._writer.close()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        """As an executor's. Once a worker has died, the result never comes: ask `has_lost_one`."""
        future: Future[Any] = Future()
        with suppress(RuntimeError):
            future = self._pool.submit(function, *arguments)
        return future

    @property
    def has_lost_one(self) -> bool:
        """Whether a worker has died, as when the system kills it for its memory."""
        from multiprocessing.connection import wait

        return bool(wait([member.sentinel for member in self._members], 0))

    def close(self) -> None:
        """End them now, whatever they are doing."""
        if self._members:
            while self._members:
                with suppress(ProcessLookupError):
                    os.kill(self._members.pop().pid, signal.SIGKILL)
            self._pool.shutdown(kill_workers=True)
            del self._pool
            gc.collect()  # which removes its semaphores from /dev/shm


def reuse_memory() -> None:
    """Have glibc reuse freed arrays. Mapping each one afresh costs page faults, for which threads queue."""
    with suppress(OSError, AttributeError):
        trim_threshold, mmap_threshold, most_arenas = -1, -3, -8
        ctypes.CDLL(None).mallopt(trim_threshold, 2**27)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:  # as under a queue's h_vmem
            ctypes.CDLL(None).mallopt(most_arenas, 1)  # or each thread reserves 64 MB of it


def start_workers(cores: int, preload: str) -> Processes | None:
    """One for each core. None where threads serve: for one core, or on a system without semaphores."""
    with suppress(OSError, NotImplementedError):
        return Processes(cores, preload) if cores > 1 else None
    return None


def _settle(parent: int, preload: str) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    reuse_memory()
    with suppress(Exception):  # the job itself names a broken installation
        import_module(preload)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_S)
    os._exit(1)
