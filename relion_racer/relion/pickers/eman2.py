"""EMAN2's `_info.json`: the centres of a micrograph's boxes, each as [x, y, how it was picked]."""

from __future__ import annotations

import json
from array import array
from dataclasses import replace

from relion_racer.errors import RacerError
from relion_racer.relion.pickers.plain import X, Y
from relion_racer.relion.table import Table
from relion_racer.relion.text import read_lines
from relion_racer.relion.unsupported import FILAMENTS, TOMOGRAPHY, refusal

_FARTHEST_PX = 1e9


def read_eman2(path: str) -> Table:
    """A micrograph that was never boxed has the file too, without boxes."""
    try:
        content = json.loads("\n".join(line.decode("latin-1") for _, line in read_lines(path)))
    except (ValueError, RecursionError) as error:
        raise RacerError(f"{path} is damaged JSON ({error})", "Save the boxes again in EMAN2") from error
    for key, kind in (("boxes_3d", TOMOGRAPHY), ("helixboxes", FILAMENTS)):
        if content.get(key):
            raise refusal(path, kind, f"EMAN2's {key}")
    if not (boxes := content.get("boxes", [])):
        _refuse_other_picks(path, content)
    if not isinstance(boxes, list) or not all(map(_is_a_box, boxes)):
        raise RacerError(f"{path} has boxes that are not EMAN2's [x, y, …]", "Save the boxes again in EMAN2")
    table = Table.new("", {X: [box[0] for box in boxes], Y: [box[1] for box in boxes]})
    return replace(table, path=path, line_numbers=array("I", [1] * len(boxes)))


def _refuse_other_picks(path: str, content: dict[str, object]) -> None:
    """EMAN2's files hold much else, but no other list of points. Another program's must not pass for an empty one."""
    for key, value in content.items():
        is_a_list_of_points = isinstance(value, list) and all(isinstance(x, dict) or _is_a_box(x) for x in value)
        if value and (key.startswith("boxes") or is_a_list_of_points or not path.endswith("_info.json")):
            raise RacerError(f"{path} is JSON with '{key}', and not EMAN2's 'boxes'", "Export the picks as x and y")


def _is_a_box(box: object) -> bool:
    centre = box[:2] if isinstance(box, list) else []
    return len(centre) == 2 and all(type(value) in (int, float) and abs(value) < _FARTHEST_PX for value in centre)
