"""What the log says while the job runs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relion_racer import __version__
from relion_racer.engine.fit import Fit
from relion_racer.engine.settings import Settings
from relion_racer.job.inputs.plan import Plan
from relion_racer.relion.picks import Picks
from relion_racer.wording import counted

_TREATMENTS = {"raw": "corrected here", "flipped": "already phase-flipped", "premultiplied": "premultiplied"}


def opening(settings: Settings) -> str:
    """The first line."""
    diameter = f"diameter {settings.diameter_angst:g} Å, " if settings.diameter_angst else ""
    return f"relion-racer {__version__}: {diameter}method {settings.method}."


def about_the_input(picks: Picks, path: str) -> str:
    """What was read."""
    where = f" on {counted(len(np.unique(picks.micrographs.places)), 'micrograph')}" if picks.micrographs else ""
    return f"Read {counted(len(picks), 'particle')}{where} from {path}."


def about_the_plan(plan: Plan) -> Iterator[str]:
    """Which images are used, and how."""
    if plan.images:
        sizes = ", ".join(f"{angpix:g}" for angpix in sorted({image.file_angpix for image in plan.images})[:8])
        first = plan.images[0]
        yield f"Images: the {plan.kind}, {plan.reason}."
        yield f"Pixel size: {sizes} Å, from {plan.angpix_source}."
        ctf = "no defocus values, so no phase flipping" if first.ctf is None else _TREATMENTS[first.treatment]
        yield f"CTF: {ctf}."


def about_the_fit(fit: Fit) -> Iterator[str]:
    """What was learned."""
    if fit.method == "none":
        return
    settings, model = fit.settings, fit.model
    how = "as asked" if settings.contrast != "auto" else "found from the data" if fit.seen_contrast else "assumed"
    yield f"Contrast: protein is {'white' if fit.contrast > 0 else 'dark'}, {how}."
    yield f"Diameter: {diameter(fit)}."
    classes = f" ({len(model.averages)})" if model and fit.method == "classes" else ""
    learned = f", learned from {counted(fit.picks, 'particle')}" if model else ""
    why = (
        "; by the given map"
        if fit.uses_given_map
        else "; it predicted left-out particles best"
        if settings.method == "auto"
        else ""
    )
    yield f"Method: {fit.method}{classes}{learned}{why}. Moves of up to {fit.offset_range_angst:.0f} Å."
    if not fit.is_final:
        yield "The model is not final: a continued job with more particles will learn it again."


def diameter(fit: Fit) -> str:
    """The diameter in use, and where it comes from."""
    given, used, measured = fit.settings.diameter_angst, fit.diameter_angst, fit.measured_angst
    if not used:
        return "unknown"
    if used == given:
        return f"{given:g} Å, as given" + (f"; the data show {measured:.0f} Å" if measured else "")
    if not given:
        return f"{used:.0f} Å, measured from the data"
    return (
        f"{used:.0f} Å, measured from the data. The given {given:g} Å is {given / used:.1f} times that, so it is "
        "overruled; --keep_diameter would insist on it"
    )
