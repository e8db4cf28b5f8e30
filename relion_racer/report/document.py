"""Lay out logfile.pdf: first whether to trust the run, then the evidence."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages

from relion_racer.report import panels
from relion_racer.report.contents import Contents
from relion_racer.report.page import TEXT_WIDTH_IN, Page

_STYLE = {"font.size": 8, "text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
_GALLERY = 12
_HEADLINES = {
    "centred": ("centred", "#1b6e2d"),
    "little gain": ("little gain", "#9a6700"),
    "left unmoved": ("left unmoved", "black"),
    "unjudged": ("moved, with no estimate of the gain", "#9a6700"),
}


class _Document:
    def __init__(self) -> None:
        self.pages = [Page()]

    def room_for(self, height_in: float) -> Page:
        if not self.pages[-1].has_room(height_in):
            self.pages.append(Page())
        return self.pages[-1]

    def section(
        self, title: str, explanation: str, height_in: float, shares: Sequence[float] = (1,), *, ticks: bool = False
    ) -> list[Axes]:
        page = self.room_for(height_in + 0.7 + 0.5 * ticks)
        page.heading(title, explanation)
        return page.row(height_in, shares, ticks=ticks)


def draw_report(contents: Contents) -> bytes:
    """The PDF. Users' text is never read as mathematics, and their own Matplotlib style plays no part."""
    file = io.BytesIO()
    # Type 3 fonts are quicker to embed, but Matplotlib before 3.11 turns their letters beyond Latin-1 into drawings.
    fonts = {"pdf.fonttype": 3 if ord(max("".join(contents.parameters.values()), default=" ")) < 256 else 42}
    with style.context(["default", _STYLE, fonts]):
        document = _Document()
        for draw in (_verdict, _averages, _maps, _spreads, _examples, _junk):
            draw(document, contents)
        with PdfPages(file, metadata={"CreationDate": None}) as pdf:
            for page in document.pages:
                pdf.savefig(page.figure)
    return file.getvalue()


def _verdict(document: _Document, contents: Contents) -> None:
    page = document.pages[0]
    title, colour = _HEADLINES[contents.state]
    if contents.warnings:
        title, colour = f"{title}; read the warnings", "#b00020"
    page.text(f"relion-racer: {title}", 15, colour, bold=True)
    page.text(contents.headline, 10)
    for warning in contents.warnings:
        document.room_for(1).text(f"Warning: {warning}", 9, "#b00020")
    for note in contents.notes:
        document.room_for(1).text(note, 8, "#555555")
    document.pages[-1].filled_in += 0.05
    for label, value in contents.parameters.items():
        document.room_for(1).text(value, 8, label=label)


def _averages(document: _Document, contents: Contents) -> None:
    if contents.thumbnails:
        count = sum(int(thumbnail.summed) for thumbnail in contents.thumbnails)
        explanation = (
            f"Of {count:,} particles, not rotated. Centring sharpens the edge. The circle is the diameter in use."
        )
        axes = document.section("The average particle", explanation, 2.1)[0]
        sums = np.sum([thumbnail.sums for thumbnail in contents.thumbnails], axis=0)
        panels.averages(axes, sums / count, contents.diameter_angst / contents.angpix)
    if contents.averages is not None:
        explanation = (
            "Labels give the number in classes.mrcs and the share of picks. A cross should lie on the centre of mass."
        )
        height_in = -(-len(contents.averages) // panels.CLASS_COLUMNS) * TEXT_WIDTH_IN / 9.6
        title = "The centred classes" if len(contents.averages) > 1 else "The radial profile"
        panels.classes(document.section(title, explanation, height_in)[0], contents.averages, contents.class_shares[1:])


def _maps(document: _Document, contents: Contents) -> None:
    for number, (model, views) in enumerate(zip(contents.maps, contents.views, strict=True), 1):
        worth = f"good to about {model.resolution_px * contents.angpix:.0f} Å. Its hand is arbitrary"
        explanation = (
            f"Projections of the map, which {f'should not be used: {model.fault}' if model.fault else f'is {worth}'}. "
            "Each dot is a view or its opposite, with an area that shows its share of the particles."
        )
        title = "The 3D map and its views" + (f", specimen {number}" if len(contents.maps) > 1 else "")
        sides, angles = document.section(title, explanation, 1.3, (0.58, 0.42), ticks=True)
        panels.map_sides(sides, model.density)
        panels.views(angles, views)


def _spreads(document: _Document, contents: Contents) -> None:
    if not contents.moved or not len(contents.shifts_angst):
        return
    explanation = (
        "A pile at the longest shift means that the search was too short. A cloud off the cross is a picker's bias."
    )
    uncertainties = contents.uncertainties_angst
    title, count = ("Shifts", 2) if uncertainties is None else ("Shifts and uncertainties", 3)
    row = document.section(title, explanation, 1.25, [1 / count] * count, ticks=True)
    panels.histogram(row[0], np.hypot(*contents.shifts_angst.T), "Shift")
    panels.shift_map(row[1], contents.shifts_angst)
    if uncertainties is not None:
        panels.histogram(row[2], uncertainties, "Expected error")
    explanation = "A micrograph that stands out was picked differently, or shows something else."
    axes = document.section("The mean shift of each micrograph", explanation, 1.2, ticks=True)[0]
    panels.micrograph_shifts(axes, contents.micrograph_shifts_angst)


def _examples(document: _Document, contents: Contents) -> None:
    if not contents.thumbnails:
        return
    diameter_px = contents.diameter_angst / contents.angpix
    shown = max(contents.thumbnails, key=lambda thumbnail: len(thumbnail.arrows_px))
    if shown.overview.size:
        page = document.room_for(5)
        page.heading("From the picks to the centres", "Arrows lead from each pick (dot) to the middle of its circle.")
        height_angst, width_angst = 2 * contents.angpix * np.array(shown.overview.shape)
        page.text(
            f"{shown.path}, {width_angst:.0f} × {height_angst:.0f} Å from its first corner", 8, label="Micrograph"
        )
        panels.micrograph(page.row(3.9)[0], shown.overview, shown.arrows_px, diameter_px)
    if contents.moved:
        windows = np.concatenate([thumbnail.gallery for thumbnail in contents.thumbnails])
        shifts_px = np.concatenate([thumbnail.gallery_shifts_px for thumbnail in contents.thumbnails])
        order = np.argsort(-np.hypot(*shifts_px.T), kind="stable")[:_GALLERY]
        explanation = "These are the hardest cases: junk and neighbours show up here first. Protein is white."
        axes = document.section("The largest moves", explanation, -(-len(order) // 6) * TEXT_WIDTH_IN / 5.4)[0]
        panels.gallery(axes, windows[order], shifts_px[order], contents.angpix, diameter_px)


def _junk(document: _Document, contents: Contents) -> None:
    rows = [
        thumbnail.junk[: _GALLERY // 2 if len(contents.thumbnails) > 1 else None] for thumbnail in contents.thumbnails
    ]
    if windows := [window for row in rows for window in row][:_GALLERY]:
        explanation = (
            "Some of the picks that --remove_junk sets aside. If the circles hold your particles, do not use it."
        )
        axes = document.section("Picks flagged as junk", explanation, -(-len(windows) // 6) * TEXT_WIDTH_IN / 5.4)[0]
        panels.junk(axes, np.array(windows), contents.diameter_angst / contents.angpix)
