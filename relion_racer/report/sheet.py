"""A4 pages of paragraphs and of panels. fpdf2 breaks the lines and the pages, so no text is ever cut short."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import matplotlib
from fpdf import FPDF, image_parsing
from matplotlib import ft2font
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from relion_racer.errors import one_line

GREY = "#555555"
_MARGIN_IN, _LABEL_IN = 0.6, 1.1
TEXT_WIDTH_IN = 8.27 - 2 * _MARGIN_IN
_DOTS_PER_IN = 150
_FONT = Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf")  # the standard fonts lack most of users' letters


class Sheet:
    """The document so far."""

    def __init__(self) -> None:
        image_parsing.SETTINGS.compression_level = 1  # the default takes a fifth of the drawing's time
        self.pdf = FPDF(unit="in", format="A4")
        self.pdf.set_margins(_MARGIN_IN, _MARGIN_IN)
        self.pdf.set_auto_page_break(auto=True, margin=_MARGIN_IN / 2)
        self.pdf.set_creation_date(datetime.fromtimestamp(0, UTC))  # so that equal runs give equal files
        self.pdf.add_font("text", fname=_FONT)
        self.pdf.alias_nb_pages("")  # or {nb} in a name becomes the number of pages
        self._letters = ft2font.FT2Font(str(_FONT)).get_charmap()
        self.pdf.add_page()

    def _spelled(self, words: str) -> str:
        """The font lacks some scripts, and would leave a gap. Right-to-left ones would be shown in reverse."""
        return "".join(
            x if ord(x) in self._letters and unicodedata.bidirectional(x) not in ("R", "AL") else ascii(x)[1:-1]
            for x in one_line(words)
        )

    def text(self, words: str, size_pt: float = 8, colour: str = "#000000", *, label: str = "") -> None:
        """A paragraph, or with a label a row of a table."""
        pdf, line_in = self.pdf, 1.3 * size_pt / 72
        pdf.set_font("text", size=size_pt)
        if label:
            pdf.set_text_color(GREY)
            pdf.cell(_LABEL_IN, line_in, label)
        pdf.set_text_color(colour)
        pdf.multi_cell(0, line_in, self._spelled(words), align="L", new_x="LMARGIN", new_y="NEXT")
        pdf.ln(line_in / 6)

    def heading(self, title: str, explanation: str = "", room_in: float = 0.5) -> None:
        """Open a section, on a new page unless there is this much room below it."""
        if self.pdf.will_page_break(room_in + 0.65):
            self.pdf.add_page()
        self.pdf.ln(0.1)
        self.text(title, 11)
        if explanation:
            self.text(explanation, colour=GREY)

    @contextmanager
    def panels(
        self, title: str, explanation: str, height_in: float, shares: Sequence[float] = (1,), *, ticks: bool = False
    ) -> Iterator[list[Axes]]:
        """A section of axes side by side, each with a share of the width. With `ticks`, there is room for labels."""
        left_in, below_in, above_in = (0.6, 0.42, 0.18) if ticks else (0.02, 0.04, 0.16)
        total_in = above_in + height_in + below_in
        canvas, row = FigureCanvasAgg(figure := Figure((TEXT_WIDTH_IN, total_in), _DOTS_PER_IN)), []
        for number, share in enumerate(shares):
            left, width = sum(shares[:number]) + left_in / TEXT_WIDTH_IN, share - 1.1 * left_in / TEXT_WIDTH_IN
            row.append(figure.add_axes((left, below_in / total_in, width, height_in / total_in)))
        yield row
        pixels, size = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
        self.heading(title, explanation, total_in)
        self.pdf.image(Image.frombytes("RGBA", size, pixels).convert("RGB"), w=TEXT_WIDTH_IN)
