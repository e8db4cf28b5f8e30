"""Bring the saved state of an earlier release to today's format, once, when it is opened.

Each archive is replaced whole, and the model last. Until then the old model says how to read the others, so a
migration that is killed is taken up again by the next run.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.matching.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.matching.model import PRIOR_WIDTHS_PX, PickPrior
from relion_racer.engine.records import unmoved
from relion_racer.engine.saved.archives import Archives, Arrays, fit_key, settings_key
from relion_racer.engine.saved.provenance import Provenance
from relion_racer.engine.settings import Settings
from relion_racer.images.picked import PickedImage, digest_of

_OF_A_MIXTURE = ("templates", "shares", "symmetric", "prior_mean_px", "prior_weights", "misfit")


def migrate(archives: Archives, settings: Settings, images: Sequence[PickedImage]) -> None:
    """If the model is an old one, and was made under these settings."""
    keys = {1: _key_of_version_1(settings, None)} | dict.fromkeys((2, 3, 4), settings_key(settings))
    if (old := archives.load_earlier("model", keys)) is None or (settings.map_digest and old["version"] < 4):
        return
    version, model, today = int(old["version"]), dict(old), dict[str, str]()
    if version == 1:
        today = {_digest_of_version_1(image, settings): image.digest for image in images}
        belongs = old["finding"].item(), int(old["seen_picks"]), int(old["contrast"]), tuple(old["digests"].tolist())
        model = _from_version_1(old, settings, today)
    model = _from_version_2(model) if version < 3 else model
    model = _from_version_4(_from_version_3(model) if version < 4 else model, images)
    key = fit_key(settings, model)
    keys = {version: _key_of_version_1(settings, belongs) if version == 1 else key}
    if results := archives.load_earlier("results", keys):
        digests = np.array([today.get(digest, digest) for digest in results["digests"].tolist()], str)
        archives.save("results", key, {"digests": digests, "ends": results["ends"], "records": _widened(results)})
    if pictures := archives.load_earlier("glimpses", keys):
        archives.save("glimpses", key, _thumbnails(pictures, today))
    archives.save("model", settings_key(settings), model)


def _key_of_version_1(s: Settings, depends_on: object) -> str:
    return (
        f"(Settings(diameter_angst={s.diameter_angst!r}, method={s.method!r}, "
        f"max_shift_angst={s.max_shift_angst!r}, contrast={s.contrast!r}), {depends_on!a})"
    )


def _digest_of_version_1(image: PickedImage, settings: Settings) -> str:
    """It also held the working pixel size, which the diameter then fixed."""
    angpix = (settings.diameter_angst or 0) / DIAMETER_PX
    return digest_of(f"({image.file.identity}, {image.file_angpix}, {angpix}, {image.treatment!r})", image.columns)


def _from_version_1(old: Arrays, settings: Settings, today: dict[str, str]) -> dict[str, Any]:
    picks, size_angst = int(old["seen_picks"]), settings.diameter_angst or 0.0
    is_final = old["finding"].item() == "particles" and picks >= (1024 if settings.method == "scm" else 2000)
    model = {**old, "picks": picks, "is_final": is_final, "gauge": np.zeros(0), "coordinate_scale": 1.0}
    model |= {"diameter_angst": size_angst, "measured_angst": 0.0, "grid_angst": size_angst}
    model["digests"] = np.array([today.get(digest, digest) for digest in old["digests"].tolist()], str)
    if "templates" in old:
        limit_angst, weights = settings.max_shift_angst, old["prior_weights"]
        model["reach_px"] = limit_angst / (size_angst / DIAMETER_PX) if limit_angst else Geometry().offset_range_px
        model["prior_weights"] = np.pad(weights, (0, len(PRIOR_WIDTHS_PX) - 1 - len(weights)))
        model |= {"misfit": 1.0, "unplaced_share": 0.0}
    return model


def _from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    if "templates" not in old:
        return old
    # Particles that fit no view were matched anywhere, which added their share of the picks' error to each one's.
    shifts_px = Geometry(float(old["reach_px"])).shifts
    prior = PickPrior(old["prior_mean_px"], np.append(0, old["prior_weights"]))
    unplaced_px = old["unplaced_share"] * (prior.probabilities(shifts_px) @ np.abs(shifts_px))
    model = {"structural_share": 0.0, "contrast_spread": 0.0, **old}
    model["errors_px2"] = (np.sqrt(old["errors_px2"]) + unplaced_px) ** 2
    if old.get("profile_say", 0) > 0.5:  # a profile's shifts were blended in, and weighed more than the views'
        model |= {name: old[f"profile_{name}"] for name in _OF_A_MIXTURE}
        model |= {"trusts": np.ones(1), "errors_px2": np.average(model["errors_px2"], keepdims=True)}
    return model


def _from_version_3(old: dict[str, Any]) -> dict[str, Any]:
    kept = dict(old)
    if "templates" in old:  # the prior had no disc
        kept["prior_weights"] = np.append(0, old["prior_weights"])
    return kept | {"checks": np.zeros(0), "coordinate_offset_px": 0j, "map_fault": ""}


def _from_version_4(old: dict[str, Any], images: Sequence[PickedImage]) -> dict[str, Any]:
    kept = {name: value for name, value in old.items() if name not in ("version", "key")}
    return kept | Provenance.of(images, set(old["digests"].tolist()) if old["is_final"] else ())._asdict()


def _widened(results: Arrays) -> HostArray:
    """Before version 4 they had no score and no angles."""
    records = unmoved(len(results["records"]), 0)
    for name in results["records"].dtype.names:
        records[name] = results["records"][name]
    return records


def _thumbnails(old: Arrays, today: dict[str, str]) -> Arrays:
    """Before version 3 they showed no junk."""
    digests = old["digests"].tolist()
    pictures = {f"{digest} junk": np.zeros((0, 0, 0), np.float32) for digest in digests} | dict(old)
    names = {name: name.partition(" ") for name in pictures if " " in name}
    renamed = {f"{today.get(digest, digest)} {field}": pictures[name] for name, (digest, _, field) in names.items()}
    return renamed | {"digests": np.array([today.get(digest, digest) for digest in digests], str)}
