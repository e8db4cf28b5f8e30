"""Share work among threads, each on its own device, and among MPI ranks."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from relion_racer.arrays import Array
from relion_racer.execution.devices import CPU, Device

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Any, Array], Any]
"""Works on one item, on the device of its second argument."""


class Crew(Protocol):
    """Something that takes items and later hands back their results."""

    @property
    def room(self) -> int:
        """How many more items it can take now."""

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Start on an item."""

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """The results that are ready. A failure is raised."""


class Threads:
    """One thread for each entry of `devices`. BLAS is held to the thread that calls it."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = list(devices)
        self.busy = 0
        self._blas = threadpool_limits(1)
        self._unassigned, self._local = list(devices), threading.local()
        self._done: SimpleQueue[tuple[int, Future[Any]]] = SimpleQueue()
        self.pool = ThreadPoolExecutor(len(devices), initializer=self._start_thread)

    def _start_thread(self) -> None:
        self._local.reference = self._unassigned.pop(0).reference()

    @property
    def room(self) -> int:
        """Each thread has one item in hand and one waiting, whose file is being fetched."""
        return 2 * len(self.devices) - self.busy

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Queue an item, and let the task prepare for it."""
        if prepare := getattr(task, "prepare", None):
            prepare(item)
        self.busy += 1
        future = self.pool.submit(lambda: task(item, self._local.reference))
        future.add_done_callback(lambda done: self._done.put((index, done)))

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """A result, if one is ready within `wait_s`."""
        with suppress(Empty):
            index, future = self._done.get(timeout=wait_s)
            self.busy -= 1
            return [(index, future.result())]
        return []

    def close(self) -> None:
        """Drop what has not started, and do not wait for the rest."""
        self.pool.shutdown(wait=False, cancel_futures=True)
        self._blas.restore_original_limits()


class Team:
    """The local threads and any other ranks. `check` may raise, to stop the work."""

    def __init__(
        self, devices: Sequence[Device], ranks: Sequence[Crew] = (), check: Callable[[], None] = lambda: None
    ) -> None:
        self._threads, self._ranks, self._check = Threads(devices), ranks, check

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.close()

    def each(self, task: Callable[[Item, Array], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
        """Each item's index and result, as they finish. With ranks, all three must be picklable."""
        waiting, left = deque(enumerate(items)), len(items)
        crews: list[Crew] = [*self._ranks, self._threads]
        while left:
            self._check()
            while waiting and (crew := max(crews, key=lambda crew: crew.room)).room > 0:
                crew.submit(task, *waiting.popleft())
            finished = [result for rank in self._ranks for result in rank.collect(0)]
            finished += self._threads.collect(0 if finished else 0.005 if self._ranks else 0.2)
            left -= len(finished)
            yield from finished

    def map(self, task: Callable[[Item, Array], Result], items: Sequence[Item]) -> list[Result]:
        """The results of `each`, in the order of the items."""
        results = dict(self.each(task, items))
        return [results[index] for index in range(len(items))]

    def home(self) -> Array:
        """An array on the first device, for work whose arrays must stay together."""
        return self._threads.devices[0].reference()

    def map_at_home(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        """Like the built-in `map`, for items that live on the device of `home`."""
        self._check()
        return self._threads.pool.map(function, items) if self._threads.devices[0] == CPU else map(function, items)
