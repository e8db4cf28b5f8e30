"""What a team runs on each item. A GPU can take over the part of a task that searches windows."""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.execution.buffers import Place, Stored, store
from relion_racer.windows import Windows

Task = Callable[[Any], Any]
Columns = Sequence[HostArray]
"""The results of a search, each with a row for each window."""

CPU_BATCH_WINDOWS = 512  # larger ones only take memory, and smaller ones the interpreter's time


class Pending(NamedTuple):
    """What a searching task returns in place of its result, once it has cut its windows."""

    windows: Windows | Stored
    context: Any
    """What it needs to finish."""


class SearchingTask(ABC):
    """Its three steps may run in three processes."""

    @abstractmethod
    def __call__(self, item: Any) -> Any:
        """The item's result, or a `Pending`."""

    @abstractmethod
    def search(self, windows: Windows, like: Array) -> Columns:
        """On the device of `like`. No window's result depends on the others."""

    @abstractmethod
    def finish(self, context: Any, columns: Columns) -> Any:
        """The item's result."""

    @abstractmethod
    def most_windows(self, item: Any) -> tuple[int, int]:
        """How many the item may have, and the numbers in their pixels and CTFs."""


@dataclass(eq=False)
class Parcel:
    """A task on its way. It is pickled once, and a process that meets it again keeps the tables that it has built."""

    task: Any

    def __reduce__(self) -> tuple[Callable[[bytes], Parcel], tuple[bytes]]:
        return _unpacked, (self._packed,)

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps(self.task, pickle.HIGHEST_PROTOCOL)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Parcel:
    return Parcel(pickle.loads(packed))


@dataclass(frozen=True, eq=False)
class Order:
    """An item in hand."""

    index: int
    parcel: Parcel
    item: Any


def begin(parcel: Parcel, item: Any, place: Place | None) -> Any:
    """In a worker: the item's result; or, with a place for its windows, a `Pending` that a GPU can take up."""
    if not isinstance(found := parcel.task(item), Pending):
        return found
    windows = found.windows
    assert isinstance(windows, Windows)
    if place is not None:
        return found._replace(windows=store(windows, place))
    even_size = ceil(windows.size / ceil(windows.size / CPU_BATCH_WINDOWS))
    return finish(parcel, found.context, in_batches(parcel.task.search, windows, np.zeros(1, np.float32), even_size))


def finish(parcel: Parcel, context: Any, columns: Columns) -> Any:
    """In a worker: the result of an item whose windows have been searched."""
    return parcel.task.finish(context, columns)


def in_batches(search: Callable[[Windows, Array], Columns], windows: Windows, like: Array, size: int) -> Columns:
    """Search `size` windows at a time."""
    parts = [search(windows.take(slice(n, n + size)), like) for n in range(0, windows.size, size)]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
