"""Gather the windows of many images into large batches for the GPUs. Only their places pass through this process."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from relion_racer.errors import RacerError
from relion_racer.execution.buffers import BUFFER_FLOATS, Buffer, Place
from relion_racer.execution.devices import BATCH_WINDOWS, Request
from relion_racer.execution.gpu import search_stored
from relion_racer.execution.owners import Owner, Owners
from relion_racer.execution.tasks import Columns, Order, Pending, SearchingTask

IMAGES_IN_A_BATCH = 16  # of a usual 500 picks


@dataclass(eq=False)
class _Batch:
    buffer: Buffer
    orders: dict[Order, Pending | None] = field(default_factory=dict)
    """In the order of their places; None while a worker is still cutting."""
    windows: int = 0
    floats: int = 0
    search: tuple[Owner, Future[Any]] | None = None


class Feeder:
    """Whatever happens to a GPU, each order that it has taken is handed back."""

    def __init__(self, request: Request, cores: int) -> None:
        # One batch is searched, one waits, and the workers, with two images each, fill the others.
        self._buffers = [Buffer() for _ in range(3 + 2 * cores // IMAGES_IN_A_BATCH)]
        self.owners = Owners(request, [buffer.path for buffer in self._buffers])
        self.capacity = IMAGES_IN_A_BATCH * len(self._buffers)
        self._batches: list[_Batch] = []
        self._open: _Batch | None = None
        self._cores, self._most_on_cpus, self._on_cpus = cores, (cores + 1) // 2, set[Order]()

    @property
    def searches(self) -> list[Future[Any]]:
        """Those that are under way."""
        return [batch.search[1] for batch in self._batches if batch.search]

    def admit(self, order: Order) -> tuple[bool, Place | None]:
        """Whether a worker is to start on it now, and the place for its windows. Without one it searches them itself.

        It does so while the GPUs start. When they lag, only the workers that they can spare do: a search takes ten
        times as long as cutting, and the GPUs would starve behind it.
        """
        if not isinstance(task := order.parcel.task, SearchingTask):
            return True, None
        windows, floats = task.most_windows(order.item)
        if not (self.owners.ready and 0 < floats <= BUFFER_FLOATS):
            return True, None
        if place := self._reserved(order, windows, floats):
            return True, place
        if is_spared := len(self._on_cpus) < self._most_on_cpus:
            self._on_cpus.add(order)
        return is_spared, None

    def _reserved(self, order: Order, windows: int, floats: int) -> Place | None:
        batch = self._open
        if batch is None or batch.windows + windows > BATCH_WINDOWS or batch.floats + floats > BUFFER_FLOATS:
            free = [buffer for buffer in self._buffers if all(x.buffer is not buffer for x in self._batches)]
            self._open = batch = _Batch(free[0]) if free else None
            if batch is None:
                return None
            self._batches.append(batch)
        place = Place(batch.buffer.path, batch.floats)
        batch.orders[order], batch.windows, batch.floats = None, batch.windows + windows, batch.floats + floats
        return place

    def takes(self, order: Order, found: object) -> bool:
        """Whether what a worker made of this order is windows that wait in their place. If not, that is given up."""
        if order in self._on_cpus:
            self._on_cpus.remove(order)
            is_lagging = len(self.searches) > len(self.owners.ready)
            self._most_on_cpus = min(self._cores, self._most_on_cpus + 1) if is_lagging else max(1, len(self._on_cpus))
        for batch in self._batches:
            if order in batch.orders and isinstance(found, Pending):
                batch.orders[order] = found
            else:
                batch.orders.pop(order, None)
        return isinstance(found, Pending)

    def searched(self, *, is_last: bool) -> Iterator[tuple[Order, tuple[Any, Columns] | None]]:
        """Send off what is complete, and hand back each finished order's context and columns; None if it failed."""
        self.owners.poll()
        self._open = None if is_last else self._open
        for batch in list(self._batches):
            waiting = [pending for pending in batch.orders.values() if pending]
            is_complete = batch is not self._open and len(waiting) == len(batch.orders)
            if is_complete and (found := self._columns(batch, waiting)) is not None:
                self._batches.remove(batch)
                for number, order in enumerate(batch.orders):
                    yield order, (waiting[number].context, found[number]) if found else None

    def _columns(self, batch: _Batch, waiting: list[Pending]) -> list[Columns] | None:
        """None while it is being searched, and empty if it cannot be."""
        if batch.search is None and waiting and self.owners.ready:
            owner, parcel = min(self.owners.ready, key=lambda x: x.calls), next(iter(batch.orders)).parcel
            batch.search = owner, owner.call(search_stored, owner.number, parcel, [x.windows for x in waiting])
        if batch.search is None or (owner := batch.search[0]) not in self.owners.ready:
            return []
        try:
            found: list[Columns] | None = owner.answer(batch.search[1])
        except RacerError as error:
            self.owners.give_up(owner, error)
            return []
        return found

    def close(self) -> None:
        """End the GPUs' processes, and free the buffers."""
        self.owners.close()
        while self._buffers:
            self._buffers.pop().close()
