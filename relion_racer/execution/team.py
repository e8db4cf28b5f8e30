"""Share work among the workers, GPUs and MPI ranks."""

from __future__ import annotations

import pickle
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from relion_racer.execution.devices import Request
from relion_racer.execution.node import Node
from relion_racer.execution.ranks import Rank
from relion_racer.execution.tasks import Pending, Task

Item = TypeVar("Item")
Result = TypeVar("Result")


class Crew(Protocol):
    """Something that takes items and later hands back their results: this node, or another rank's."""

    @property
    def room(self) -> int:
        """How many more items it can take now."""

    @property
    def failures(self) -> list[str]:
        """What became of the workers and GPUs that it gave up."""

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Start on an item."""

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """The results that are ready. A failure is raised."""


class Alone:
    """What a team becomes in a worker: that worker by itself."""

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """One after another."""
        return [task(item) for item in items]

    map_here = side_by_side = map


class Team:
    """The local node and any other ranks. `check` may raise, to stop the work."""

    def __init__(self, node: Node, ranks: Sequence[Rank] = (), check: Callable[[], None] = lambda: None) -> None:
        self._node, self._ranks, self._check = node, ranks, check
        self._crews: list[Crew] = [*ranks, node]
        self.on_a_lull: Callable[[], None] = lambda: None
        """Called after work that was done side by side. What follows it leaves cores idle."""

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *_: object) -> None:
        self._node.close()

    def __reduce__(self) -> tuple[type[Alone], tuple[()]]:
        return Alone, ()

    def start_gpus(self, request: Request) -> None:
        """Without waiting for them. The ranks of a node take its GPUs in turn."""
        hosts = [socket.gethostname(), *(rank.host for rank in self._ranks)]
        seats = [(hosts[:number].count(host), hosts.count(host)) for number, host in enumerate(hosts)]
        for rank, seat in zip(self._ranks, seats[1:], strict=True):
            rank.ask("gpus", request._replace(seat=seat, picks=request.picks // len(seats)))
        self._node.start_gpus(request._replace(seat=seats[0], picks=request.picks // len(seats)))

    def descriptions(self) -> list[str]:
        """Of each rank's devices. GPUs that were asked for are awaited."""
        return [self._node.description(self._check), *(rank.description() for rank in self._ranks)]

    @property
    def warnings(self) -> list[str]:
        """About the workers and GPUs that were given up."""
        return list(dict.fromkeys(failure for crew in self._crews for failure in crew.failures))

    def each(self, task: Callable[[Item], Result | Pending], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
        """Each item's index and result, as they finish. Unless only threads work, all three must be picklable."""
        waiting, left = deque(enumerate(items)), len(items)
        while left:
            self._check()
            while waiting and (crew := max(self._crews, key=lambda crew: crew.room)).room > 0:
                crew.submit(task, *waiting.popleft())
            finished = [result for rank in self._ranks for result in rank.collect(0)]
            finished += self._node.collect(0 if finished else 0.005 if self._ranks else 0.2)
            left -= len(finished)
            yield from finished

    def map(self, task: Callable[[Item], Result | Pending], items: Sequence[Item]) -> list[Result]:
        """The results of `each`, in the order of the items."""
        results = dict(self.each(task, items))
        return [results[index] for index in range(len(items))]

    def map_here(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        """Like the built-in `map`, on the threads of this process: for short work on arrays that it holds."""
        self._check()
        self._node.poll()
        return self._node.threads.map(function, items) if self._node.cores > 1 else map(function, items)

    def side_by_side(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """For long work that itself uses the team: each item in a worker, or else one after another with all of it."""
        if not self._node.processes or len(items) < 2:
            return [function(item) for item in items]
        results = self.map(_run_packed, [pickle.dumps(partial(function, item)) for item in items])
        self.on_a_lull()
        return results


def _run_packed(work: bytes) -> Any:
    """Unpacked, it holds no team. So it may also run on the threads that take over from a dead worker."""
    return pickle.loads(work)()
