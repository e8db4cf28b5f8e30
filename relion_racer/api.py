"""The Python API. A shift is (row, column), in pixels, from the pixel (ny // 2, nx // 2) to the particle's centre."""

from __future__ import annotations

import os
import signal
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from relion_racer.arrays import HostArray
from relion_racer.centring.paper import scm
from relion_racer.centring.paper.rings import Rings
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.given_map import GivenMap
from relion_racer.engine.records import is_junk, unmoved
from relion_racer.engine.scores import scores_of
from relion_racer.engine.settings import LARGEST_HINT, SMALLEST_DIAMETER_PX, Contrast, Method, Settings
from relion_racer.engine.training import train
from relion_racer.errors import RacerError
from relion_racer.execution.devices import Request
from relion_racer.execution.launch import Launch
from relion_racer.execution.node import Node
from relion_racer.execution.team import Team
from relion_racer.images.boxes import STACK_PART_IMAGES, PickedBoxes
from relion_racer.images.memory import ImagesInMemory
from relion_racer.images.volumes import as_density_map, regridded
from relion_racer.job.guard import run_guarded
from relion_racer.relion.optics import CTF_LABELS, MICROSCOPE, RANGES, ctf_of
from relion_racer.simulation.trial import trial_shifts


@dataclass(frozen=True, eq=False)
class Centres:
    """What `centre_stack` found."""

    shifts_px: HostArray
    """(n, 2) rows and columns, from the pixel (ny // 2, nx // 2) to each particle's centre."""
    uncertainties_px: HostArray | None
    """(n,) expected distances from the true centres. None for the method scm."""
    classes: HostArray
    """(n,) counted from 1; 0 stands for empty ice, or for no classes."""
    method: str
    """The method used. With "none", the images were too few or showed no signal, and all shifts are zero."""
    diameter_px: float
    """The particle's longest diameter as measured, or 0 if it could not be."""
    volume: HostArray | None
    """The learned (z, y, x) map in the images' box and pixels, or None if there is none that should be used."""
    angles_deg: HostArray | None
    """(n, 3): RELION's rot, tilt and psi in the frame of that map. None without classes."""
    scores: HostArray | None = None
    """(n,): how well each fits, as the job's racerScore. None if no model was learned."""
    is_junk: HostArray | None = None
    """(n,): whether it does not show the particle. Likewise."""


def scm_landscape(images: ArrayLike, radius_px: int, *, rings: Rings = "exact") -> HostArray:
    """Score every pixel as a centre, as in Heimowitz, Sharon and Singer (arXiv 2009.04810). The lowest is the sCM.

    Parameters
    ----------
    images : (..., ny, nx) array, protein positive. Each image is taken less its smallest value.
    radius_px : R, an upper bound on the object's radius.
    rings : "exact" ring sums, or the paper's rotational average in "prolate" spheroidal wave functions.

    Returns
    -------
    (..., ny - 2R, nx - 2R) array of the normalised score L / E_max. Entry [0, 0] belongs to pixel [R, R].
    """
    pixels = np.asarray(images)
    _require(pixels.ndim >= 2 and pixels.dtype.kind in "biuf", "images must be a real array of shape (..., ny, nx)")
    _require(bool(np.isfinite(pixels).all()), "images must hold no NaN or infinity")
    fits = radius_px == int(radius_px) and 1 <= radius_px < min(pixels.shape[-2:]) / 2
    _require(fits, f"radius_px must be a whole number from 1 to under half the side, not {radius_px}")
    levelled = pixels - pixels.min(axis=(-2, -1), keepdims=True).astype(float)  # before float32 loses the digits
    landscape: HostArray = scm.scm_landscape(levelled.astype(np.float32), int(radius_px), rings)
    return landscape


def centre_image(image: ArrayLike, radius_px: int, *, rings: Rings = "exact", subpixel: bool = True) -> HostArray:
    """The sCM of one image, as the (row, column) shift from its pixel (ny // 2, nx // 2).

    The arguments are those of `scm_landscape`; without `subpixel` the shift is in whole pixels. The estimator
    needs a strong low-frequency signal, as in a class average or a ribosome. For other particles use `centre_stack`.
    """
    _require(np.ndim(image) == 2, "image must have the shape (ny, nx)")
    landscape = scm_landscape(image, radius_px, rings=rings)
    shift_px: HostArray = scm.lowest_points(landscape[None], subpixel=subpixel)[0] - np.array(landscape.shape) // 2
    return shift_px


def centre_stack(
    images: ArrayLike,
    diameter_px: float | None = None,
    *,
    method: Method = "auto",
    contrast: Contrast = "auto",
    max_shift_px: float | None = None,
    threads: int = 1,
    gpu: bool = False,
    keep_diameter: bool = False,
    reference: ArrayLike | None = None,
    ctf: Mapping[str, ArrayLike] | None = None,
    angpix: float | None = None,
) -> Centres:
    """Centre boxed particles of one specimen, as the job does.

    Parameters
    ----------
    images : (n, ny, nx) array, phase-flipped unless `ctf` is given. It is not changed.
    diameter_px : a hint of the particle's longest diameter, which is measured from the images.
    method, contrast, max_shift_px, keep_diameter : as the job's options.
    reference : a (z, y, x) map of the specimen whose voxels are the images' pixels, of any box, centre and scale.
        If it does not fit the images, there is a `RuntimeWarning`, and the centring goes on without it.
    ctf : a number, or one for each image, under RELION's labels, as in a data frame of particles with their optics.
        It needs rlnDefocusU, rlnVoltage, rlnSphericalAberration and rlnAmplitudeContrast, and `angpix`.
    angpix : the images' pixel size in Å. All other lengths stay in pixels.
    gpu : use the GPUs, or raise `RacerError` if there is none that works.
    """
    pixels = np.asarray(images)
    _require(pixels.ndim == 3 and pixels.dtype.kind in "biuf", "images must be a real array of shape (n, ny, nx)")
    side_px, is_kept = min(pixels.shape[1:]), keep_diameter or method == "scm"
    _require(side_px >= SMALLEST_DIAMETER_PX, f"images must have a side of {SMALLEST_DIAMETER_PX} or more")
    _require(diameter_px is not None or not keep_diameter, "keep_diameter needs diameter_px")
    fits = diameter_px is None or SMALLEST_DIAMETER_PX <= diameter_px <= (1 if is_kept else LARGEST_HINT) * side_px
    _require(fits, f"diameter_px must lie between {SMALLEST_DIAMETER_PX} and the box's side, not {diameter_px}")
    _require(method in get_args(Method), f"method must be one of {get_args(Method)}, not {method!r}")
    _require(contrast in get_args(Contrast), f"contrast must be one of {get_args(Contrast)}, not {contrast!r}")
    fits = max_shift_px is None or 0 < max_shift_px <= (diameter_px or side_px)
    _require(fits, "max_shift_px must lie in (0, diameter_px]")
    _require(threads >= 1, f"threads must be at least 1, not {threads}")
    _require(reference is None or method in ("auto", "classes"), f"reference is not used by the method {method}")
    _require(ctf is None or angpix is not None, "ctf needs angpix")
    _require(angpix is None or 1e-3 <= angpix < 1e6, f"angpix must be a positive number in Å, not {angpix}")
    ctfs, angpix = None if ctf is None else _ctfs(ctf, len(pixels)), angpix or 1.0
    try:
        source = None if reference is None else as_density_map(np.asarray(reference), "reference")
        given = source and GivenMap.of(source._replace(angpix=source.angpix * angpix))
    except RacerError as error:
        raise ValueError(error.cause) from None

    diameter_angst, max_shift_angst = (length_px and length_px * angpix for length_px in (diameter_px, max_shift_px))
    settings = Settings(
        diameter_angst, method, max_shift_angst, contrast, keep_diameter, source.digest if source else ""
    )
    boxes = PickedBoxes(
        ImagesInMemory.of(pixels), angpix, np.zeros((len(pixels), 2)), ctfs, indices=np.arange(len(pixels))
    )
    work = [(boxes.subset(x), x) for x in np.split(boxes.indices, range(0, len(pixels), STACK_PART_IMAGES))[1:]]
    with Team(Node(threads)) as team:  # threads, since the images are in this process
        team.start_gpus(Request(trial_shifts, () if gpu else None, not gpu))
        fit = train(parts := [part for part, _ in work], settings, team, given)
        team.descriptions()  # waits for the GPUs
        records = np.concatenate([unmoved(0, 0), *team.map(Centrer(fit), parts)])
    for warning in team.warnings + [f"The reference was not used, since {fit.map_fault}."] * bool(fit.map_fault):
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    volume = regridded(fit.maps[0].density, angpix / fit.angpix, side_px) if fit.resolution_angst else None
    return Centres(
        shifts_px=records["shift_angst"] / angpix,
        uncertainties_px=None if method == "scm" else records["uncertainty_angst"] / angpix,
        classes=records["class"].copy(),
        method=fit.method,
        diameter_px=fit.measured_angst / angpix,
        volume=given.centred(angpix, side_px) if given and fit.uses_given_map else volume,
        angles_deg=records["angles_deg"].copy() if fit.maps else None,
        scores=scores_of(records, fit, work) if fit.model else None,
        is_junk=is_junk(records) if fit.model else None,
    )


def _ctfs(columns: Mapping[str, ArrayLike], count: int) -> HostArray:
    for label in (CTF_LABELS[name][0] for name in ("defocus_u_angst", *MICROSCOPE)):
        _require(label in columns, f"ctf lacks {label}")
    numbers = {label: np.asarray(columns[label], float) for label, _ in CTF_LABELS.values() if label in columns}
    for label, column in numbers.items():
        low, high = RANGES.get(label, (-1e9, 1e9))
        _require(column.shape in ((), (count,)), f"{label} must be one number, or one for each of the {count} images")
        _require(bool(((low <= column) & (column <= high)).all()), f"{label} must lie between {low:g} and {high:g}")
    return ctf_of(numbers, count)


def run_job(directory: str | os.PathLike[str], **options: object) -> Path:
    """Run the job in this process, from the project directory, and return the job's directory.

    The keywords are the command's options, such as `in_parts="particles.star", skip_bad=True`.
    The log goes to stdout. A failure or an abort leaves its marker and raises `RacerError`.
    """
    given = {name: value for name, value in {**options, "o": os.fspath(directory)}.items() if value is not None}
    ending = run_guarded([f"--{name}={value}" for name, value in given.items()], Launch())
    if ending.signal:  # it was meant for the calling program too
        signal.raise_signal(ending.signal)
    if ending.code:
        raise RacerError(ending.message or "the job was aborted")
    return Path(directory)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)
