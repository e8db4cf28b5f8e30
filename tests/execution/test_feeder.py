"""Who searches what: sixteen workers and a GPU, all of which only sleep. The counts are checked, and not the time."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from relion_racer.execution import feeder
from relion_racer.execution.devices import Request
from relion_racer.execution.node import Node
from relion_racer.execution.tasks import Pending, SearchingTask
from relion_racer.execution.team import Team
from relion_racer.windows import Windows

CUT_S, SEARCH_S = 0.02, 0.2


class Sleeping(SearchingTask):
    def __call__(self, item):
        time.sleep(CUT_S)
        return Pending(Windows(np.zeros((1, 2, 2)), np.zeros((1, 2)), np.zeros((1, 2, 2)), np.zeros(1, int)), None)

    def search(self, windows, like):
        time.sleep(SEARCH_S)
        return [np.array(["CPU"])]

    def finish(self, context, columns):
        return columns[0][0]

    def most_windows(self, item):
        return 1400, 8  # a crowded micrograph, so that the buffers hold fewer than the workers' queue


class SleepingGpu:
    number = calls = 0

    def __init__(self, cores):
        self.ready, self._cores, self._thread = [self], cores, ThreadPoolExecutor(1)

    def call(self, _, number, parcel, parts):
        return self._thread.submit(lambda: time.sleep(len(parts) * SEARCH_S / self._cores) or [[["GPU"]]] * len(parts))

    def answer(self, call):
        return call.result() if call.done() else None

    def poll(self):
        pass

    def close(self):
        self._thread.shutdown()


@pytest.mark.parametrize(("gpu_cores", "least", "most"), [(100, 0.8, 1), (3, 0.1, 0.4)])
def test_workers_neither_starve_a_fast_gpu_nor_wait_for_a_slow_one(monkeypatch, gpu_cores, least, most):
    monkeypatch.setattr(feeder, "Owners", lambda *_: SleepingGpu(gpu_cores))
    monkeypatch.setattr(Request, "why_no_gpu", lambda *_: "")
    with Team(Node(16)) as team:
        team.start_gpus(Request(None))
        devices = team.map(Sleeping(), range(240))
    assert least <= devices.count("GPU") / 240 <= most
