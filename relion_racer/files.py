"""Writing files: a failure is one line, and a file that others may be reading appears whole or not at all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relion_racer.errors import RacerError


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Make the file's folder, and turn a failure of the block into a message that names the file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield path
    except OSError as error:
        cause = f"{path} cannot be written ({error.strerror or error})"
        raise RacerError(cause, "Free some space, or check the permissions") from error


@contextmanager
def atomically(path: Path, writer: str = "") -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block succeeds. A `writer` keeps it from others'."""
    partial = path.with_name(f".{path.name}{writer}.partial")
    try:
        with writing(path):
            yield partial
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
