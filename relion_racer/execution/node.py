"""The cores and GPUs of one rank. Its workers read and cut, and leave the searches to the GPUs where they can."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

from threadpoolctl import threadpool_limits

from relion_racer.compiled.library import core_in_use
from relion_racer.errors import RacerError
from relion_racer.execution.devices import Request
from relion_racer.execution.feeder import Feeder
from relion_racer.execution.processes import Processes
from relion_racer.execution.tasks import Order, Parcel, Task, begin, finish
from relion_racer.wording import counted


class Node:
    """A crew. Its workers are these processes or, without them, its threads. BLAS is held to the calling thread."""

    def __init__(self, cores: int, processes: Processes | None = None) -> None:
        self.cores, self.processes, self.threads = cores, processes, ThreadPoolExecutor(cores)
        self.busy = 0
        self._blas, self._parcel = threadpool_limits(1), Parcel(None)
        self._held = deque[Order]()
        self._running: dict[Future[Any], Order] = {}
        self._feeder: Feeder | None = None
        self._why_no_gpu, self._failures = "", list[str]()

    def start_gpus(self, request: Request) -> None:
        """They start, and compile, while the CPUs learn."""
        self._why_no_gpu = request.why_no_gpu(self.cores)
        try:
            self._feeder = None if self._why_no_gpu else Feeder(request, self.cores)
        except OSError as error:
            cause = f"no memory can be shared with a GPU's process ({error.strerror})"
            self._why_no_gpu = request.without_a_gpu(RacerError(cause, "Raise the limits that ulimit shows"))

    def poll(self) -> None:
        """Raise if a GPU that was asked for has failed to start."""
        if self._feeder:
            self._feeder.owners.poll()

    def description(self, check: Callable[[], None] = lambda: None) -> str:
        """Of the devices, for the log."""
        workers = f"{counted(self.cores, 'worker' if self.processes else 'thread')} of {core_in_use()}"
        if self._feeder and (gpus := self._feeder.owners.description(check)):
            return f"{gpus} fed by {workers}"
        return f"CPU, {workers}, {self._feeder.owners.why_none if self._feeder else self._why_no_gpu}"

    @property
    def room(self) -> int:
        """Each worker has one item in hand and one waiting, whose file is being fetched."""
        return 2 * self.cores - len(self._running) - len(self._held)

    @property
    def capacity(self) -> int:
        """The items that keep it busy, counting those that wait for a GPU."""
        return 2 * self.cores + (self._feeder.capacity // 2 if self._feeder and not self._feeder.owners.why_none else 0)

    @property
    def failures(self) -> list[str]:
        """What became of the workers and GPUs that were given up, each with its remedy."""
        remedy = "The CPU took over, and no result was lost. See relion-racer check, or run with --cpu."
        return self._failures + [f"{x}. {remedy}" for x in (self._feeder.owners.failures if self._feeder else ())]

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Queue an item, and let the task prepare for it."""
        if prepare := getattr(task, "prepare", None):
            prepare(item)
        self._parcel = self._parcel if task is self._parcel.task else Parcel(task)
        self._held.append(Order(index, self._parcel, item))
        self.busy += 1
        self._start_held()

    def _start_held(self) -> None:
        while self._held:
            may_start, place = self._feeder.admit(self._held[0]) if self._feeder else (True, None)
            if not may_start:
                return
            self._start(order := self._held.popleft(), begin, order.item, place)

    def _start(self, order: Order, step: Callable[..., Any], *arguments: Any) -> None:
        self._running[(self.processes or self.threads).submit(step, order.parcel, *arguments)] = order

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """The results that are ready within `wait_s`."""
        if self.processes and self.processes.has_lost_one:
            self._take_over(self.processes)
        for order, found in self._feeder.searched(is_last=not self._running) if self._feeder else ():
            self._start(order, *((begin, order.item, None) if found is None else (finish, *found)))
        self._start_held()
        if not (futures := [*self._running, *(self._feeder.searches if self._feeder else ())]):
            time.sleep(wait_s)
        results = []
        for future in wait(futures, wait_s, FIRST_COMPLETED).done & self._running.keys():
            if isinstance(future.exception(), BrokenExecutor):
                continue  # the next call finds its worker dead
            order, result = self._running.pop(future), future.result()
            if not (self._feeder and self._feeder.takes(order, result)):
                results.append((order.index, result))
        self.busy -= len(results)
        return results

    def _take_over(self, processes: Processes) -> None:
        """The threads begin again all that the processes had in hand."""
        processes.close()
        orders, self._running, self.processes = list(self._running.values()), {}, None
        self._failures.append(
            "A worker died, as when memory runs out. The job's own threads took over, and no result was lost. "
            "Lower --j, or ask the queue for more memory."
        )
        for order in orders:
            if self._feeder:
                self._feeder.takes(order, None)
            self._start(order, begin, order.item, None)

    def close(self) -> None:
        """Drop what has not started, and do not wait for the rest."""
        self.threads.shutdown(wait=False, cancel_futures=True)
        self._running = {}
        for part in (self.processes, self._feeder):
            if part is not None:
                part.close()
        self._blas.restore_original_limits()
