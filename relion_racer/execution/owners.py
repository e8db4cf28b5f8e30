"""Start a process for each GPU, without waiting for it, and give it up if anything goes wrong there."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from relion_racer.errors import RacerError
from relion_racer.execution import gpu
from relion_racer.execution.devices import Request
from relion_racer.execution.processes import Processes

PATIENCE_S = 100.0  # six times what compiling all the kernels takes, and less than a rank may stay silent
_POLL_S = 0.01


class Owner:
    """The process that owns one GPU."""

    def __init__(self) -> None:
        self._process = Processes(1, gpu.__name__)
        self._heard_s, self.calls = 0.0, 0
        self.number, self.name = -1, ""

    def call(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        """Calls are answered in their order."""
        self._heard_s, self.calls = self._heard_s if self.calls else time.monotonic(), self.calls + 1
        return self._process.submit(function, *arguments)

    def answer(self, call: Future[Any]) -> Any:
        """None while there is none yet. Whatever has gone wrong is a RacerError."""
        which, remedy = self.name or "the GPU", "See relion-racer check"
        if call.done() and not isinstance(error := call.exception(), BrokenExecutor):
            self._heard_s, self.calls = time.monotonic(), self.calls - 1
            if error is None or isinstance(error, RacerError):
                return call.result()
            raise RacerError(f"{which} failed ({type(error).__name__}: {error})", remedy)
        if self._process.has_lost_one:
            raise RacerError(f"the process of {which} died", remedy)
        if time.monotonic() - self._heard_s > PATIENCE_S:
            raise RacerError(f"{which} gave no answer for {PATIENCE_S:.0f} s", remedy)
        return None

    def close(self) -> None:
        """End it."""
        self._process.close()


class Owners:
    """The GPUs of one rank, which take windows from these buffers. Only the first one's process can count them."""

    def __init__(self, request: Request, paths: Sequence[str]) -> None:
        self._request, self._paths, self._first = request, paths, Owner()
        self._counting: Future[Any] | None = self._first.call(gpu.own_gpus, request)
        self._starting = {self._first: self._first.call(gpu.open_gpu, request, 0, paths)}
        self.ready: list[Owner] = []
        self.why_none = ""
        self.failures: list[str] = []

    def poll(self) -> None:
        """Take note of those that have started."""
        try:
            if self._counting and (numbers := self._first.answer(self._counting)):
                self._counting = None
                for place in range(1, len(numbers)):
                    owner = Owner()
                    self._starting[owner] = owner.call(gpu.open_gpu, self._request, place, self._paths)
            for owner, call in [] if self._counting else list(self._starting.items()):
                if found := owner.answer(call):
                    owner.number, owner.name = found
                    self.ready.append(owner)
                    del self._starting[owner]
        except RacerError as error:
            self.failures += [error.cause] * (self._counting is None)  # that there is none is no cause for alarm
            self.close()
            self.why_none = self._request.without_a_gpu(error)

    def description(self, check: Callable[[], None]) -> str:
        """For the log; nothing if there are none. Those that were asked for are awaited, while `check` may raise."""
        self.poll()
        while self._starting and self._request.gpus is not None:
            check()
            time.sleep(_POLL_S)
            self.poll()
        names = ", ".join(owner.name for owner in sorted(self.ready, key=lambda owner: owner.number))
        return (
            f"{names}, checked against the CPU and" if names else "a GPU, once it has started," * bool(self._starting)
        )

    def give_up(self, owner: Owner, error: RacerError) -> None:
        """The others, or the CPU, take over."""
        self.ready.remove(owner)
        self.failures.append(error.cause)
        owner.close()

    def close(self) -> None:
        """End them all."""
        for owner in (*self._starting, *self.ready):
            owner.close()
        self._counting, self._starting, self.ready = None, {}, []
