"""The threads of one process. They read and cut on the host, and leave the searches to its GPUs where they can."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits

from relion_racer.execution.devices import Choice, Gpu, prove
from relion_racer.execution.feeder import Feeder
from relion_racer.execution.searches import Pending

Task = Callable[[Any], Any]
"""Works on one item, and returns its result or a `Pending`."""

_PASSED_ON = object()
_IMAGES_IN_A_BATCH = 8


class Threads:
    """A crew. BLAS is held to the thread that calls it."""

    def __init__(self, choice: Choice) -> None:
        self._blas = threadpool_limits(1)
        self.pool = ThreadPoolExecutor(choice.threads)
        self.gpus = [Gpu(number) for number in choice.gpus]
        self._feeders = [Feeder(gpu, choice.trial and partial(prove, gpu, choice.trial)) for gpu in self.gpus]
        self._done: SimpleQueue[tuple[int, bool, Future[Any]]] = SimpleQueue()
        self.room = self._all_room = 2 * choice.threads
        """Each thread has one item in hand and one waiting, whose file is being fetched."""
        self.capacity = self.room + _IMAGES_IN_A_BATCH * len(self.gpus)
        """The items that keep it busy, counting those that wait for a GPU."""
        self.busy = 0

    @property
    def failures(self) -> list[str]:
        """What became of the GPUs that were given up."""
        return [gpu.failure for gpu in self.gpus if gpu.failure]

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Queue an item, and let the task prepare for it."""
        if prepare := getattr(task, "prepare", None):
            prepare(item)
        self.busy, self.room = self.busy + 1, self.room - 1
        self._start(index, partial(self._work, task, index, item), frees_room=True)

    def _start(self, index: int, work: Callable[[], Any], *, frees_room: bool = False) -> None:
        with suppress(RuntimeError):  # the pool was closed: the job is ending
            self.pool.submit(work).add_done_callback(lambda done: self._done.put((index, frees_room, done)))

    def _work(self, task: Task, index: int, item: Any) -> Any:
        result = task(item)
        if not isinstance(result, Pending):
            return result
        feeders = sorted(self._feeders, key=lambda feeder: feeder.waiting // feeder.gpu.batch_windows)
        taken = any(feeder.take(result, partial(self._start, index)) for feeder in feeders)
        return _PASSED_ON if taken else result.on_the_cpu()

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """A result, if one is ready within `wait_s`."""
        if self.room == self._all_room:
            for feeder in self._feeders:
                feeder.flush()
        with suppress(Empty):
            index, frees_room, future = self._done.get(timeout=wait_s)
            self.room += frees_room
            if (result := future.result()) is not _PASSED_ON:
                self.busy -= 1
                return [(index, result)]
        return []

    def close(self) -> None:
        """Drop what has not started, and do not wait for the rest."""
        self.pool.shutdown(wait=False, cancel_futures=True)
        for feeder in self._feeders:
            feeder.close()
        self._blas.restore_original_limits()
