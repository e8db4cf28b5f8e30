"""The results page: the verdict, the class averages and the shifts."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pipeliner.display_tools import create_results_display_object, mini_montage_from_stack

from relion_racer.relion.pipeline import CLASSES, REPORT, SCORES, VERDICT
from relion_racer.relion.star import read_star

_BINS = 40


def results_page(directory: Path) -> list[Any]:
    """Of a finished job."""
    text = (directory / VERDICT).read_text(encoding="utf-8")
    flag = "Read the warnings before you go on." if "WARNING" in text else ""
    page = [create_results_display_object("text", title="Verdict", display_data=text, flag=flag)]
    if (classes := directory / CLASSES).exists():
        page.append(mini_montage_from_stack(str(classes), str(directory), -1, 12, title="The centred class averages"))
    if (lengths_angst := _shift_lengths_angst(directory / SCORES)).any():
        counts, edges = np.histogram(lengths_angst, _BINS)  # a million values would not fit in the page
        bins = {"bin_counts": counts.tolist(), "bin_centres": ((edges[1:] + edges[:-1]) / 2).tolist()}
        title, source = "Shifts, in Å", [str(directory / SCORES)]
        page.append(create_results_display_object("plotlyhistogram", title=title, associated_data=source, **bins))
    if (report := directory / REPORT).exists():
        page.append(create_results_display_object("pdffile", title="The report", file_path=str(report)))
    return page


def _shift_lengths_angst(path: Path) -> Any:
    return np.hypot(*read_star(str(path))[0].read(["racerShiftXAngst", "racerShiftYAngst"])[0].values())
