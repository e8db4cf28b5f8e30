"""Files that appear whole or not at all, singly or as a set."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from relion_racer.errors import RacerError

_held_back: ContextVar[dict[Path, None] | None] = ContextVar("held_back", default=None)


def partial_path(path: Path) -> Path:
    """Where `path` is written before it is complete."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def together() -> Iterator[dict[Path, None]]:
    """The files that this thread writes in the block replace their namesakes only if the whole block succeeds.

    Yields their names so far, in order.
    """
    paths: dict[Path, None] = {}
    token = _held_back.set(paths)
    try:
        yield paths
        for path in paths:
            try:
                partial_path(path).replace(path)
            except OSError as error:
                raise unwritable(path, error) from error
    except BaseException:
        for path in paths:
            _discard(path)
        raise
    finally:
        _held_back.reset(token)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block succeeds."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial_path(path)
        if (paths := _held_back.get()) is None:
            partial_path(path).replace(path)
        else:
            paths[path] = None
    except BaseException as error:
        _discard(path)
        if isinstance(error, OSError):
            raise unwritable(path, error) from error
        raise


def _discard(path: Path) -> None:
    with suppress(OSError):
        partial_path(path).unlink()


def unwritable(path: Path, error: OSError) -> RacerError:
    """The message for a failed write."""
    return RacerError(
        f"{path} cannot be written ({error.strerror or error})", "Free some space, or check the permissions"
    )
