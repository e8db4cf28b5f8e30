"""NumPy archives without pickles, each with its format's version and a key.

The key is a digest of all that the content depends on. The archive's own checksums reveal damage.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from relion_racer.engine.settings import Settings
from relion_racer.files import atomically

FORMAT_VERSION = 6
_UNCHANGED_SINCE = {"match": 4, "overlap": 4, "scale": 4}
"""Archives that need no migration from these versions."""

Content = TypeVar("Content")
Arrays = Mapping[str, Any]


class Archives:
    """The files of one directory."""

    def __init__(self, directory: Path, log: Callable[[str], None]) -> None:
        self._directory, self._log = directory, log

    def save(self, name: str, depends_on: str, arrays: Arrays) -> None:
        """Write an archive of today's version."""
        with atomically(self._directory / f"{name}.npz") as partial, partial.open("wb") as file:
            np.savez(file, version=FORMAT_VERSION, key=_digest(depends_on), **arrays)

    def has(self, name: str) -> bool:
        """Whether there is such an archive."""
        return (self._directory / f"{name}.npz").exists()

    def load(
        self, name: str, depends_on: str, build: Callable[[Arrays], Content], on_another_key: str = ""
    ) -> Content | None:
        """What `build` makes of an archive of today's version, if it has this key. If not, a line may be logged."""
        if not (path := self._directory / f"{name}.npz").is_file():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if (version := int(archive["version"])) > FORMAT_VERSION:
                    self._log(f"{path} has format version {version}, of a later release, so it is recomputed.")
                elif version >= _UNCHANGED_SINCE.get(name, FORMAT_VERSION) and str(archive["key"]) == _digest(
                    depends_on
                ):
                    return build(archive)
                elif on_another_key:
                    self._log(on_another_key)
        except Exception:  # damage surfaces under many types, and the remedy is the same
            self._log(f"{path} is damaged, so it is recomputed.")
        return None

    def version(self, name: str) -> int | None:
        """Of the archive, if it can be read."""
        with suppress(Exception), (self._directory / f"{name}.npz").open("rb") as file, np.load(file) as archive:
            return int(archive["version"])
        return None

    def load_earlier(self, name: str, depends_on: Mapping[int, str]) -> Arrays | None:
        """An archive of one of these versions, if it has the key for that. Damage is left for `load` to report."""
        with suppress(Exception), (self._directory / f"{name}.npz").open("rb") as file, np.load(file) as archive:
            if str(archive["key"]) == _digest(depends_on[int(archive["version"])]):
                return dict(archive)
        return None


def settings_key(s: Settings) -> str:
    """What a model depends on, beside its images. It is spelled out, since users' files hold its digest."""
    return f"{s.diameter_angst!r} {s.method} {s.max_shift_angst!r} {s.contrast} {s.keep_diameter}{s.map_digest}"


def fit_key(settings: Settings, fit: Arrays) -> str:
    """What the results of a fit with these fields depend on."""
    digests, grid_angst = tuple(map(str, fit["digests"])), float(fit["grid_angst"])
    return f"{settings_key(settings)} {fit['finding']} {fit['picks']} {fit['contrast']} {grid_angst:.6f} {digests!a}"


def _digest(depends_on: str) -> str:
    return hashlib.sha256(depends_on.encode()).hexdigest()
