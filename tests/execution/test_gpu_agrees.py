"""A GPU gives the CPU's origins. `make gpu` runs this where only CuPy and pytest are, so it needs no conftest."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support.needs import require

from relion_racer.errors import RacerError
from relion_racer.execution.gpu import gpu_count
from relion_racer.relion.star import read_star
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.project import write_project
from relion_racer.simulation.specimens import lopsided

pytestmark = pytest.mark.gpu
CPU = [sys.executable, "-m", "relion_racer"]


@pytest.fixture(params=["emulated", "real"])
def command(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "emulated":
        require(find_spec("cupy") and shutil.which("g++"), "CuPy or g++ is not installed")
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=":")
        return [sys.executable, "-m", "emulated_gpu"]
    try:
        gpu_count()
    except RacerError as error:
        pytest.skip(f"no GPU: {error}")
    return CPU


def run(command, options):
    log = subprocess.check_output([*command, "--in_parts", "particles.star", *options.split()], text=True)
    labels = ["racerShiftXAngst", "racerShiftYAngst"]
    columns, _ = read_star(f"{options.split()[1]}/scores.star")[0].read(labels)
    return log, columns[labels[0]] + 1j * columns[labels[1]]


@pytest.mark.parametrize(
    ("method", "noise", "count"), [("scm", 1, 3), ("profile", 1, 3), ("auto", 1, 3), ("auto", 3, 7)]
)
def test_the_gpu_gives_the_cpus_result(command, method, noise, count):
    rng, conditions = np.random.default_rng(0), Conditions(noise=noise, pick_error=0.12, crowding=0.3)
    write_project((simulate_micrograph(rng, lopsided(), (768, 768), 4, conditions) for _ in range(count)), 4)
    log, shifts_angst = run(command, f"--o Gpu --method {method} --j 2 --gpu 0")
    assert "checked against the CPU and fed by 2 workers" in log
    assert "WARNING: GPU" not in log
    assert np.abs(shifts_angst).mean() > 5
    assert np.abs(shifts_angst - run(CPU, f"--o Cpu --method {method} --j 2 --cpu")[1]).mean() < 0.001  # of 20 Å
