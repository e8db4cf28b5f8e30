"""MPI: rank 0 runs the job, and the other ranks work on the items that it sends them.

Nothing here blocks inside MPI, where neither a signal nor a dead peer would be noticed.
"""

from __future__ import annotations

import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

from relion_racer.errors import RacerError, UnreadableImageError
from relion_racer.execution.node import Node
from relion_racer.execution.processes import start_workers
from relion_racer.execution.tasks import Task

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
        self._answer: str | None = ""
        self.host = ""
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
        self._answer = None
        while self._answer is None:
            self.collect(_POLL_S)
        return self._answer

    def description(self) -> str:
        """Of its devices, for the log."""
        self.ask("describe")
        return f"{self.host}, {self.await_answer()}"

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
                self._answer, self._capacity = content
            elif kind == "result":
                results.append(content[0])
                self.failures = [f"On rank {self._number}: {failure}" for failure in content[1]]
        self._busy -= len(results)
        if (self._busy or self._answer is None) and time.monotonic() - self._heard_s > SILENCE_S:
            raise RacerError(
                f"rank {self._number} has been silent for {SILENCE_S:.0f} s", "Check its node, and continue"
            )
        return results


def start_ranks(world: Any, cores: int, preload: str) -> list[Rank]:
    """On rank 0: have each other rank start its workers."""
    ranks = [Rank(world, number) for number in range(1, world.size)] if world else []
    for rank in ranks:
        rank.ask("start", (cores, preload))
    for rank in ranks:
        rank.host = rank.await_answer()
    return ranks


def dismiss_ranks(world: Any) -> None:
    """On rank 0, after success: let the other ranks end."""
    for number in range(1, world.size):
        world.send(("stop", None), number)


def serve(world: Any) -> None:
    """On the other ranks: work until dismissed. A failure goes to rank 0, which ends the run."""
    line = _Line(world, 0)
    try:
        with ExitStack() as stack:
            _work(line, stack)
    except Exception as error:
        line.send("failed", error if isinstance(error, RacerError) else RacerError(f"{type(error).__name__}: {error}"))
        deadline_s = time.monotonic() + 10 * SILENCE_S  # rank 0 may be learning, and hears of it only afterwards
        while time.monotonic() < deadline_s and all(kind != "stop" for kind, _ in line.receive()):
            time.sleep(_POLL_S)


def _work(line: _Line, stack: ExitStack) -> None:
    node: Node | None = None
    task: Any = None
    beat_s = time.monotonic()
    while True:
        for kind, content in line.receive():
            if kind == "stop":
                return
            if kind == "start":
                node = stack.enter_context(closing(Node(content[0], start_workers(*content))))
                line.send("answer", (socket.gethostname(), node.capacity))
            assert node is not None
            if kind == "gpus":
                node.start_gpus(content)
            elif kind == "describe":
                line.send("answer", (node.description(), node.capacity))
            elif kind == "task":
                task = content
            elif kind == "item":
                node.submit(task, *content)
        if node is None or not node.busy:
            time.sleep(_POLL_S)
            continue
        for result in node.collect(_POLL_S):
            line.send("result", (result, node.failures))
        if time.monotonic() - beat_s > _HEARTBEAT_S:
            line.send("alive")
            beat_s = time.monotonic()
