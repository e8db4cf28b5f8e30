"""Projects that never change, because version 0.2.0 saved its state for them in state_v2/.

Run as a program in an empty directory, with that version (commit 933cc3d) and its tests/ on the path, this writes the
projects and the saved jobs again. state_v2/NAME is NAME/Job/racer_state. The report's pictures are large, so only the
profile keeps them.
"""

import os
from pathlib import Path

import numpy as np
from support.projects import Project, blobs

ANGPIX = 12.0
SAVED_MICROGRAPHS = 3
SAVED_JOBS = {
    "one_volume": {},
    "two_volumes": {},
    "round": {"method": "classes"},
    "profile": {"method": "profile", "diameter": 170},
}
"""In the third, a profile stands beside the volume as a second opinion."""
_TRIPOD_PX = np.array([[0, 0, 0], [0.5, 0, 0.5], [4.5, 0, 0], [-2.4, 3.6, 1], [-1.7, -2.6, -3], [0, -1, 4]])
_ROD_PX = np.array([[x, 0, 0] for x in np.linspace(-4.5, 4.5, 9)])
_MODIFIED_NS = 1_790_000_000 * 10**9


def write_project(name, micrographs=SAVED_MICROGRAPHS):
    """Micrographs of 1,024 particles in random views. RandomState's stream is the same in every NumPy."""
    project, rng = Project(), np.random.RandomState(0)
    for _ in range(micrographs):
        centres, mass = 20 + 22 * np.indices((32, 32)).reshape(2, -1).T + rng.uniform(-2, 2, (1024, 2)), 0
        pair = {"two_volumes": (_TRIPOD_PX, _ROD_PX), "round": (np.zeros((3, 3)),) * 2}.get(name, (_TRIPOD_PX,) * 2)
        for rows, places_px in zip((centres[::2], centres[1::2]), pair, strict=True):
            views = np.linalg.qr(rng.standard_normal((512, 3, 2)))[0] * rng.choice([-1, 1], (512, 1, 2))
            lobes = rows[:, None] + (places_px - places_px.mean(axis=0)) @ views
            mass = mass + blobs((722, 722), lobes.reshape(-1, 2), 2.5 if name == "round" else 1.2)
        pixels = (0.4 * rng.standard_normal(mass.shape) - mass).astype(np.float32)
        picks = np.round(centres + rng.normal(0, 1.3, centres.shape))
        project.add(pixels, centres, picks, ANGPIX, ctf={"rlnDefocusU": 12000})
        os.utime(project.micrographs[-1]["rlnMicrographName"], ns=(_MODIFIED_NS, _MODIFIED_NS))
    return project.write()


if __name__ == "__main__":
    from relion_racer import run_job

    home = Path.cwd()
    for name, options in SAVED_JOBS.items():
        (home / name).mkdir()
        os.chdir(home / name)
        write_project(name)
        run_job("Job", in_parts="particles.star", **options)
