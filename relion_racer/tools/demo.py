"""`relion-racer demo DIR`: simulate a small project, centre it, and print the error before and after."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from relion_racer.api import run_job
from relion_racer.errors import RacerError
from relion_racer.job.log import say
from relion_racer.relion.file_names import INITIAL_MODELS, PARTICLES, REPORT
from relion_racer.relion.particles import ParticlesFile
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.project import write_project
from relion_racer.simulation.specimens import lopsided

_MICROGRAPHS, _SHAPE, _ANGPIX = 8, (1024, 1024), 3.0
_CONDITIONS = Conditions(uneven_ice=1, crowding=0.35)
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
            raise RacerError(f"{project} is not empty, and the demo would overwrite files", "Name a new directory")
        (project / _SIGN).touch()
        os.chdir(project)
    except OSError as error:
        raise RacerError(f"{project} cannot be used ({error.strerror})", "Name a new, writable directory") from error

    say(f"Simulating {_MICROGRAPHS} micrographs in {project}.")
    rng, specimen = np.random.default_rng(0), lopsided()
    simulated = (simulate_micrograph(rng, specimen, _SHAPE, _ANGPIX, _CONDITIONS) for _ in range(_MICROGRAPHS))
    true_shifts_angst = write_project(simulated, _ANGPIX)
    say(f"Running there: relion-racer --o {_JOB} --in_parts {PARTICLES} --extract --j 2")
    say("")
    run_job(_JOB, in_parts=PARTICLES, extract=True, j=2)
    found_angst = ParticlesFile(str(_JOB / PARTICLES)).picks.starts_angst
    before, after = (np.hypot(*errors.T).mean() for errors in (true_shifts_angst, true_shifts_angst - found_angst))
    say("")
    say(
        f"Mean distance from the true centres: {before:.1f} Å before, {after:.1f} Å after (ratio {after / before:.2f})."
    )
    say(f"The report is {project / _JOB / REPORT}, and the learned map {project / _JOB / INITIAL_MODELS[0]}.")
    return 0
