"""`relion-racer demo DIR`: simulate a small project, centre it, and print the error before and after."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from relion_racer.api import run_job
from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.images.mrc import write_stack
from relion_racer.images.synthetic import simulate_micrograph
from relion_racer.job.log import say
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.pipeline import PARTICLES, REPORT
from relion_racer.relion.star import write_star
from relion_racer.relion.table import Table

_MICROGRAPHS, _SHAPE, _ANGPIX = 8, (1024, 1024), 3.0
_JOB = Path("External/job001")
_SIGN = Path(".relion_racer_demo")


def main(arguments: Sequence[str]) -> int:
    """Run the demo."""
    parser = argparse.ArgumentParser("relion-racer demo", description="Simulate a small project and centre it.")
    parser.add_argument("directory", type=Path, metavar="DIR", help="a new or empty directory")
    project = parser.parse_args(arguments).directory
    try:
        project.mkdir(parents=True, exist_ok=True)
        if any(project.iterdir()) and not (project / _SIGN).exists():
            raise RacerError(f"{project} is not empty, and the demo would overwrite files. Name a new directory")
        (project / _SIGN).touch()
        os.chdir(project)
    except OSError as error:
        raise RacerError(f"{project} cannot be used ({error.strerror}). Name a new, writable directory") from error

    say(f"Simulating {_MICROGRAPHS} micrographs in {project}.")
    true_shifts_angst = _write_project()
    say(f"Running there: relion-racer --o {_JOB} --in_parts {PARTICLES} --j 2")
    say("")
    run_job(_JOB, in_parts=PARTICLES, j=2)
    found_angst = ParticlesFile(str(_JOB / PARTICLES)).picks.starts_angst
    before, after = (np.hypot(*errors.T).mean() for errors in (true_shifts_angst, true_shifts_angst - found_angst))
    say("")
    say(
        f"Mean distance from the true centres: {before:.1f} Å before, {after:.1f} Å after (ratio {after / before:.2f})."
    )
    say(f"The report is {project / _JOB / REPORT}.")
    return 0


def _write_project() -> HostArray:
    """Micrographs, their STAR file and the picks. Returns the true shifts in Å."""
    rng = np.random.default_rng(0)
    micrographs, particles, shifts_angst = [], [], []
    for number in range(1, _MICROGRAPHS + 1):
        name = f"Micrographs/{number:03d}.mrc"
        pixels, ctf, centres_px, picks_px = simulate_micrograph(rng, _SHAPE, _ANGPIX, crowding=0.35)
        write_stack(Path(name), pixels[None], _ANGPIX)
        micrographs.append((name, 1, *ctf[0].item()[:3]))
        particles += [(*micrographs[-1], x, y) for y, x in picks_px.tolist()]
        shifts_angst.append((centres_px - picks_px) * _ANGPIX)

    optics = {"rlnOpticsGroupName": "opticsGroup1", "rlnOpticsGroup": 1, "rlnMicrographPixelSize": _ANGPIX}
    optics |= zip(("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"), ctf[0].item()[3:6], strict=True)
    labels = ["rlnMicrographName", "rlnOpticsGroup", "rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"]
    labels += ["rlnCoordinateX", "rlnCoordinateY"]
    for block, rows in (("micrographs", micrographs), ("particles", particles)):
        table = Table.new(block, dict(zip(labels, zip(*rows, strict=True), strict=False)))
        write_star(Path(f"{block}.star"), [Table.new("optics", {k: [v] for k, v in optics.items()}), table])
    return np.concatenate(shifts_angst)
