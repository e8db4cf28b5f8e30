"""Replace the outputs of the last pass by those of this one, all or none, and touch no file that is not the job's own.

Writers fill a staging directory. The old outputs are then moved aside and the new ones moved in, so that the two are
never mixed. While a journal exists that swap is incomplete, and whoever finds it undoes the swap.

Imports only the standard library, so that a broken installation still leaves a marker.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from relion_racer.errors import RacerError
from relion_racer.files import atomically, writing
from relion_racer.relion.file_names import COORDINATES_LIST, FOR_MOVING, NODES, OUTPUTS, SCORES, YIELDS

_MANIFEST = Path(".racer_outputs")  # not in racer_state, which users may delete
_SWAP = ".racer_swap"


class Staging(NamedTuple):
    """Outputs are written under `new`, and name each other by their places under `home`."""

    home: Path
    new: Path


def own_outputs(home: Path) -> list[Path]:
    """The names of the files here that this program wrote."""
    names = [name for name in _listed(home / _MANIFEST) or _recognised(home) if os.path.lexists(home / name)]
    return names + [_MANIFEST] * os.path.lexists(home / _MANIFEST)


def first_foreign(home: Path, names: Iterable[Path | str]) -> Path | None:
    """The first of these files that exists here, and that this program did not write."""
    own = set(_listed(home / _MANIFEST) or _recognised(home)) | {_MANIFEST}
    return next((home / name for name in names if Path(name) not in own and os.path.lexists(home / name)), None)


def refuse_to_replace(home: Path, names: Iterable[Path]) -> None:
    """Stop if one of these outputs would take the place of somebody's file."""
    if foreign := first_foreign(home, names):
        raise RacerError(f"{foreign} was not written by this job, and would be replaced", "Move it, or change --o")


@contextmanager
def staged(home: Path) -> Iterator[Staging]:
    """What the block writes is published if it succeeds."""
    try:
        yield (staging := Staging(home, home / _SWAP / "new"))
        _publish(staging)
    finally:
        with suppress(RacerError):  # the next run tries again
            undo_swap(home)


def undo_swap(home: Path) -> None:
    """Put back the outputs of a swap that was cut short, and clear the staging. It may itself be cut short."""
    swap = home / _SWAP
    if (journal := swap / "journal").exists():
        for name in _listed(journal):
            if not (swap / "new" / name).exists() and (home / name).exists():
                _move(home / name, swap / "new" / name)
        for name in _files_under(swap / "old"):
            _move(swap / "old" / name, home / name)
        with writing(journal):
            journal.unlink()
    shutil.rmtree(swap, ignore_errors=True)


def _publish(staging: Staging) -> None:
    (home, new), swap = staging, staging.new.parent
    names = sorted(_files_under(new), key=lambda name: name.name == NODES)  # last, since it announces the others
    refuse_to_replace(home, names)
    _write_list(new / _MANIFEST, names)
    _write_list(swap / "journal", names := [_MANIFEST, *names])
    for name in (old := own_outputs(home)):
        _move(home / name, swap / "old" / name)
    for name in names:
        _move(new / name, home / name)
    with writing(swap / "journal") as journal:
        journal.unlink()
    for folder in sorted({folder for name in old for folder in name.parents[:-1]}, reverse=True):
        with suppress(OSError):  # it is still in use
            (home / folder).rmdir()


def _move(source: Path, target: Path) -> None:
    with writing(target):
        source.replace(target)


def _files_under(folder: Path) -> list[Path]:
    return [Path(place, name).relative_to(folder) for place, _, names in os.walk(folder) for name in names]


def _write_list(path: Path, names: Iterable[Path]) -> None:
    with atomically(path) as partial:
        partial.write_bytes(b"".join(os.fsencode(name) + b"\n" for name in names))


def _listed(path: Path) -> list[Path]:
    names = [Path(os.fsdecode(line)) for line in _content(path).split(b"\n") if line and b"\0" not in line]
    return [name for name in names if not name.anchor and ".." not in name.parts]


def _recognised(home: Path) -> list[Path]:
    """Without a manifest, the outputs are known by the job's own labels, by its nodes and by its list of picks."""
    if b"_racerShift" not in _content(home / SCORES, 1000):
        return []
    listing, found = _content(home / COORDINATES_LIST), (x.relative_to(home) for x in home.rglob("*_racer.star"))
    picks = [name for name in found if os.fsencode(name) in listing or name.match("*" + FOR_MOVING.format("*"))]
    nodes = [x.name for x in home.glob("*.star") if os.fsencode(f"/{x.name}") in _content(home / NODES)]
    yields = [YIELDS] * (b"_racerFitWell" in _content(home / YIELDS, 1000))
    return list(dict.fromkeys([*map(Path, (*OUTPUTS, *nodes, *yields)), *picks]))


def _content(path: Path, most_bytes: int = -1) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(most_bytes)
    return b""
