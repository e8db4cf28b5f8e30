"""The job directory as RELION's pipeliner sees it: who may use it, its lock and its markers.

Imports only the standard library, so that a broken installation still leaves a marker.
"""

from __future__ import annotations

import fcntl
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from relion_racer.errors import DirectoryInUseError
from relion_racer.files import writing
from relion_racer.relion.file_names import OUTPUTS, STATE, UPLOADS
from relion_racer.relion.publishing import first_foreign, own_outputs, undo_swap

SUCCESS, FAILURE, ABORTED = _MARKERS = tuple(f"RELION_JOB_EXIT_{x}" for x in ("SUCCESS", "FAILURE", "ABORTED"))
ABORT_NOW = "RELION_JOB_ABORT_NOW"
_PIPELINER_ABORT_NOW = "PIPELINER_JOB_ABORT_NOW"
_ELSEWHERE = "Choose another directory"


class JobDirectory:
    """The directory of `--o`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None
        self.claimed = self.is_busy = False

    def refuse_to_hold(self, inputs: Iterable[str]) -> None:
        """Stop if one of these files lies in the directory, itself or through a link."""
        home = Path(os.path.realpath(self.path))
        for name in inputs:
            places = (os.path.realpath(name), os.path.realpath(os.path.dirname(name) or "."))
            if any(Path(x).is_relative_to(home) and not Path(x).is_relative_to(home / UPLOADS) for x in places):
                raise DirectoryInUseError(f"--o {self.path} holds the input {name}", _ELSEWHERE)

    def refuse_to_overwrite(self, inputs: Iterable[str]) -> None:
        """Stop if a file that the input names is an output of the last pass."""
        outputs = {_identity(self.path / name) for name in own_outputs(self.path)} - {None}
        for name in inputs if outputs else ():
            if _identity(name) in outputs:
                raise DirectoryInUseError(f"--o {self.path} holds the input {name}", _ELSEWHERE)

    def claim(self, inputs: Iterable[str]) -> None:
        """Take the directory and clear its markers, unless it is another job's or holds one of these files."""
        if is_ours := os.path.isdir(self.path / STATE):
            self._take_the_lock()
        self.refuse_to_hold(inputs)
        if not is_ours and not own_outputs(self.path) and (foreign := first_foreign(self.path, [*OUTPUTS, SUCCESS])):
            raise DirectoryInUseError(f"--o {self.path} holds {foreign.name}, which is another job's", _ELSEWHERE)
        self._take_the_lock()
        with writing(self.path):
            if self.has_marker():  # otherwise the request is for this run, made while it waited in a queue
                (self.path / ABORT_NOW).unlink(missing_ok=True)
            self._clear_markers()
            self.claimed = True
            tempfile.TemporaryFile(dir=self.path).close()  # fails now, not after an hour, if nothing can be written
        undo_swap(self.path)

    def _take_the_lock(self) -> None:
        """NFS and Lustre lock a file on all nodes, but a directory on one only."""
        if self._lock is None:
            with writing(self.path):
                (self.path / STATE).mkdir(parents=True, exist_ok=True)
                self._lock = os.open(self.path / STATE / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # some cluster file systems have no locks
                self.is_busy = isinstance(error, BlockingIOError)
        if self.is_busy:
            raise DirectoryInUseError(f"another job is running in {self.path}", "Wait for it, or choose another --o")

    def release(self) -> None:
        """Let another job take the directory."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def has_marker(self) -> bool:
        """Whether a run has ended here."""
        return any(os.path.exists(self.path / marker) for marker in _MARKERS)

    def abort_requested(self) -> bool:
        """Whether the user has pressed Abort."""
        return os.path.exists(self.path / ABORT_NOW)

    def pipeliner_aborted(self) -> bool:
        """Whether the CCP-EM pipeliner, which ends a job by SIGTERM, does so because the user asked."""
        return os.path.exists(self.path / _PIPELINER_ABORT_NOW)

    def _clear_markers(self) -> None:
        for marker in _MARKERS:
            (self.path / marker).unlink(missing_ok=True)

    def mark(self, marker: str) -> None:
        """Leave exactly this marker."""
        with writing(self.path / marker):
            self._clear_markers()
            (self.path / marker).touch()
            (self.path / ABORT_NOW).unlink(missing_ok=True)


def _identity(path: str | Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None
