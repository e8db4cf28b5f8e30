"""The GPU path. Without a GPU, array-api-strict's extra devices stand in, and catch any mixing with the host."""

import inspect
import sys

import array_api_strict as strict
import numpy as np
import pytest
from support.jobs import attempt, centre
from support.projects import Project

from relion_racer.arrays import beside, to_host
from relion_racer.centring.paper.scm import scm_landscape
from relion_racer.engine import centrer
from relion_racer.engine.trial import trial_shifts
from relion_racer.errors import RacerError
from relion_racer.execution import devices
from relion_racer.execution.devices import Device, Request, choose_devices
from relion_racer.job import run

StrictArray = type(strict.zeros(1))


def pretend_gpus(monkeypatch, count=2):
    on_host = Device.reference

    def reference(device):
        if device.gpu is None:
            return on_host(device)
        return strict.zeros(1, dtype=strict.float32, device=strict.Device(f"device{1 + device.gpu % 2}"))

    monkeypatch.setattr(devices, "gpu_count", lambda: count)
    monkeypatch.setattr(Device, "reference", reference)
    monkeypatch.setattr(Device, "__str__", lambda device: f"GPU {device.gpu}")


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request, monkeypatch):
    if request.param == "stand-in":
        pretend_gpus(monkeypatch)
    else:
        try:
            devices.gpu_count()
        except RacerError as error:
            pytest.skip(f"no GPU: {error}")
    return Device(0).reference()


def test_the_landscape(gpu):
    images = np.random.default_rng(0).random((3, 40, 41), np.float32)
    for rings in ("exact", "prolate"):
        found = to_host(scm_landscape(beside(gpu, images), 7, rings))
        np.testing.assert_allclose(found, scm_landscape(images, 7, rings), atol=1e-4)


@pytest.mark.parametrize(
    ("source", "method"), [("micrographs", "scm"), ("stack", "scm"), ("stack", "profile"), ("micrographs", "classes")]
)
def test_a_whole_job(gpu, source, method, report):
    project = Project().add_molecules(2).extract(72).write()
    options = {"source": source, "method": method, "in_mics": "micrographs.star"}
    job = centre("--gpu", cpu=None, **options)
    assert "checked against the CPU" in job.log
    assert not job.warnings
    on_cpu = centre(o="Cpu", **options).centres
    if method == "scm":
        np.testing.assert_allclose(job.centres, on_cpu, atol=0.05)
    assert project.ratio(job.centres) == pytest.approx(project.ratio(on_cpu), rel=0.2)


class Checked:
    """Passes calls on to array-api-strict, after binding their arguments to CuPy's own function."""

    def __init__(self, ours, theirs, calls):
        self.parts = ours, theirs, calls

    def __getattr__(self, name):
        (ours, theirs), calls = (getattr(part, name) for part in self.parts[:2]), self.parts[2]
        if inspect.ismodule(ours):
            return Checked(ours, theirs, calls)
        if not inspect.isfunction(ours):
            return ours

        def call(*args, **keywords):
            checked = {key: value for key, value in keywords.items() if (name, key) != ("asarray", "device")}
            if hasattr(theirs, "nin"):
                assert (len(args), checked) == (theirs.nin, {}), name
            else:
                inspect.signature(theirs).bind(*args, **checked)
            calls.add(name)
            return ours(*args, **keywords)

        return call


def test_every_call_suits_cupy(cupy, monkeypatch, report):
    calls, attributes = set(), set()

    def note(array, name):
        if sys._getframe(1).f_globals["__name__"].startswith("relion_racer"):
            attributes.add(name)
        return object.__getattribute__(array, name)

    pretend_gpus(monkeypatch)
    monkeypatch.setattr(StrictArray, "__array_namespace__", lambda _: Checked(strict, cupy, calls))
    monkeypatch.setattr(StrictArray, "__getattribute__", note, raising=False)
    Project().add_molecules(1).set(rlnCtfBfactor=10).extract(72).write()
    for method in ("scm", "profile"):
        assert not centre(gpu="0", cpu=None, method=method).warnings
    scm_landscape(beside(Device(0).reference(), np.ones((9, 9))), 2)
    assert {"rfftn", "irfftn", "take", "argsort", "sin", "exp", "min"} <= calls
    assert {name for name in attributes if not hasattr(cupy.ndarray, name)} == {"__array_namespace__"}
    assert callable(cupy.ndarray.get)
    assert callable(cupy.cuda.Device.use)
    assert callable(cupy.cuda.runtime.getDeviceProperties)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


@pytest.mark.parametrize(("pretend_driver", "cause"), [(False, "no NVIDIA driver"), (True, "CUDA does not start")])
def test_cupy_without_a_driver(cupy, monkeypatch, pretend_driver, cause):
    if devices._has_driver():
        pytest.skip("this machine has a driver")
    monkeypatch.setattr(devices, "_has_driver", lambda: pretend_driver)
    Project().add_blobs().write()
    assert f"Device: CPU, 1 thread, because {cause}" in centre(cpu=None).log
    attempt("--gpu", cpu=None).was_refused("--gpu cannot be used", cause, "--cpu")


def test_a_driver_without_cupy(monkeypatch):
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "cupy", None)
    Project().add_blobs().write()
    attempt("--gpu", cpu=None).was_refused("CuPy is not installed", "cuda12")


def wrong_on_a_gpu(reference):
    return np.zeros(3) + (not isinstance(reference, np.ndarray))


def without_cufft(_):
    raise ImportError("libcufft.so.11")


@pytest.mark.parametrize(("trial", "phrase"), [(wrong_on_a_gpu, "differs from the CPU"), (without_cufft, "libcufft")])
def test_a_gpu_that_fails_its_trial_is_not_used(monkeypatch, trial, phrase):
    pretend_gpus(monkeypatch)
    monkeypatch.setattr(run, "trial_shifts", trial)
    Project().add_blobs().write()
    assert phrase in centre(cpu=None).log
    attempt("--gpu", cpu=None).was_refused(phrase)
    attempt(gpu=2, cpu=None).was_refused("no GPU 2")


@pytest.mark.parametrize(
    ("ids", "seat", "expected"),
    [
        (None, (0, 1), [0]),
        ((), (0, 1), [0, 1, 2, 3]),
        ((), (1, 2), [1, 3]),
        (None, (5, 6), [1]),
        ((2, 2), (0, 1), [2, 2]),
    ],
)
def test_ranks_take_their_nodes_gpus_in_turn(monkeypatch, ids, seat, expected):
    pretend_gpus(monkeypatch, 4)
    assert [d.gpu for d in choose_devices(Request(8, ids), lambda _: np.zeros(1), seat).devices] == expected


@pytest.mark.parametrize("most_windows", [40, 0])
def test_out_of_memory_gives_smaller_batches_and_at_last_the_cpu(monkeypatch, most_windows):
    Project().add_molecules(1).write()
    expected = centre(o="Cpu", method="classes").centres
    on_cpu, estimate = run.make_recipe, centrer.Estimator.__call__

    def with_little_memory(estimator, windows):
        if isinstance(windows.pixels, StrictArray) and windows.pixels.shape[0] > most_windows:
            raise MemoryError
        return estimate(estimator, windows)

    def make_recipe(images, settings, _):
        with run.Team([devices.CPU]) as team:
            return on_cpu(images, settings, team)

    pretend_gpus(monkeypatch)
    monkeypatch.setattr(run, "trial_shifts", lambda _: np.zeros(1))
    monkeypatch.setattr(run, "make_recipe", make_recipe)
    monkeypatch.setattr(centrer.Estimator, "__call__", with_little_memory)
    assert np.abs(centre(gpu=0, cpu=None, method="classes").centres - expected).mean() < 0.05


def test_the_trial_notices_a_wrong_ctf(monkeypatch):
    right = trial_shifts(np.zeros(1, np.float32))
    monkeypatch.setattr(
        "relion_racer.images.picked.evaluate_ctf", lambda _, shape, *a: np.ones((1, shape[0], shape[1] // 2 + 1), "f4")
    )
    assert np.abs(trial_shifts(np.zeros(1, np.float32)) - right).mean() > devices.AGREEMENT_PX
