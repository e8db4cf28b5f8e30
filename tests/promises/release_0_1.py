"""A project that never changes, because version 0.1.0 saved its state for it in state_v1/.

Run as a program under that version (commit 1f9df18), this writes the project and the saved jobs again.
The report's pictures are large, so state_v1/ keeps them for the first job only.
"""

import os
from pathlib import Path

import numpy as np
from support.projects import Project, blobs

ANGPIX = 12.0
SAVED_MICROGRAPHS = 2
SAVED_JOBS = {
    "auto": {"diameter": 180},
    "profile": {"diameter": 170.5, "method": "profile", "max_shift": 60, "contrast": "dark"},
    "scm": {"diameter": 180, "method": "scm"},
}
_LOBES_PX = np.array([0, 0.5, 3.6, -2.4 + 2.6j, -1.7 - 2.6j])
_MODIFIED_NS = 1_790_000_000 * 10**9


def write_project(micrographs=SAVED_MICROGRAPHS):
    """Micrographs of 1,024 three-armed particles. RandomState's stream is the same in every NumPy."""
    project, rng = Project(), np.random.RandomState(0)
    for _ in range(micrographs):
        centres = 20 + 22 * np.indices((32, 32)).reshape(2, -1).T + rng.uniform(-2, 2, (1024, 2))
        lobes = (centres @ [1, 1j])[:, None] + np.exp(1j * rng.uniform(0, 2 * np.pi, (1024, 1))) * _LOBES_PX
        mass = blobs((722, 722), np.stack([lobes.real, lobes.imag], axis=-1).reshape(-1, 2), 1.4)
        pixels = (0.5 * rng.standard_normal(mass.shape) - mass).astype(np.float32)
        picks = np.round(centres + rng.normal(0, 1.3, centres.shape))
        project.add(pixels, centres, picks, ANGPIX, ctf={"rlnDefocusU": 12000})
        os.utime(project.micrographs[-1]["rlnMicrographName"], ns=(_MODIFIED_NS, _MODIFIED_NS))
    return project.write()


if __name__ == "__main__":
    from relion_racer import run_job

    write_project()
    for name, options in SAVED_JOBS.items():
        run_job(Path(name), in_parts="particles.star", **options)
