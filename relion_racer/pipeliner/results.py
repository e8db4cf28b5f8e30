"""The results page: the verdict, the class averages, the maps, their views and the shifts."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from pipeliner.display_tools import create_results_display_object, mini_montage_from_stack

from relion_racer.images.mrc import write_stack
from relion_racer.relion.file_names import CLASSES, INITIAL_MODELS, REPORT, SCORES, STATE, VERDICT, VIEWS
from relion_racer.relion.nodes import MAP_TYPE, registered
from relion_racer.relion.star import read_star

_BINS = 40


def results_page(directory: Path) -> list[Any]:
    """Of a finished job."""
    text = (directory / VERDICT).read_text(encoding="utf-8")
    flag = "Read the warnings before you go on." if "WARNING" in text else ""
    page = [create_results_display_object("text", title="Verdict", display_data=text, flag=flag)]
    if (classes := directory / CLASSES).exists():
        page.append(mini_montage_from_stack(str(classes), str(directory), -1, 12, title="The centred class averages"))
    for name in INITIAL_MODELS:
        if (path := directory / name).exists():
            page.append(
                _map_sides(path, "" if name in registered(directory, MAP_TYPE) else ", which should not be used")
            )
    if (views := directory / VIEWS).exists():
        page.append(_views(views))
    if (lengths_angst := _shift_lengths_angst(directory / SCORES)).any():
        counts, edges = np.histogram(lengths_angst, _BINS)  # a million values would not fit in the page
        bins = {"bin_counts": counts.tolist(), "bin_centres": ((edges[1:] + edges[:-1]) / 2).tolist()}
        title, source = "Shifts, in Å", [str(directory / SCORES)]
        page.append(create_results_display_object("plotlyhistogram", title=title, associated_data=source, **bins))
    if (report := directory / REPORT).exists():
        page.append(create_results_display_object("pdffile", title="The report", file_path=str(report)))
    return page


def _map_sides(path: Path, caveat: str) -> Any:
    density, sides = mrcfile.read(path), path.parent / STATE / f"{path.stem}_sides.mrcs"
    write_stack(sides, np.array([density.sum(axis=axis) for axis in (2, 1, 0)]), 1.0)
    return mini_montage_from_stack(str(sides), str(path.parent), -1, 3, title=f"{path.name} from three sides{caveat}")


def _views(path: Path) -> Any:
    rot_deg, tilt_deg, shares = (
        read_star(str(path))[0].read(["rlnAngleRot", "rlnAngleTilt", "rlnClassDistribution"])[0].values()
    )
    dots: dict[str, Any] = {"type": "scatter", "mode": "markers", "x": rot_deg.tolist(), "y": tilt_deg.tolist()}
    dots["marker"] = {"size": (80 * np.sqrt(shares)).tolist()}
    layout = {"xaxis": {"title": {"text": "Rot (°)"}}, "yaxis": {"title": {"text": "Tilt (°)"}}}
    figure, source = json.dumps({"data": [dots], "layout": layout}), [str(path)]
    return create_results_display_object("plotlyfigure", title="The views", plotlyfig=figure, associated_data=source)


def _shift_lengths_angst(path: Path) -> Any:
    return np.hypot(*read_star(str(path))[0].read(["racerShiftXAngst", "racerShiftYAngst"])[0].values())
