"""MPI: rank 0 runs the job, and the other ranks work on the items that it sends them.

Nothing here blocks inside MPI, where neither a signal nor a dead peer would be noticed.
"""

from __future__ import annotations

import socket
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.execution.devices import Choice, Request, Trial, choose_devices
from relion_racer.execution.threads import Task, Threads

_POLL_S = 0.005
_HEARTBEAT_S = 2.0
SILENCE_S = 120.0


class _Line:
    """Messages to and from one other rank, each a kind and its content."""

    def __init__(self, world: Any, peer: int) -> None:
        self._world, self._peer = world, peer
        self._outgoing: list[Any] = []
        self._incoming: deque[Any] = deque()

    def send(self, kind: str, content: Any = None) -> None:
        self._outgoing.append(self._world.isend((kind, content), self._peer))

    def receive(self) -> Iterator[tuple[str, Any]]:
        self._outgoing = [request for request in self._outgoing if not request.Test()]
        while message := self._world.improbe(self._peer):
            self._incoming.append(message.irecv())
        while self._incoming and (state := self._incoming[0].test())[0]:
            self._incoming.popleft()
            yield state[1]


class Rank:
    """Another rank, as rank 0 sees it: a crew."""

    def __init__(self, world: Any, number: int) -> None:
        self._line, self._number = _Line(world, number), number
        self._heard_s = time.monotonic()
        self._task: Task | None = None
        self._busy = self._capacity = 0
        self.description = ""
        self.failures: list[str] = []

    @property
    def room(self) -> int:
        """How many more items it can take now."""
        return self._capacity - self._busy

    def ask(self, kind: str, content: Any = None) -> None:
        """Send a message that its silence will be counted from."""
        self._line.send(kind, content)
        if not self._busy:
            self._heard_s = time.monotonic()

    def await_answer(self) -> str:
        """Wait for the answer to a question, which is text."""
        self.description = ""
        while not self.description:
            self.collect(_POLL_S)
        return self.description

    def submit(self, task: Task, index: int, item: Any) -> None:
        """Send an item, and the task if it is new."""
        if task is not self._task:
            self.ask("task", task)
            self._task = task
        self.ask("item", (index, item))
        self._busy += 1

    def collect(self, wait_s: float) -> list[tuple[int, Any]]:
        """The results that have arrived."""
        time.sleep(wait_s)
        results = []
        for kind, content in self._line.receive():
            self._heard_s = time.monotonic()
            if kind == "failed":
                named = RacerError(f"rank {self._number} failed: {content.cause}", content.remedy)
                raise content if isinstance(content, UnreadableImageError) else named
            if kind == "answer":
                self.description, self._capacity = content
            elif kind == "result":
                results.append(content[0])
                self.failures = [f"on rank {self._number}, {failure}" for failure in content[1]]
        self._busy -= len(results)
        if (self._busy or not self.description) and time.monotonic() - self._heard_s > SILENCE_S:
            raise RacerError(
                f"rank {self._number} has been silent for {SILENCE_S:.0f} s", "Check its node, and continue"
            )
        return results


def start_ranks(world: Any, request: Request, trial: Trial) -> tuple[Choice, list[Rank]]:
    """On rank 0: have every rank choose its devices, taking its node's GPUs in turn."""
    ranks = [Rank(world, number) for number in range(1, world.size)] if world else []
    for rank in ranks:
        rank.ask("host")
    hosts = [socket.gethostname(), *(rank.await_answer() for rank in ranks)]
    seats = [(hosts[:number].count(host), hosts.count(host)) for number, host in enumerate(hosts)]
    for rank, seat in zip(ranks, seats[1:], strict=True):
        rank.ask("start", (request, trial, seat))
    choice = choose_devices(request, trial, seats[0])
    for rank in ranks:
        rank.await_answer()
    return choice, ranks


def dismiss_ranks(world: Any) -> None:
    """On rank 0, after success: let the other ranks end."""
    for number in range(1, world.size):
        world.send(("stop", None), number)


def serve(world: Any) -> None:
    """On the other ranks: work until dismissed. A failure goes to rank 0, which ends the run."""
    line = _Line(world, 0)
    try:
        _work(line)
    except Exception as error:
        line.send("failed", error if isinstance(error, RacerError) else RacerError(f"{type(error).__name__}: {error}"))
        deadline_s = time.monotonic() + 10 * SILENCE_S  # rank 0 may be learning, and hears of it only afterwards
        while time.monotonic() < deadline_s and all(kind != "stop" for kind, _ in line.receive()):
            time.sleep(_POLL_S)


def _work(line: _Line) -> None:
    threads: Threads | None = None
    task: Any = None
    beat_s = time.monotonic()
    while True:
        for kind, content in line.receive():
            if kind == "stop":
                return
            if kind == "host":
                line.send("answer", (socket.gethostname(), 0))
            elif kind == "start":
                threads = Threads(choice := choose_devices(*content))
                line.send("answer", (f"{socket.gethostname()}, {choice.description}", threads.capacity))
            elif kind == "task":
                task = content
            elif threads is not None:
                threads.submit(task, *content)
        if threads is None or not threads.busy:
            time.sleep(_POLL_S)
            continue
        for result in threads.collect(_POLL_S):
            line.send("result", (result, threads.failures))
        if time.monotonic() - beat_s > _HEARTBEAT_S:
            line.send("alive")
            beat_s = time.monotonic()
