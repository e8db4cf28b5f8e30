"""Version 1 of the saved state, which release 0.1 wrote. It stays readable for good.

Its keys are spelled out here. Its digests of images also held the working pixel size, which the diameter then fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.matching.model import PRIOR_WIDTHS_PX, Model
from relion_racer.centring.matching.whitening import Whitening
from relion_racer.engine.fit import Fit
from relion_racer.engine.saved.archives import Archives, Arrays, read_mixture, read_records, read_thumbnails
from relion_racer.engine.settings import Settings
from relion_racer.images.picked import PickedImage
from relion_racer.thumbnail import Thumbnail

_ENOUGH_PARTICLES = {"scm": 1024}


class Version1(NamedTuple):
    """Its content, under today's digests."""

    fit: Fit
    records: dict[str, HostArray]
    thumbnails: dict[str, Thumbnail]


def key(settings: Settings, depends_on: object) -> str:
    """What an archive's key was a digest of."""
    s = settings
    return (
        f"(Settings(diameter_angst={s.diameter_angst!r}, method={s.method!r}, "
        f"max_shift_angst={s.max_shift_angst!r}, contrast={s.contrast!r}), {depends_on!a})"
    )


def digests(settings: Settings, images: Sequence[PickedImage]) -> list[str]:
    """The digests that these images had."""
    return [image.digest_at((settings.diameter_angst or 0) / DIAMETER_PX) for image in images]


def read_version_1(archives: Archives, saved: Arrays, settings: Settings, images: Sequence[PickedImage]) -> Version1:
    """From the arrays of its model, and the archives that belong to it."""
    today = dict(zip(digests(settings, images), (image.digest for image in images), strict=True))
    finding, picks, contrast = saved["finding"].item(), int(saved["seen_picks"]), int(saved["contrast"])
    sampled = tuple(saved["digests"].tolist())
    belonging = key(settings, (finding, picks, contrast, sampled))
    records = archives.load("results", {1: (belonging, read_records)}) or {}
    thumbnails = archives.load("glimpses", {1: (belonging, read_thumbnails)}) or {}

    is_final = finding == "particles" and picks >= _ENOUGH_PARTICLES.get(settings.method, 2000)
    rests_on = tuple(today.get(old, old) for old in dict.fromkeys([*sampled, *(() if is_final else records)]))
    diameter_angst = settings.diameter_angst or 0.0
    model = _model(saved, settings, diameter_angst / DIAMETER_PX) if "templates" in saved else None
    seen_contrast = int(saved["seen_contrast"])
    fit = Fit(
        settings, finding, picks, contrast, seen_contrast, rests_on, is_final, diameter_angst, 0, diameter_angst, model
    )
    return Version1(
        replace(fit, reads_premultiplied_ctf=False),
        {today[old]: found for old, found in records.items() if old in today},
        {today[old]: found for old, found in thumbnails.items() if old in today},
    )


def _model(saved: Arrays, settings: Settings, angpix: float) -> Model:
    weights = np.pad(saved["prior_weights"], (0, len(PRIOR_WIDTHS_PX) - len(saved["prior_weights"])))
    return Model(
        Geometry(settings.max_shift_angst / angpix) if settings.max_shift_angst else Geometry(),
        Whitening(saved["power"], saved["ctf_power"], int(saved["contrast"])),
        read_mixture({**saved, "prior_weights": weights, "misfit": 1.0}),
        saved["trusts"],
        saved["errors_px2"],
        saved["averages"],
    )
