"""The one thread that talks to a GPU. It gathers the windows of many images into large batches of one shape."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from relion_racer.errors import RacerError
from relion_racer.execution.devices import Gpu, GpuFailedError
from relion_racer.execution.searches import Columns, Pending, in_batches, joined
from relion_racer.windows import Windows

HandBack = Callable[[Callable[[], Any]], None]
"""Has the host's threads compute an item's result."""

_WAITING_BATCHES = 2


@dataclass
class _Order:
    pending: Pending
    hand_back: HandBack
    searched: int = 0
    found: list[Columns] = field(default_factory=list)

    @property
    def left(self) -> int:
        return self.pending.windows.size - self.searched


class Feeder:
    """Takes pending searches. Whatever happens to the GPU, each is handed back.

    A feeder that is given a `trial` only helps: it runs the trial first, and declines work until it has passed,
    and whenever it has enough.
    """

    def __init__(self, gpu: Gpu, trial: Callable[[], object] | None = None) -> None:
        self.gpu, self._trial, self._is_ready = gpu, trial, trial is None
        self._orders: deque[_Order] = deque()
        self._changed = threading.Condition()
        self._is_flushing = self._is_closed = False
        threading.Thread(target=self._serve, daemon=True).start()

    @property
    def waiting(self) -> int:
        """The windows that are not yet searched."""
        with self._changed:
            return sum(order.left for order in self._orders)

    def take(self, pending: Pending, hand_back: HandBack) -> bool:
        """Whether the GPU will see to it. Unless it only helps, this waits for room."""
        with self._changed:
            if self._trial is None:
                self._changed.wait_for(lambda: self._has_room() or self._has_ended())
            if self._has_ended() or not (self._is_ready and self._has_room()):
                return False
            self._orders.append(_Order(pending, hand_back))
            self._is_flushing = False
            self._changed.notify_all()
        return True

    def flush(self) -> None:
        """No more windows are on their way, so a short batch will do."""
        with self._changed:
            self._is_flushing = True
            self._changed.notify_all()

    def close(self) -> None:
        """End the thread, without waiting for it."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _has_room(self) -> bool:
        return self.waiting < _WAITING_BATCHES * self.gpu.batch_windows

    def _has_ended(self) -> bool:
        return self._is_closed or bool(self.gpu.failure)

    def _is_due(self) -> bool:
        return self._is_closed or self.waiting >= (1 if self._is_flushing else self.gpu.batch_windows)

    def _serve(self) -> None:
        try:
            if self._trial is not None:
                self._trial()
                self._is_ready = True
            while batch := self._next_batch():
                self._search(batch)
        except GpuFailedError:
            pass
        except RacerError as error:
            self.gpu.failure = error.cause
        finally:
            with self._changed:
                was_closed, self._is_closed = self._is_closed, True
                while self._orders and not was_closed:
                    order = self._orders.popleft()
                    order.hand_back(order.pending.on_the_cpu)
                self._changed.notify_all()

    def _next_batch(self) -> list[tuple[_Order, int]]:
        """The first orders, each with the number of its windows that go into the batch."""
        with self._changed:
            self._changed.wait_for(self._is_due)
            batch, room = [], 0 if self._is_closed else self.gpu.batch_windows
            for order in self._orders:
                if room:
                    batch.append((order, min(room, order.left)))
                    room -= batch[-1][1]
            return batch

    def _search(self, batch: list[tuple[_Order, int]]) -> None:
        parts = [order.pending.windows.take(slice(order.searched, order.searched + count)) for order, count in batch]
        columns = self.gpu.attempt(partial(in_batches, batch[0][0].pending.search, Windows.joined(parts)))
        with self._changed:
            for order, count in batch:
                order.found.append([column[:count] for column in columns])
                order.searched, columns = order.searched + count, [column[count:] for column in columns]
                if not order.left:
                    self._orders.popleft().hand_back(partial(order.pending.finish, joined(order.found)))
            self._changed.notify_all()
