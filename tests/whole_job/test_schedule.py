"""The shipped Schedule or Scheme, under RELION's own program."""

import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import starfile
from support.advice import read_particles
from support.jobs import ON_THE_PATH, PICKS, shell
from support.projects import Project
from support.relion import HAS_SCHEMES, OWN_TEMPLATES, box_offsets_px, new_pipeline

pytestmark = pytest.mark.usefixtures("relion")
KIND = "scheme" if HAS_SCHEMES else "schedule"
SCHEDULER, FOLDER = f"relion_{KIND}r --{KIND} racer", f"{KIND.title()}s"
RUN = f"{SCHEDULER} --run --pipeline_control {FOLDER}/racer/"


def install(schedules, **values):
    shutil.copytree(schedules, FOLDER)
    new_pipeline()
    for name, value in ({"micrographs": "micrographs.star", "picks": PICKS["in_coords"]} | values).items():
        shell(f"{SCHEDULER} --set_var {name} --value {value}")


def shorten(**values):
    """The defaults of the copy in this project, so that a test need not wait for them."""
    text = (path := Path(FOLDER, f"racer/{KIND}.star")).read_text()
    for name, value in values.items():
        text = re.sub(rf"(?m)^ *{name} .*$", f"{name} {value} {value}", text, count=1)
    path.write_text(text)


def grow(project, add, count):
    for _ in range(count):
        add(project, name=f"MotionCorr/job002/Movies/{len(project.micrographs)}.mrc")
        project.micrographs[-1] = {"rlnDefocusU": 500, "rlnDefocusV": 500, "rlnDefocusAngle": 0} | project.micrographs[
            -1
        ]
    project.write_picks()


@contextmanager
def running():
    with subprocess.Popen(RUN.split(), env=ON_THE_PATH, stdout=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(process, path):
    deadline_s = time.monotonic() + 300
    while not Path(path).exists() and process.poll() is None and time.monotonic() < deadline_s:
        time.sleep(0.05)
    assert Path(path).exists()


def test_from_picks_to_2d_classes_over_three_passes_with_only_the_input_paths_set():
    """The first pass has too few picks for a final model. The third adds to the second's stacks."""
    install(OWN_TEMPLATES / FOLDER, wait_sec=1)
    shorten(iterations=1, classes=2, small_box=32, growth=1.01)
    project, add = Project(), lambda project, name: project.add_molecules(noise=0.5, name=name)
    grow(project, add, 3)
    with running() as process:
        for micrographs, job in ((17, "External/job001"), (1, "Class2D/job002"), (0, "Class2D/job003")):
            wait_until(process, f"{job}/RELION_JOB_EXIT_SUCCESS")
            process.send_signal(signal.SIGSTOP)
            grow(project, add, micrographs)
            process.send_signal(signal.SIGCONT)
    summary = starfile.read("External/job001/summary.star")["summary"]
    mask_angst = re.search(r"--particle_diameter (\S+)", Path("Class2D/job003/note.txt").read_text())[1]
    assert float(mask_angst) == pytest.approx(1.1 * summary["rlnParticleDiameter"], abs=0.1)
    second, third = (read_particles(f"Class2D/job00{n}/run_it001_data.star") for n in (2, 3))
    assert (len(second), len(third), set(second.rlnImageName) < set(third.rlnImageName)) == (2000, 2100, True)
    assert third.rlnImagePixelSize[0] == pytest.approx(4 * summary["rlnImageSize"] / 32)
    assert not Path("Extract").exists()


def test_a_small_set_is_classified_once_it_has_stopped_growing_in_the_users_box():
    install(OWN_TEMPLATES / FOLDER, box_size=48, small_box=48, mask_diameter=200, wait_sec=1)
    shorten(iterations=1, classes=1)
    grow(Project(), Project.add_blobs, 3)
    with running() as process:
        wait_until(process, "Class2D/job002/RELION_JOB_EXIT_SUCCESS")
    assert Path("External/job001/run.out").read_text().count("Read 48 particles") == 2
    assert "--particle_diameter 200" in Path("Class2D/job002/note.txt").read_text()
    assert box_offsets_px("External/job001/extracted.star").max() < 0.7
