"""Draw the report in a process of its own.

Matplotlib takes over a second to load, which can then overlap the job's learning. And whatever goes wrong there,
even a crash, cannot lose the result.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from relion_racer.report.contents import Contents

_TIMEOUT_S = 300


class Renderer:
    """The drawing process. `cache` is where Matplotlib may keep its list of fonts: the home may be read-only."""

    def __init__(self, cache: Path) -> None:
        self._cache, self._waiter = cache, ThreadPoolExecutor(1)
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Renderer:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            with self._process:
                self._process.kill()
                self._waiter.shutdown()

    def preload(self) -> None:
        """Start loading. A failure will recur, and be reported, when there is something to draw."""
        with suppress(OSError):
            self._started()

    def _started(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            settings = {
                "MPLCONFIGDIR": str(self._cache.absolute()),
                "MPL_IGNORE_SYSTEM_FONTS": "1",
                "MPLBACKEND": "pdf",
            }
            program = f"import sys; sys.path[:] = {sys.path!a}; from {__name__} import serve; serve()"
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(
                [sys.executable, "-c", program], stdin=pipe, stdout=pipe, stderr=pipe, env=os.environ | settings
            )
        return self._process

    def draw(self, contents: Contents) -> Future[bytes]:
        """The PDF. A failure is a RuntimeError with the process's last words."""
        return self._waiter.submit(_exchange, self._started(), pickle.dumps(contents))


def _exchange(process: subprocess.Popen[bytes], request: bytes) -> bytes:
    pdf, errors = process.communicate(request, _TIMEOUT_S)
    if process.returncode:
        raise RuntimeError((errors.decode(errors="replace").splitlines() or [f"exit {process.returncode}"])[-1])
    return pdf


def serve() -> None:
    """In the drawing process: contents from stdin, and the PDF to stdout."""
    from relion_racer.report.document import draw_report

    sys.stdout.buffer.write(draw_report(lambda: pickle.load(sys.stdin.buffer)))
    sys.stdout.flush()
    os._exit(0)  # tidying up Matplotlib's objects takes as long as drawing a page
