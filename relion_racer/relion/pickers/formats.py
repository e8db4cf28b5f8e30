"""Any picker's file, as a table of centres under RELION's labels. Only here is it decided which format it has."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from relion_racer.errors import RacerError
from relion_racer.relion.pickers.eman2 import read_eman2
from relion_racer.relion.pickers.plain import HEIGHT, SCORE, WIDTH, X, Y, read_plain
from relion_racer.relion.pickers.spider import is_spider, read_spider
from relion_racer.relion.pickers.xmipp import from_xmipp, is_xmipp
from relion_racer.relion.star import read_star
from relion_racer.relion.table import Table
from relion_racer.relion.text import read_lines
from relion_racer.relion.unsupported import FILAMENTS, TOMOGRAPHY, refusal, refuse_unsupported

_NO_VALUES = {"<NA>", "nan", "NaN", "None"}
_CRYOLO = {"CoordinateX": X, "CoordinateY": Y, WIDTH: WIDTH, HEIGHT: HEIGHT, "Confidence": SCORE}


@dataclass
class PickReader:
    """Reads pick files, and gathers what the user should know about them."""

    is_scaled: bool = False
    """The user has said how many pixels a unit of the coordinates is."""
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def tables(self, path: str) -> list[Table]:
        """Every table of the file. Those of picks have their centres as X and Y."""
        first = next((line for _, line in read_lines(path) if line and not line.startswith(b"#")), b"")
        if first.startswith(b"data_") or path.lower().endswith((".star", ".xmd")):
            return self._of_star(read_star(path))
        if first.startswith(b"{"):
            return [read_eman2(path)]
        if is_spider(path):
            return [read_spider(path)]
        return [_at_centres(read_plain(path, self.warnings, is_scaled=self.is_scaled))]

    def _of_star(self, tables: list[Table]) -> list[Table]:
        refuse_unsupported(tables)
        if is_xmipp(tables):
            return [from_xmipp(tables, self.notes)]
        return [_at_centres(_from_cryolo(table)) if "CoordinateX" in table else table for table in tables]

    def picks(self, path: str) -> Table:
        """The one table of picks."""
        tables = self.tables(path)
        found = [table for table in tables if X in table and Y in table]
        if len(found) > 1 or (not found and any(table.rows and table.is_loop for table in tables)):
            raise RacerError(f"{path} must hold one table with {X} and {Y}", "Export the picks so, or as x and y")
        return found[0] if found else replace(Table.new("", {X: [], Y: []}), path=path)


def _from_cryolo(table: Table) -> Table:
    names = table.read(names=["filamentid", "CoordinateZ", WIDTH, "Confidence"])[1]
    filled = {label for label, column in names.items() if set(column.values) - _NO_VALUES}
    if "filamentid" in filled or (table.name == "filament_vertices" and len(table)):
        raise refusal(table.path, FILAMENTS, "crYOLO's filamentid")
    if "CoordinateZ" in filled and any(value.strip("0.") for value in names["CoordinateZ"].values):
        raise refusal(table.path, TOMOGRAPHY, "crYOLO's CoordinateZ")
    if table.name == "filament_vertices":
        return Table(table.name)
    if len(table) and WIDTH not in filled:
        raise RacerError(
            f"{table.path} has the corners of boxes, but not their Width", "Give crYOLO's STAR files instead"
        )
    has_score = "Confidence" in names and not _NO_VALUES & set(names["Confidence"].values)
    return table.relabelled({old: new for old, new in _CRYOLO.items() if old in table and (new != SCORE or has_score)})


def _at_centres(table: Table) -> Table:
    table.read([SCORE])  # RELION would take text there for 0
    if WIDTH not in table or HEIGHT not in table:
        return table
    x, y, width, height = table.read([X, Y, WIDTH, HEIGHT])[0].values()
    others = {label: label for label in table.labels if label not in (WIDTH, HEIGHT)}
    return table.relabelled(others, {X: x + width // 2, Y: y + height // 2})
