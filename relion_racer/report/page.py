"""An A4 page that is filled from the top."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relion_racer.errors import one_line

WIDTH_IN, HEIGHT_IN, MARGIN_IN = 8.27, 11.69, 0.6
TEXT_WIDTH_IN = WIDTH_IN - 2 * MARGIN_IN
_LETTER_WIDTH = 0.56  # of the font size, in running text
_MOST_LINES = 6


class Page:
    """A figure, and how far down it has been filled."""

    def __init__(self) -> None:
        self.figure = Figure((WIDTH_IN, HEIGHT_IN))
        self.filled_in = MARGIN_IN

    def has_room(self, height_in: float) -> bool:
        """Whether this much more fits."""
        return self.filled_in + height_in <= HEIGHT_IN - MARGIN_IN / 2

    def text(
        self, words: str, size_pt: float = 9, colour: str = "black", *, bold: bool = False, label: str = ""
    ) -> None:
        """A paragraph, or with a label a row of a table, in a type of fixed width that suits paths."""
        indent_in, family, letter = (0.8, "DejaVu Sans Mono", 0.603) if label else (0, "DejaVu Sans", _LETTER_WIDTH)
        width = int((TEXT_WIDTH_IN - indent_in) * 72 / size_pt / (letter * (1.12 if bold else 1)))
        lines = textwrap.wrap(one_line(words), width, max_lines=_MOST_LINES, placeholder=" …", break_on_hyphens=False)
        top = 1 - self.filled_in / HEIGHT_IN
        style = {"fontsize": size_pt, "color": colour, "va": "top", "weight": "bold" if bold else "normal"}
        if label:
            self.figure.text(MARGIN_IN / WIDTH_IN, top, label, style)
        self.figure.text((MARGIN_IN + indent_in) / WIDTH_IN, top, "\n".join(lines), style | {"family": family})
        self.filled_in += (len(lines) * 1.25 + 0.35) * size_pt / 72

    def heading(self, title: str, explanation: str) -> None:
        """Open a section."""
        self.filled_in += 0.12
        self.text(title, 11, bold=True)
        self.text(explanation, 8, "#555555")

    def row(self, height_in: float, shares: Sequence[float] = (1,), *, ticks: bool = False) -> list[Axes]:
        """Axes side by side, each with a share of the width. With `ticks`, room is left for their labels."""
        pad_in, top_in = (0.6, 0.15) if ticks else (0, 0)
        bottom = 1 - (self.filled_in + top_in + height_in) / HEIGHT_IN
        row, left_in = [], MARGIN_IN
        for share in shares:
            width_in = share * TEXT_WIDTH_IN
            place = ((left_in + pad_in) / WIDTH_IN, bottom, (width_in - pad_in * 1.1) / WIDTH_IN, height_in / HEIGHT_IN)
            row.append(self.figure.add_axes(place))
            left_in += width_in
        self.filled_in += top_in + height_in + pad_in * 0.7
        return row
