"""Lay out logfile.pdf: first all that a decision needs, then the evidence."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import style

from relion_racer.arrays import HostArray
from relion_racer.report import panels
from relion_racer.report.contents import Contents
from relion_racer.report.sheet import GREY, TEXT_WIDTH_IN, Sheet

_STYLE = {"font.size": 8, "text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
_GALLERY, _CLASSES = 12, 24
_LEAST_SHARE = 0.005  # of the picks: a class with fewer is mostly noise, and its label would read 0%
_RED, _AMBER = "#b00020", "#9a6700"
_HEADLINES = {
    "centred": ("centred", "#1b6e2d"),
    "little gain": ("little gain", _AMBER),
    "left unmoved": ("left unmoved", "#000000"),
    "unjudged": ("moved, with no estimate of the gain", _AMBER),
}


def draw_report(receive: Callable[[], Contents]) -> bytes:
    """The PDF. The user's own Matplotlib style plays no part. Fonts are loaded before the contents are awaited."""
    with style.context(["default", _STYLE]):
        sheet, contents = Sheet(), receive()
        for draw in (_verdict, _averages, _yields, _maps, _later_jobs, _details, _spreads, _examples, _junk):
            draw(sheet, contents)
    return bytes(sheet.pdf.output())


def _verdict(sheet: Sheet, contents: Contents) -> None:
    title, colour = _HEADLINES[contents.state]
    if contents.warnings:
        title, colour = f"{title}; read the warnings", _RED
    sheet.text(f"relion-racer: {title}", 16, colour)
    sheet.text(contents.headline, 10)
    for warning in contents.warnings:
        sheet.text(f"Warning: {warning}", 9, _RED)
    for label, text, is_caution in contents.findings:
        sheet.text(text, *((9, _AMBER) if is_caution else ()), label=label)
    _job(sheet, contents.next_job, "Next job")


def _job(sheet: Sheet, lines: Sequence[str], label: str) -> None:
    for number, line in enumerate(lines):
        sheet.text(line, label=" " if number else label)


def _later_jobs(sheet: Sheet, contents: Contents) -> None:
    if contents.later_jobs:
        sheet.heading("Further jobs", room_in=1)
    for number, lines in enumerate(contents.later_jobs, 1):
        _job(sheet, lines, f"{number}.")


def _averages(sheet: Sheet, contents: Contents) -> None:
    if contents.thumbnails:
        count = sum(int(thumbnail.summed) for thumbnail in contents.thumbnails)
        explanation = f"Of {count:,} particles, not rotated. Centring sharpens the edge. The circle is the diameter."
        with sheet.panels("The average particle", explanation, 1.45) as (axes,):
            sums = np.sum([thumbnail.sums for thumbnail in contents.thumbnails], axis=0)
            panels.averages(axes, sums / count, contents.diameter_angst / contents.angpix)
            panels.scale_bar(axes, contents.angpix)
    if contents.averages is not None and (shown := _fullest(contents.class_shares[1:], len(contents.maps))).size:
        explanation = "Each should show one whole molecule, with the cross on its centre of mass. Labels give the "
        explanation += "number in classes.mrcs and the share of picks."
        height_in = -(-len(shown) // panels.CLASS_COLUMNS) * TEXT_WIDTH_IN / panels.CLASS_COLUMNS * 1.12
        title = f"The centred classes: the fullest {len(shown)} of {len(contents.averages)}"
        with sheet.panels(title if len(contents.averages) > 1 else "The radial profile", explanation, height_in) as (
            axes,
        ):
            panels.classes(axes, contents.averages[shown], shown + 1, contents.class_shares[1:][shown])
            panels.scale_bar(axes, contents.angpix)


def _fullest(shares: HostArray, specimens: int) -> HostArray:
    """The classes that hold particles, and as many for each specimen as fit on the first page."""
    orders = (own[np.argsort(-shares[own], kind="stable")] for own in np.split(np.arange(len(shares)), specimens or 1))
    return np.concatenate([own[shares[own] >= _LEAST_SHARE][: _CLASSES // (specimens or 1)] for own in orders])


def _details(sheet: Sheet, contents: Contents) -> None:
    sheet.heading("Details", room_in=2)
    for note in contents.notes:
        sheet.text(note, colour=GREY)
    for label, value in contents.parameters.items():
        sheet.text(value, label=label)


def _yields(sheet: Sheet, contents: Contents) -> None:
    if contents.yields is not None and len(contents.yields):
        explanation = "The share of each one's picks that fit well. yields.star has the names and the counts."
        with sheet.panels("The yield of each micrograph", explanation, 1.2, ticks=True) as (axes,):
            panels.yields(axes, contents.yields, contents.declined)


def _maps(sheet: Sheet, contents: Contents) -> None:
    for number, (model, views) in enumerate(zip(contents.maps, contents.views, strict=True), 1):
        explanation = (
            f"Projections of the map{f', which should not be used: {model.fault}' * bool(model.fault)}. "
            "Each dot is a view or its opposite, with an area that shows its share of the particles."
        )
        title = "The 3D map and its views" + (f", specimen {number}" if len(contents.maps) > 1 else "")
        with sheet.panels(title, explanation, 1.3, (0.58, 0.42), ticks=True) as (sides, angles):
            panels.map_sides(sides, model.density)
            panels.scale_bar(sides, contents.angpix)
            panels.views(angles, views)


def _spreads(sheet: Sheet, contents: Contents) -> None:
    if not contents.moved or not len(contents.shifts_angst):
        return
    explanation = "A pile at the longest shift means that the search was too short. A cloud off the cross is a bias."
    uncertainties = contents.uncertainties_angst
    title, count = ("Shifts", 2) if uncertainties is None else ("Shifts and uncertainties", 3)
    with sheet.panels(title, explanation, 1.25, [1 / count] * count, ticks=True) as row:
        panels.histogram(row[0], np.hypot(*contents.shifts_angst.T), "Shift")
        panels.shift_map(row[1], contents.shifts_angst)
        if uncertainties is not None:
            panels.histogram(row[2], uncertainties, "Expected error")
    explanation = "A micrograph that stands out was picked differently, or shows something else."
    with sheet.panels("The mean shift of each micrograph", explanation, 1.2, ticks=True) as (axes,):
        panels.micrograph_shifts(axes, contents.micrograph_shifts_angst)


def _examples(sheet: Sheet, contents: Contents) -> None:
    if not contents.thumbnails:
        return
    diameter_px = contents.diameter_angst / contents.angpix
    shown = max(contents.thumbnails, key=lambda thumbnail: len(thumbnail.arrows_px))
    if shown.overview.size:
        explanation = f"A part of {shown.path}, filtered. Arrows lead from each pick (dot) to the middle of its circle."
        with sheet.panels("From the picks to the centres", explanation, 3.4, (0.5, 0.5)) as (plain, marked):
            panels.micrograph(plain, shown.overview, shown.arrows_px[:0], diameter_px)
            panels.scale_bar(plain, contents.angpix)
            panels.micrograph(marked, shown.overview, shown.arrows_px, diameter_px)
    if contents.moved:
        windows = np.concatenate([thumbnail.gallery for thumbnail in contents.thumbnails])
        shifts_px = np.concatenate([thumbnail.gallery_shifts_px for thumbnail in contents.thumbnails])
        order = np.argsort(-np.hypot(*shifts_px.T), kind="stable")[:_GALLERY]
        explanation = "These are the hardest cases: junk and neighbours show up here first. Protein is white."
        with sheet.panels("The largest moves", explanation, -(-len(order) // 6) * TEXT_WIDTH_IN / 5.4) as (axes,):
            panels.gallery(axes, windows[order], shifts_px[order], contents.angpix, diameter_px)
            panels.scale_bar(axes, contents.angpix)


def _junk(sheet: Sheet, contents: Contents) -> None:
    each = _GALLERY // 2 if len(contents.thumbnails) > 1 else None
    if windows := [window for thumbnail in contents.thumbnails for window in thumbnail.junk[:each]][:_GALLERY]:
        explanation = "Some of those that --remove_junk sets aside. If the circles hold your particles, do not use it."
        with sheet.panels("Picks flagged as junk", explanation, -(-len(windows) // 6) * TEXT_WIDTH_IN / 5.4) as (axes,):
            panels.junk(axes, np.array(windows), contents.diameter_angst / contents.angpix)
