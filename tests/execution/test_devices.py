"""Choosing devices, and sharing searches between threads and GPUs, with the host standing in for those."""

import re
import sys
import threading

import numpy as np
import pytest
from support.jobs import attempt, centre
from support.projects import Project

from relion_racer.execution import devices
from relion_racer.execution.devices import Choice, Gpu, Request, choose_devices
from relion_racer.execution.searches import Pending
from relion_racer.execution.team import Team
from relion_racer.job import run
from relion_racer.windows import Windows

ON_A_GPU = np.ones(1)


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(devices, "gpu_count", lambda: 4)
    monkeypatch.setattr(Gpu, "like", lambda _: ON_A_GPU)
    monkeypatch.setattr(Gpu, "__str__", lambda gpu: f"GPU {gpu.number}")


@pytest.mark.parametrize(("pretend_driver", "cause"), [(False, "no NVIDIA driver"), (True, "CUDA does not start")])
def test_cupy_without_a_driver(cupy, monkeypatch, pretend_driver, cause):
    if devices._has_driver():
        pytest.skip("this machine has a driver")
    monkeypatch.setattr(devices, "_has_driver", lambda: pretend_driver)
    monkeypatch.setattr(devices, "WORTHWHILE_PICKS", 0)
    Project().add_blobs().write()
    assert re.search(f"Device: CPU, 1 thread of .*, because {cause}", centre(cpu=None).log)
    attempt("--gpu", cpu=None).was_refused("--gpu cannot be used", cause, "--cpu")


def test_a_driver_without_cupy(monkeypatch):
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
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
def test_ranks_take_their_nodes_gpus_as_in_relion(gpus, groups, seat, expected):
    assert choose_devices(Request(8, groups), lambda _: np.zeros(1), seat).gpus == expected


def searched(choice, sizes):
    """Each item's windows are numbered. Returns the sizes of the GPU's batches."""
    batches = []

    def search(windows, like):
        batches.extend([windows.size] * (like is ON_A_GPU))
        return [windows.pixels]

    def task(size):
        return Pending(search, Windows(np.arange(size), np.zeros(size), np.ones(1), np.zeros(size, int)), list)

    with Team(choice) as team:
        for size, (column,) in zip(sizes, team.map(task, sizes), strict=True):
            np.testing.assert_array_equal(column, np.arange(size))
    return batches


@pytest.mark.parametrize("threads", [1, 4])
def test_batches_have_one_shape_across_images(gpus, threads):
    sizes = [500, 1, 20_000, *[700] * 30]
    batches = searched(Choice(threads, gpus=(0,)), sizes)
    assert sum(batches) == sum(sizes)
    assert set(batches[:-1]) == {devices.BATCH_WINDOWS}


def test_a_helper_that_is_still_compiling_holds_nothing_up(gpus):
    compiled = threading.Event()
    assert not searched(Choice(2, gpus=(0,), trial=lambda _: compiled.wait() * np.zeros(1)), [500] * 20)
    compiled.set()


def test_a_helper_that_is_ready_takes_work(gpus):
    assert searched(Choice(2, gpus=(0,), trial=lambda _: np.zeros(1)), [500] * 400)
