"""The shipped Schedule or Scheme, under RELION's own program."""

import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
import starfile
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


def run_until(path):
    with subprocess.Popen(RUN.split(), env=ON_THE_PATH, stdout=subprocess.DEVNULL, start_new_session=True) as process:
        deadline_s = time.monotonic() + 400
        while not Path(path).exists() and process.poll() is None and time.monotonic() < deadline_s:
            time.sleep(0.5)
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert Path(path).exists()


def test_from_picks_to_2d_classes_with_only_the_input_paths_set():
    install(OWN_TEMPLATES / FOLDER)
    shorten(iterations=1, classes=2, small_box=32)
    grow(Project(), lambda project, name: project.add_molecules(noise=0.5, name=name), 20)
    run_until("Class2D/job003/RELION_JOB_EXIT_SUCCESS")
    summary = starfile.read("External/job001/summary.star")["summary"]
    assert f"--extract_size {summary['rlnImageSize']} " in re.sub(
        r"\.0+ ", " ", Path("Extract/job002/note.txt").read_text()
    )
    mask_angst = re.search(r"--particle_diameter (\S+)", Path("Class2D/job003/note.txt").read_text())[1]
    assert float(mask_angst) == pytest.approx(1.1 * summary["rlnParticleDiameter"], abs=0.1)
    assert len(starfile.read("Class2D/job003/run_it001_data.star")["particles"]) == 2000


def test_a_small_set_is_extracted_once_it_has_stopped_growing_in_the_users_box():
    install(OWN_TEMPLATES / FOLDER, box_size=48, small_box=48, mask_diameter=200, wait_sec=1)
    shorten(iterations=1, classes=1)
    grow(Project(), Project.add_blobs, 3)
    run_until("Class2D/job003/RELION_JOB_EXIT_SUCCESS")
    assert Path("External/job001/run.out").read_text().count("Read 48 particles") == 2
    assert "--particle_diameter 200" in Path("Class2D/job003/note.txt").read_text()
    assert box_offsets_px("Extract/job002/particles.star").max() < 0.7
