"""Choosing devices, and sharing searches between workers and GPUs, with the host standing in for those."""

import re
import sys
from concurrent.futures import Future

import numpy as np
import pytest
from support.jobs import attempt, centre
from support.projects import Project

from relion_racer.errors import RacerError
from relion_racer.execution import devices, gpu, owners
from relion_racer.execution.devices import BATCH_WINDOWS, Request
from relion_racer.execution.gpu import Gpu
from relion_racer.execution.node import Node
from relion_racer.execution.tasks import Pending, SearchingTask
from relion_racer.execution.team import Team
from relion_racer.job import run
from relion_racer.windows import Windows

ON_A_GPU = np.ones(1)


class InThisProcess:
    """Stands in for a GPU's process, so that the patches reach it."""

    has_lost_one, answers = False, True

    def __init__(self, *_):
        self.close = gpu._mapped.cache_clear

    def submit(self, function, *arguments):
        future = Future()
        try:
            self.answers and future.set_result(function(*arguments))
        except RacerError as error:
            future.set_exception(error)
        return future


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", "kernels")
    monkeypatch.setattr(owners, "Processes", InThisProcess)
    for name, value in {"_has_driver": lambda: True, "STARTING_PICKS": 0, "PICKS_A_SECOND": 0}.items():
        monkeypatch.setattr(devices, name, value)


@pytest.fixture
def gpus(driver, monkeypatch):
    def cannot_pin():
        raise RuntimeError

    monkeypatch.setattr(gpu, "gpu_count", lambda: 4)
    monkeypatch.setattr(gpu, "_cupy", cannot_pin)
    monkeypatch.setattr(gpu, "_gpu", Gpu)
    monkeypatch.setattr(Gpu, "like", lambda _: ON_A_GPU)
    monkeypatch.setattr(Gpu, "__str__", lambda own: f"GPU {own.number}")


@pytest.mark.parametrize(("pretend_driver", "cause"), [(False, "no NVIDIA driver"), (True, "CUDA does not start")])
def test_cupy_without_a_driver(cupy, monkeypatch, request, pretend_driver, cause):
    if devices._has_driver():
        pytest.skip("this machine has a driver")
    request.getfixturevalue("driver")
    monkeypatch.setattr(devices, "_has_driver", lambda: pretend_driver)
    Project().add_blobs().write()
    job = centre(cpu=None)
    assert re.search(f"Device: CPU, 1 thread of .*, because {cause}", job.log)
    assert "GPU" not in job.warnings
    attempt("--gpu", cpu=None).was_refused("--gpu cannot be used", cause, "--cpu")


def test_a_driver_without_cupy(driver, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    Project().add_blobs().write()
    attempt("--gpu", cpu=None).was_refused("CuPy is not installed", "cuda12")


def without_cufft(like):
    if like is ON_A_GPU:
        raise ImportError("libcufft.so.11")
    return like


@pytest.mark.parametrize(("trial", "phrase"), [(lambda x: x, "differs from the CPU"), (without_cufft, "libcufft")])
def test_a_gpu_that_fails_its_trial_is_not_used(gpus, monkeypatch, trial, phrase):
    monkeypatch.setattr(run, "trial_shifts", trial)
    Project().add_blobs().write()
    assert phrase in centre(cpu=None).warnings
    attempt("--gpu", cpu=None).was_refused(phrase)
    attempt(gpu=4, cpu=None).was_refused("no GPU 4")


def test_only_the_picks_that_are_left_count_toward_starting_a_gpu(gpus, monkeypatch):
    monkeypatch.setattr(devices, "STARTING_PICKS", 10)
    Project().add_blobs().add_blobs().write()
    assert "Device: GPU 0, checked" in centre(cpu=None).log
    assert "would not repay" in centre(cpu=None).log


@pytest.mark.parametrize(
    ("groups", "seat", "expected"),
    [
        (None, (0, 1), (0,)),
        (None, (5, 6), (1,)),
        ((), (0, 1), (0, 1, 2, 3)),
        ((), (1, 2), (1, 3)),
        (((0, 1), (2, 3)), (1, 2), (2, 3)),
        (((0, 1), (2, 3)), (2, 3), (0, 1)),
        (((0, 1), (2, 3)), (0, 1), (0, 1, 2, 3)),
        (((2, 3),), (1, 2), (3,)),
    ],
)
def test_ranks_take_their_nodes_gpus_as_in_relion(groups, seat, expected):
    assert Request(np.zeros_like, groups, seat=seat).among(4) == expected


class Numbered(SearchingTask):
    """An item is a count of windows, which hold their numbers. It notes the sizes of the GPU's batches."""

    def __init__(self):
        self.batches = []

    def __call__(self, size):
        if size < 0:
            return "unreadable"
        return Pending(Windows(np.arange(size)[:, None], np.zeros((size, 2)), np.ones((1, 1)), np.zeros(size, int)), 0)

    def most_windows(self, size):
        return abs(size), abs(size) + 1

    def search(self, windows, like):
        self.batches += [windows.size] * (like is ON_A_GPU)
        return [windows.pixels[:, 0]]

    def finish(self, _, columns):
        return columns[0].tolist()


def searched(sizes, cores=2, gpus=None):
    task = Numbered()
    with Team(Node(cores)) as team:
        team.start_gpus(Request(np.zeros_like, gpus))
        team.map_here(abs, [])
        assert team.map(task, sizes) == [list(range(x)) if x > 0 else "unreadable" for x in sizes]
    return task.batches


@pytest.mark.parametrize(("cores", "ids"), [(1, None), (4, ())])
def test_batches_are_large_and_of_few_shapes_across_images(gpus, cores, ids):
    batches = searched([500, 1, -300, 9000, *range(690, 720)], cores, ids)
    assert 0 <= sum(batches) - 30_636 < 0.06 * 30_636  # all the windows, and the fillers
    assert len(batches) <= 6
    assert all(size % 256 == 0 for size in batches if size > BATCH_WINDOWS / 2)


def test_a_gpu_that_is_still_compiling_holds_nothing_up(gpus, monkeypatch):
    monkeypatch.setattr(InThisProcess, "answers", False)
    assert not searched([500] * 20)


def test_a_gpu_that_never_answers_does_not_hang_the_job(gpus, monkeypatch):
    monkeypatch.setattr(InThisProcess, "answers", False)
    monkeypatch.setattr(owners, "PATIENCE_S", 0.1)
    Project().add_blobs().write()
    attempt(gpu=0, cpu=None).was_refused("gave no answer")


def test_a_batch_that_failed_for_memory_does_not_shrink_all_later_ones(gpus):
    own, sizes = Gpu(0), []

    def work(_, size):
        sizes.append(size)
        if len(sizes) == 1:
            raise MemoryError

    for _ in range(8):
        own.attempt(work)
    assert (sizes[1], sizes[-1]) == (BATCH_WINDOWS // 4, BATCH_WINDOWS)


@pytest.mark.parametrize(("blocked", "expected"), [("other", "home/.cupy/kernel_cache"), (".cupy", "job")])
def test_kernels_are_kept_in_the_home_if_cupy_can_write_there(monkeypatch, tmp_path, blocked, expected):
    monkeypatch.setattr(gpu.os, "environ", {"HOME": str(tmp_path / "home")})
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / blocked).touch()
    gpu.keep_kernels_in(str(tmp_path / "job"))
    assert gpu.os.environ["CUPY_CACHE_DIR"] == str(tmp_path / expected)
