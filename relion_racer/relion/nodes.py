"""The nodes file, by which RELION offers a job's outputs to the next job."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from relion_racer.relion.file_names import (
    CLASSES_TABLE,
    COORDINATES,
    COORDINATES_LIST,
    INITIAL_MODELS,
    MICROGRAPHS,
    NODES,
    REPORT,
)
from relion_racer.relion.publishing import Staging
from relion_racer.relion.star import read_star, write_star
from relion_racer.relion.table import Table

PARTICLES_TYPE, MAP_TYPE = 3, 6
_MAP = (MAP_TYPE, "DensityMap.mrc.relion.initialmodel", "DensityMap.mrc.relion.initialmodel")
_PICKS = (2, "MicrographsCoords.star.relion", "MicrographCoordsGroup.star.relion")
_PARTICLES = (PARTICLES_TYPE, "ParticlesData.star.relion", "ParticleGroupMetadata.star.relion")
_TYPES = {
    COORDINATES: _PICKS,
    COORDINATES_LIST: _PICKS,
    MICROGRAPHS: (1, "MicrographsData.star.relion", "MicrographGroupMetadata.star.relion"),
    CLASSES_TABLE: (5, "Images2DData.star.relion.classaverages", "Image2DGroupMetadata.star.relion.classaverages"),
    **dict.fromkeys(INITIAL_MODELS, _MAP),
    REPORT: (13, "LogFile.pdf.relion", "LogFile.pdf.relion"),
}
"""The type in RELION 3.1, and the labels in 4.0 and 5.0."""


def relion_version(directory: Path) -> int | None:
    """3, 4 or 5: the RELION that launched the job or owns the project. None with no sign of either."""
    for path, label in ((directory / "job.star", b"_rlnJobType"), (Path("default_pipeline.star"), b"ProcessType")):
        with suppress(OSError):
            text = path.read_bytes() if path.is_file() else b""
            if label + b"Label" in text:
                return 4 if b"# version 30001" in text else 5
            if label in text:
                return 3
    return None


def registered(directory: Path, node_type: int) -> list[str]:
    """The names of the nodes of this type that a finished job has."""
    found = []
    for table in read_star(str(directory / NODES)) if (directory / NODES).exists() else []:
        numbers, names = table.read(["rlnPipeLineNodeType"], ["rlnPipeLineNodeName"])
        paths, places = names["rlnPipeLineNodeName"]
        found += [Path(paths[place]).name for place in places[numbers["rlnPipeLineNodeType"] == node_type]]
    return found


def write_nodes(staging: Staging, outputs: Sequence[Path | str], particles: Sequence[str]) -> None:
    """Register the nodes among these outputs, and these particles files, for the RELION in use or else the latest."""
    directory, version = staging.home, relion_version(staging.home) or 5
    types = dict.fromkeys(particles, _PARTICLES) | {name: _TYPES[name] for name in map(str, outputs) if name in _TYPES}
    names = [name for name in types if (staging.new / name).exists()]
    if version == 3 and COORDINATES_LIST in names:  # its Extract cannot read the list
        names.remove(COORDINATES_LIST)
    columns: dict[str, Sequence[object]] = {
        "rlnPipeLineNodeName": [str(directory / name) for name in names],
        "rlnPipeLineNodeType": [types[name][0] for name in names],
        "rlnPipeLineNodeTypeLabel": [types[name][2 if version == 5 else 1] for name in names],
    }
    write_star(staging.new / NODES, [Table.new("output_nodes", columns)])
