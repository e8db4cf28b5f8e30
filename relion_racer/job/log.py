"""What the job says. RELION appends stdout to run.out, and shows stderr in red."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from relion_racer.errors import one_line

_PROGRESS_S = 10.0


def say(*lines: str) -> None:
    """Write lines of the log. A log that cannot be written is no reason to lose the result."""
    with suppress(OSError):
        print("".join(f"{one_line(line)}\n" for line in lines), end="", flush=True)


def complain(text: str) -> None:
    """Write the one line that explains a failure."""
    with suppress(OSError):
        print(f"relion-racer: {one_line(text)}.", file=sys.stderr, flush=True)


class Progress:
    """Lines of progress with the time left. A bar that redraws itself would litter run.out."""

    def __init__(self, total: int, things: str = "particles") -> None:
        self._total, self._things, self._done = total, things, 0
        self._started_s = self._shown_s = time.monotonic()

    def advance(self, count: int) -> None:
        """Count what is finished: the first, the last and a few between are shown."""
        from tqdm import tqdm

        first, self._done, now_s = not self._done, self._done + count, time.monotonic()
        interval_s = max(_PROGRESS_S, (now_s - self._started_s) / 10)
        if first or self._done == self._total or now_s - self._shown_s > interval_s:
            layout = "  {percentage:3.0f}%  {n:,} of {total:,} " + self._things + ", {remaining} left"
            say(tqdm.format_meter(self._done, self._total, now_s - self._started_s, bar_format=layout))
            self._shown_s = now_s


class Stopwatch:
    """The time of each phase."""

    def __init__(self) -> None:
        self._phases_s: dict[str, float] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the block."""
        started_s = time.monotonic()
        yield
        self._phases_s[name] = self._phases_s.get(name, 0) + time.monotonic() - started_s

    def __str__(self) -> str:
        return ", ".join(f"{name} {seconds:.2f} s" for name, seconds in self._phases_s.items())
