"""Stop promptly, in any phase, when the GUI, the user or the queue says so. Imports only the standard library."""

from __future__ import annotations

import select
import signal
import socket
import threading
from collections.abc import Callable
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU, signal.SIGUSR1, signal.SIGUSR2)
_STAY_IGNORED = (signal.SIGHUP, signal.SIGINT)  # as under nohup, and in a script's background
_POLL_S = 0.2
_GRACE_S = 2.5


class Stopped(BaseException):
    """Raised in the job's own thread. It is no `Exception`, so that nothing swallows it on the way out."""

    def __init__(self, number: int | None) -> None:
        super().__init__(number)
        self.signal = None if number is None else signal.Signals(number)

    @property
    def by_user(self) -> bool:
        """Abort or Ctrl-C, as against a queue ending the job."""
        return self.signal in (None, signal.SIGINT)


class Watch:
    """While entered, turns signals and abort requests into `Stopped`.

    Python handles a signal only between its own instructions. If the job sits in a library or on a dead file
    server instead, the watching thread calls `last_resort`, which must end the process.
    """

    def __init__(self, abort_requested: Callable[[], bool], last_resort: Callable[[Stopped], None] | None) -> None:
        self._abort_requested, self._last_resort = abort_requested, last_resort
        self._owns_signals = threading.current_thread() is threading.main_thread()
        self._left = threading.Event()
        self._stop: Stopped | None = None
        self._raised = self._must_finish = False

    def __enter__(self) -> Watch:
        self._bell, self._clapper = socket.socketpair()
        self._clapper.setblocking(False)
        if self._owns_signals:
            self._old_wakeup = signal.set_wakeup_fd(self._clapper.fileno())
            heeded = [x for x in SIGNALS if x not in _STAY_IGNORED or signal.getsignal(x) != signal.SIG_IGN]
            self._old_handlers = {number: signal.signal(number, self._handle) for number in heeded}
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        self._clapper.send(b"\0")
        self._thread.join()
        if self._owns_signals:
            signal.set_wakeup_fd(self._old_wakeup)
            for number, handler in self._old_handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self._bell.close()
        self._clapper.close()

    def check(self) -> None:
        """Raise a stop that has been asked for. A job outside the main thread has no other way to hear of it."""
        if self._stop is not None:
            raise self._stop

    def disarm(self) -> None:
        """The job is writing its marker, and must not be interrupted again."""
        self._raised = True

    def let_finish(self) -> None:
        """The job is swapping its outputs. However long a slow server takes, a stop must not leave half of them."""
        self._raised = self._must_finish = True

    def _handle(self, number: int, _: Any) -> None:
        if not self._raised:
            self._raised = True
            raise self._stop or Stopped(number)

    def _watch(self) -> None:
        while self._stop is None:
            rung = select.select([self._bell], [], [], _POLL_S)[0]
            if self._left.is_set():
                return
            if rung and (number := self._bell.recv(1)[0]) in SIGNALS:
                self._stop = Stopped(number)
            elif self._abort_requested():
                self._stop = Stopped(None)
                if self._owns_signals:
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)  # never left ignored
        if not self._left.wait(_GRACE_S) and self._last_resort is not None and not self._must_finish:
            self._last_resort(self._stop)
