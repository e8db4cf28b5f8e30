"""NumPy archives without pickles, each with its format's version and a key.

The key is a digest of all that the content depends on. The archive's own checksums reveal damage.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.model import Mixture, PickPrior
from relion_racer.files import atomically
from relion_racer.thumbnail import Thumbnail

FORMAT_VERSION = 3

Content = TypeVar("Content")
Arrays = Mapping[str, Any]


class Archives:
    """The files of one directory."""

    def __init__(self, directory: Path, log: Callable[[str], None]) -> None:
        self._directory, self._log = directory, log

    def save(self, name: str, depends_on: str, arrays: Arrays) -> None:
        """Write an archive of today's version."""
        with atomically(self._directory / f"{name}.npz") as partial, partial.open("wb") as file:
            np.savez(file, version=FORMAT_VERSION, key=_key(depends_on), **arrays)

    def load(self, name: str, readers: Mapping[int, tuple[str, Callable[[Arrays], Content]]]) -> Content | None:
        """For each version, `readers` has what the content must depend on, and how to build it."""
        path = self._directory / f"{name}.npz"
        if not path.is_file():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if not 1 <= (version := int(archive["version"])) <= FORMAT_VERSION:
                    self._log(f"{path} has format version {version}, of a later release, so it is recomputed.")
                elif version in readers and str(archive["key"]) == _key(readers[version][0]):
                    return readers[version][1](dict(archive))
        except Exception:  # damage surfaces under many types, and the remedy is the same
            self._log(f"{path} is damaged, so it is recomputed.")
        return None


def _key(depends_on: str) -> str:
    return hashlib.sha256(depends_on.encode()).hexdigest()


def mixture_arrays(mixture: Mixture, prefix: str = "") -> Arrays:
    """The inverse of `read_mixture`."""
    arrays = {"templates": mixture.references, "shares": mixture.priors, "symmetric": mixture.symmetric}
    arrays |= {
        "prior_mean_px": mixture.prior.mean_px,
        "prior_weights": mixture.prior.weights,
        "misfit": mixture.noise_inflation,
    }
    arrays |= {"contrast_spread": mixture.contrast_spread}
    return {prefix + name: value for name, value in arrays.items()}


def read_mixture(saved: Arrays, prefix: str = "") -> Mixture:
    """From the arrays whose names begin so."""
    own = {name.removeprefix(prefix): value for name, value in saved.items() if name.startswith(prefix)}
    prior = PickPrior(complex(own["prior_mean_px"]), own["prior_weights"])
    return Mixture(
        own["templates"],
        own["shares"],
        prior,
        bool(own["symmetric"]),
        float(own["misfit"]),
        float(own.get("contrast_spread", 0)),
    )


def read_records(saved: Arrays) -> dict[str, HostArray]:
    """The records of finished images, by their digests."""
    return dict(zip(saved["digests"].tolist(), np.split(saved["records"], saved["ends"])[:-1], strict=True))


def read_thumbnails(saved: Arrays) -> dict[str, Thumbnail]:
    """The report's pictures, by their images' digests. Before version 3 they showed no junk."""
    return {
        key: Thumbnail(*(saved[f"{key} {name}"] for name in Thumbnail._fields if f"{key} {name}" in saved))
        for key in saved["digests"].tolist()
    }
