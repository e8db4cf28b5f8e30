"""Share work among threads, GPUs and MPI ranks."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from relion_racer.execution.devices import Choice
from relion_racer.execution.searches import Pending
from relion_racer.execution.threads import Task, Threads

Item = TypeVar("Item")
Result = TypeVar("Result")


class Crew(Protocol):
    """Something that takes items and later hands back their results."""

    @property
    def room(self) -> int:
        """How many more items it can take now."""

    @property
    def failures(self) -> list[str]:
        """What became of the GPUs that it gave up."""

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Start on an item."""

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """The results that are ready. A failure is raised."""


class Team:
    """The local threads and any other ranks. `check` may raise, to stop the work."""

    def __init__(self, choice: Choice, ranks: Sequence[Crew] = (), check: Callable[[], None] = lambda: None) -> None:
        self._choice, self._threads, self._ranks, self._check = choice, Threads(choice), ranks, check

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.close()

    @property
    def warnings(self) -> list[str]:
        """One line, if any GPU was given up."""
        failures = [failure for crew in (self._threads, *self._ranks) for failure in crew.failures]
        remedy = "The CPU threads took over, and no result was lost. See relion-racer check, or run with --cpu."
        return [f"{'; '.join(dict.fromkeys(failures))}. {remedy}"] if failures else []

    def each(self, task: Callable[[Item], Result | Pending], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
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

    def map(self, task: Callable[[Item], Result | Pending], items: Sequence[Item]) -> list[Result]:
        """The results of `each`, in the order of the items."""
        results = dict(self.each(task, items))
        return [results[index] for index in range(len(items))]

    def map_here(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        """Like the built-in `map`, on the threads of this process."""
        self._check()
        return self._threads.pool.map(function, items)
