"""The job directory as RELION's pipeliner sees it: its files and its markers.

Only the standard library is imported here, so that a broken installation still leaves a marker.
"""

from __future__ import annotations

import fcntl
import json
import os
import tempfile
from collections.abc import Container, Iterable
from contextlib import suppress
from pathlib import Path

from relion_racer.errors import DirectoryInUseError
from relion_racer.files import atomically, partial_path, unwritable

SUCCESS, FAILURE, ABORTED = (f"RELION_JOB_EXIT_{ending}" for ending in ("SUCCESS", "FAILURE", "ABORTED"))
ABORT_NOW = "RELION_JOB_ABORT_NOW"
_PIPELINER_ABORT_NOW = "PIPELINER_JOB_ABORT_NOW"

PARTICLES = "particles.star"
COORDINATES = "coords_suffix_racer.star"
COORDINATES_LIST = "autopick.star"
MICROGRAPHS = "micrographs.star"
SCORES = "scores.star"
REJECTED = "rejected.star"
SUMMARY = "summary.star"
CLASSES = "classes.mrcs"
CLASSES_TABLE = "classes.star"
REPORT = "logfile.pdf"
VERDICT = "verdict.txt"
NODES = "RELION_OUTPUT_NODES.star"
VIEWS = "views.star"
INITIAL_MODELS = ("initial_model.mrc", "initial_model_2.mrc")
FOR_EXTRACTION, FOR_MOVING = "for_extraction.star", "boxes_of_{}_racer.star"
STATE = "racer_state"
_UPLOADS = "InputFiles"  # where the CCP-EM pipeliner copies an input from outside the project

_MARKERS = (SUCCESS, FAILURE, ABORTED)
_OUTPUTS = (
    *(NODES, PARTICLES, COORDINATES, COORDINATES_LIST, MICROGRAPHS),
    *(SCORES, REJECTED, SUMMARY, CLASSES, CLASSES_TABLE, VERDICT, REPORT),
    *(VIEWS, *INITIAL_MODELS, FOR_EXTRACTION),
)


class JobDirectory:
    """The directory of `--o`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._manifest = path / STATE / "outputs.json"
        self._lock: int | None = None
        self.claimed = False

    def refuse_to_hold(self, inputs: Iterable[str]) -> None:
        """Stop if one of these files lies in the directory, itself or through a link."""
        home = Path(os.path.realpath(self.path))
        for name in inputs:
            places = (os.path.realpath(name), os.path.realpath(os.path.dirname(name) or "."))
            if any(Path(x).is_relative_to(home) and not Path(x).is_relative_to(home / _UPLOADS) for x in places):
                raise DirectoryInUseError(f"--o {self.path} holds the input {name}", "Choose another directory")

    def refuse_to_overwrite(self, inputs: Iterable[str], new_outputs: Iterable[Path]) -> None:
        """Stop if a file that the input names is one of the outputs."""
        outputs = {_identity(path) for path in (*self._outputs(), *new_outputs)} - {None}
        for name in inputs if outputs else ():
            if _identity(name) in outputs:
                raise DirectoryInUseError(f"--o {self.path} holds the input {name}", "Choose another directory")

    def claim(self) -> bool:
        """Take the directory and clear its markers. False if another job is running in it."""
        try:
            (self.path / STATE).mkdir(parents=True, exist_ok=True)
            # NFS and Lustre lock a file on all nodes, but a directory on one only.
            self._lock = os.open(self.path / STATE / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            except OSError:
                pass  # some cluster file systems have no locks
            if self.has_marker():  # otherwise the request is for this run, made while it waited in a queue
                (self.path / ABORT_NOW).unlink(missing_ok=True)
            self._clear_markers()
            self.claimed = True
            tempfile.TemporaryFile(dir=self.path).close()  # fails now, not after an hour, if nothing can be written
        except OSError as error:
            raise unwritable(self.path, error) from error
        return True

    def release(self) -> None:
        """Let another job take the directory."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def expect(self, outputs: Iterable[Path]) -> None:
        """Record the names of outputs before they are written, so that a rerun can clear them after a crash."""
        names = [str(path.relative_to(self.path)) for path in (*self._outputs(), *outputs)]
        with atomically(self._manifest) as partial:
            partial.write_text(json.dumps(list(dict.fromkeys(names))))

    def _outputs(self) -> list[Path]:
        recorded: list[str] = []
        with suppress(OSError, ValueError, TypeError):
            names = [Path(name) for name in json.loads(self._manifest.read_text())]
            recorded = [str(n) for n in names if n.match("*_racer.star") and not n.anchor and ".." not in n.parts]
        return [*(self.path / name for name in (*_OUTPUTS, *recorded)), *self.path.glob(FOR_MOVING.format("*"))]

    def tidy(self, current: Container[Path] | None = None) -> None:
        """Remove half-written outputs and, once the `current` ones are complete, all those of earlier passes."""
        for path in self._outputs():
            if current is not None and path in current:
                continue
            for leftover in (partial_path(path), *([] if current is None else [path])):
                with suppress(OSError):
                    leftover.unlink()
            with suppress(OSError):  # and the folders of pick files, once they are empty
                for folder in path.relative_to(self.path).parents[:-1]:
                    (self.path / folder).rmdir()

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
        try:
            self._clear_markers()
            (self.path / marker).touch()
            (self.path / ABORT_NOW).unlink(missing_ok=True)
        except OSError as error:
            raise unwritable(self.path / marker, error) from error


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
