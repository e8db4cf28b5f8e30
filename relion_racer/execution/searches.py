"""The part of a task that a GPU can take over: a search of windows, whose results are columns with a row for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from relion_racer.arrays import Array, HostArray
from relion_racer.windows import Windows

Columns = Sequence[HostArray]
WindowSearch = Callable[[Windows, Array], Columns]
"""Searches host windows on the device of its second argument. No window's result depends on the others."""

CPU_BATCH_WINDOWS = 512  # larger ones only take memory, and with smaller ones threads queue for the interpreter


class Pending(NamedTuple):
    """What a task returns in place of its result, once it has cut its windows."""

    search: WindowSearch
    windows: Windows
    finish: Callable[[Columns], Any]

    def on_the_cpu(self) -> Any:
        """The task's result."""
        even_size = ceil(self.windows.size / ceil(self.windows.size / CPU_BATCH_WINDOWS))
        return self.finish(in_batches(self.search, self.windows, np.zeros(1, np.float32), even_size))


def in_batches(search: WindowSearch, windows: Windows, like: Array, size: int) -> Columns:
    """Search `size` windows at a time."""
    return joined([search(windows.take(slice(n, n + size)), like) for n in range(0, windows.size, size)])


def joined(parts: Sequence[Columns]) -> Columns:
    """The rows of these parts, one after another."""
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
