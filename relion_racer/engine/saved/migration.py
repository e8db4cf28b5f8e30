"""Bring the saved state of an earlier release to today's format, once, when it is opened.

Each archive is replaced whole, and the model last. Until then the old model says how to read the others, so a
migration that is killed is taken up again by the next run.
"""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mrcfile
import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.centring.grid.geometry import DIAMETER_PX, Geometry
from relion_racer.centring.model import PRIOR_WIDTHS_PX, PickPrior
from relion_racer.engine.records import unmoved
from relion_racer.engine.saved.archives import Archives, Arrays, fit_key, settings_key
from relion_racer.engine.saved.provenance import Provenance
from relion_racer.engine.settings import Settings
from relion_racer.errors import RacerError
from relion_racer.images.picked import PickedImage, digest_of
from relion_racer.images.volumes import as_density_map

MapFile = tuple[str, float | None]
"""The path of a given map, and the voxel size that overrides its header."""

_OF_A_MIXTURE = ("templates", "shares", "symmetric", "prior_mean_px", "prior_weights", "misfit")


def migrate(archives: Archives, settings: Settings, images: Sequence[PickedImage], map_file: MapFile | None) -> None:
    """If the model is an old one, and was made under these settings."""
    then, keys = settings, {1: _key_of_version_1(settings, None)} | dict.fromkeys((2, 3, 4, 5), settings_key(settings))
    if map_file is not None and archives.version("model") != 5:
        if archives.version("model") != 4:
            return
        keys = {4: settings_key(then := replace(settings, map_digest=_map_digest_of_version_4(*map_file)))}
    if (old := archives.load_earlier("model", keys)) is None:
        return
    version, model, today = int(old["version"]), dict(old), dict[str, str]()
    if version == 1:
        today = {_digest_of_version_1(image, settings): image.digest for image in images}
        belongs = old["finding"].item(), int(old["seen_picks"]), int(old["contrast"]), tuple(old["digests"].tolist())
        model = _from_version_1(old, settings, today)
    model = _from_version_2(model) if version < 3 else model
    model = _from_version_3(model) if version < 4 else model
    model = _from_version_5(_from_version_4(model, images) if version < 5 else model)
    if map_file is not None and version == 4 and not model["map_fault"] and "map 0 fault" in model:
        model["map 0 fault"] = "release 0.4.0 took it without confirming it, which a new job would do"
    key = fit_key(settings, model)
    keys = {version: _key_of_version_1(settings, belongs) if version == 1 else fit_key(then, model)}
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


def _map_digest_of_version_4(path: str, angpix: float | None) -> str:
    """It was taken from the whole map, as mrcfile reads it."""
    with warnings.catch_warnings(), suppress(ValueError, RacerError):
        warnings.simplefilter("ignore")
        with mrcfile.open(path.removesuffix(":mrc"), permissive=True) as file:
            values, axes = np.asarray(file.data), [int(file.header[name]) for name in ("maps", "mapr", "mapc")]
            voxel_angst = np.full(3, angpix) if angpix else np.array(file.voxel_size.item())[::-1]
        values = values.transpose([axes.index(axis) for axis in (3, 2, 1)]) if sorted(axes) == [1, 2, 3] else values
        padded = as_density_map(values, path).density
        density = padded[1:-1, 1:-1, 1:-1]
        density *= np.sign((density[::2, ::2, ::2] ** 3).sum()) or 1
        content = np.append(padded.ravel()[::7], voxel_angst)
        return hashlib.sha256(content.tobytes()).hexdigest()[:32]
    return "unreadable"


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
    return old | Provenance.of(images, set(old["digests"].tolist()) if old["is_final"] else ())._asdict()


def _from_version_5(old: dict[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in old.items() if name not in ("version", "key", "misfit")}
    if "templates" in old:  # one variance served all frequencies
        kept["noise"] = np.full(old["templates"].shape[1], old["misfit"], np.float32)
    return kept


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
