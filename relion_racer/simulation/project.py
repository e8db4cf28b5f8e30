"""A RELION project of simulated micrographs."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.images.mrc import write_stack
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table
from relion_racer.simulation.micrographs import Micrograph

_CTF_LABELS = ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle")
_OPTICS_LABELS = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")


def write_project(simulated: Iterable[Micrograph], angpix: float) -> HostArray:
    """Write Micrographs/, micrographs.star and particles.star here.

    Returns
    -------
    (n, 2) array of the true shifts in Å, NaN for a pick with no particle.
    """
    micrographs, particles, shifts_angst = [], [], []
    for number, (pixels, ctf, centres_px, picks_px) in enumerate(simulated, 1):
        name = f"Micrographs/{number:03d}.mrc"
        write_stack(Path(name), pixels[None], angpix)
        micrographs.append((name, 1, *ctf[0].item()[:3]))
        particles += [(*micrographs[-1], x, y) for y, x in picks_px.tolist()]
        shifts_angst.append((centres_px - picks_px) * angpix)

    optics = {"rlnOpticsGroupName": "opticsGroup1", "rlnOpticsGroup": 1, "rlnMicrographPixelSize": angpix}
    optics |= zip(_OPTICS_LABELS, ctf[0].item()[3:6], strict=True)
    labels = ["rlnMicrographName", "rlnOpticsGroup", *_CTF_LABELS, "rlnCoordinateX", "rlnCoordinateY"]
    for block, rows in (("micrographs", micrographs), ("particles", particles)):
        table = Table.new(block, dict(zip(labels, zip(*rows, strict=True), strict=False)))
        write_star(Path(f"{block}.star"), [Table.new("optics", {k: [v] for k, v in optics.items()}), table])
    return np.concatenate(shifts_angst)
