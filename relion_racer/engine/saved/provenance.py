"""What a saved model was learned from, and whether it still serves an input that has changed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.engine.fit import Fit
from relion_racer.images.picked import PickedImage


class Provenance(NamedTuple):
    """The files that taught a final model, and a digest of each of their picks. Saved state holds these names."""

    sampled_paths: HostArray
    sampled_picks: HostArray

    @staticmethod
    def of(images: Sequence[PickedImage], digests: Collection[str]) -> Provenance:
        """Of the files of the images with these digests."""
        paths = {image.file.path for image in images if image.digest in digests}
        return Provenance(np.array(sorted(paths), str), _pick_digests(images, paths))


def why_outdated(
    fit: Fit, provenance: Provenance, images: Sequence[PickedImage], centred: Callable[[], Collection[str]]
) -> str:
    """Why the fit must be learned again for these images, or nothing. `centred` gives the digests of its results.

    Later jobs use a final model's map and centres, so it stays while images or picks come and go. But picks that
    were made anew, or another pixel size or CTF, may show another molecule or need another prior.
    """
    present = {image.digest for image in images}
    if not fit.is_final:
        return "" if present == set(fit.digests) else "it was not final, and the input has changed"
    if len(picks := _pick_digests(images, set(provenance.sampled_paths.tolist()))):
        is_known = 2 * np.isin(picks, provenance.sampled_picks).sum() > len(picks)
        return "" if is_known else "most of the picks that taught it have changed, or their images, pixel size or CTF"
    return "none of the images that it has centred is in the input as it was" * present.isdisjoint(centred())


def _pick_digests(images: Sequence[PickedImage], paths: set[str]) -> HostArray:
    return np.concatenate([np.zeros(0, np.uint32), *(x.pick_digests for x in images if x.file.path in paths)])
