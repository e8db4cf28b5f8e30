"""Projects that never change, because earlier releases saved their state for them in state_v1/ to state_v5/.

state_vN/NAME is the racer_state of `run_job(in_parts="particles.star", **JOBS[N, NAME])` under commit 1f9df18, 933cc3d,
c08e4ac, a84fb1a or 434ab67. The report's pictures are large, so only some jobs keep them.
"""

import os

import numpy as np
from support.projects import Project, blobs, write_mrc

JOBS = {
    (1, "auto"): {"diameter": 180},
    (1, "profile"): {"diameter": 170.5, "method": "profile", "max_shift": 60, "contrast": "dark"},
    (1, "scm"): {"diameter": 180, "method": "scm"},
    (2, "one_volume"): {},
    (2, "two_volumes"): {},
    (2, "round"): {"method": "classes"},  # a profile's shifts were blended with the volume's
    (2, "profile"): {"method": "profile", "diameter": 170},
    (3, "one_volume"): {},
    (4, "one_volume"): {},
    (4, "given_map"): {"in_3dref": "tripod.mrc"},
    (5, "one_volume"): {},
    (5, "given_map"): {"in_3dref": "tripod.mrc"},
}
SAVED_MICROGRAPHS = {1: 2, 2: 3, 3: 3, 4: 3, 5: 3}
_LOBES_PX = np.array([0, 0.5, 3.6, -2.4 + 2.6j, -1.7 - 2.6j])
_TRIPOD_PX = np.array([[0, 0, 0], [0.5, 0, 0.5], [4.5, 0, 0], [-2.4, 3.6, 1], [-1.7, -2.6, -3], [0, -1, 4]])
_ROD_PX = np.array([[x, 0, 0] for x in np.linspace(-4.5, 4.5, 9)])
_MODIFIED_NS = 1_790_000_000 * 10**9


def write_project(version, name, more=0):
    """Micrographs of 1,024 particles. RandomState's stream is the same in every NumPy."""
    project, rng = Project(), np.random.RandomState(0)
    for _ in range(SAVED_MICROGRAPHS[version] + more):
        centres = 20 + 22 * np.indices((32, 32)).reshape(2, -1).T + rng.uniform(-2, 2, (1024, 2))
        mass, noise = (_in_one_view(rng, centres), 0.5) if version == 1 else (_in_any_view(rng, centres, name), 0.4)
        pixels = (noise * rng.standard_normal(mass.shape) - mass).astype(np.float32)
        picks = np.round(centres + rng.normal(0, 1.3, centres.shape))
        project.add(pixels, centres, picks, 12.0, ctf={"rlnDefocusU": 12000})
        os.utime(project.micrographs[-1]["rlnMicrographName"], ns=(_MODIFIED_NS, _MODIFIED_NS))
    if name == "given_map":  # in whole numbers, since the state holds a digest of it
        gaps_px = np.moveaxis(np.indices((24,) * 3), 0, -1)[..., None, :] - 12 - _TRIPOD_PX
        density = np.exp(-(gaps_px**2).sum(axis=-1) / 2 / 1.2**2).sum(axis=-1)
        write_mrc("tripod.mrc", np.round(1000 * density).astype(np.int16), 12.0)
    return project.write()


def _in_one_view(rng, centres):
    lobes = (centres @ [1, 1j])[:, None] + np.exp(1j * rng.uniform(0, 2 * np.pi, (1024, 1))) * _LOBES_PX
    return blobs((722, 722), np.stack([lobes.real, lobes.imag], axis=-1).reshape(-1, 2), 1.4)


def _in_any_view(rng, centres, name):
    pair, mass = (
        {"two_volumes": (_TRIPOD_PX, _ROD_PX), "round": (np.zeros((3, 3)),) * 2}.get(name, (_TRIPOD_PX,) * 2),
        0,
    )
    for rows, places_px in zip((centres[::2], centres[1::2]), pair, strict=True):
        views = np.linalg.qr(rng.standard_normal((512, 3, 2)))[0] * rng.choice([-1, 1], (512, 1, 2))
        lobes = rows[:, None] + (places_px - places_px.mean(axis=0)) @ views
        mass = mass + blobs((722, 722), lobes.reshape(-1, 2), 2.5 if name == "round" else 1.2)
    return mass
