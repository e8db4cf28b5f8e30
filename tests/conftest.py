"""Fixtures."""

import os
import shutil
import signal
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support.needs import require

from relion_racer.engine import training
from relion_racer.images.mrc import ImageFile
from relion_racer.job import run

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the tools that tests start: idle threads spin
signal.signal(signal.SIGINT, signal.default_int_handler)  # in a script's background, jobs would inherit it ignored
pytest.register_assert_rewrite("support.jobs", "support.relion")


@pytest.fixture(autouse=True)
def project_directory(tmp_path, monkeypatch):
    """Every test runs in an empty project."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_report_in_this_process(request, monkeypatch):
    """Drawing takes a hundred times as long as a small job. Jobs run as commands still draw."""
    if "report" not in request.fixturenames:
        monkeypatch.setattr(run, "start_report", lambda *_: list)


@pytest.fixture
def default_method(monkeypatch):
    """Jobs that name no method run the one that users get. Equal pixels and picks are learned from only once."""
    from support.fits import train_once
    from support.jobs import DEFAULTS

    monkeypatch.setattr(run, "train", train_once)
    monkeypatch.setitem(DEFAULTS, "method", None)


@pytest.fixture
def known_size(monkeypatch):
    """Jobs in this process try only the made-up specimens' size. The search for it is most of a small job."""
    from support.projects import DIAMETER

    monkeypatch.setattr(training, "search_sizes", lambda learn, *_: learn([DIAMETER]))


@pytest.fixture
def report():
    """Have jobs in this process draw their reports."""
    require(shutil.which("pdftotext"), "poppler's pdftotext is not installed")


@pytest.fixture
def reads(monkeypatch):
    """The files whose pixels are read."""
    paths, read_rows = set(), ImageFile.read_rows
    monkeypatch.setattr(ImageFile, "read_rows", lambda file, *rows: paths.add(file.path) or read_rows(file, *rows))
    return paths


@pytest.fixture(scope="module")
def reference():
    """The directory that holds the reference data/, maps/ and tools/."""
    place = os.environ.get("RACER_REFERENCE", "")
    if not place:  # it is not public, so even CI may lack it
        pytest.skip("RACER_REFERENCE is not set, so there is no reference data")
    require(Path(place, "data").is_dir(), "RACER_REFERENCE does not name the reference data")
    return Path(place)


@pytest.fixture
def relion():
    require(shutil.which("relion_preprocess"), "RELION is not installed")


@pytest.fixture
def mpirun():
    require(shutil.which("mpirun"), "mpirun is not installed")
    require(_importable("mpi4py"), "mpi4py is not installed")
    return ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "--mca", "btl", "self,vader"]


@pytest.fixture
def cupy():
    require(_importable("cupy"), "CuPy is not installed")
    from relion_racer.execution.gpu import _cupy

    return _cupy()


@pytest.fixture
def emulator():
    require(_importable("cupy") and metadata.version("cupy-cuda12x").startswith("14.3."), "CuPy 14.3 is not installed")
    require(shutil.which("g++"), "g++ is not installed")


@pytest.fixture
def pipeliner():
    require(_importable("pipeliner"), "ccpem-pipeliner is not installed")


def _importable(name):
    from importlib.util import find_spec

    return find_spec(name) is not None
