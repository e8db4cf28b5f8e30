"""Run the command with emulated GPUs, and end with a line of JSON that lists the traffic of each batch."""

import argparse
import json
import os
import sys
import tempfile
from importlib import import_module


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from relion_racer import cli
    from relion_racer.execution import devices, feeder, owners
    from relion_racer.execution.processes import Processes
    from relion_racer.tools import check

    parser = argparse.ArgumentParser(allow_abbrev=False, add_help=False)
    parser.add_argument("--batch", type=int, default=devices.BATCH_WINDOWS)
    parser.add_argument("--fault")
    own, sys.argv[1:] = parser.parse_known_args()
    traffic = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
    os.environ["EMULATED_GPU"] = json.dumps({"fault": own.fault, "traffic": traffic.name})
    devices._has_driver, devices.STARTING_PICKS, devices.PICKS_A_SECOND = lambda: True, 100, 0
    owners.Processes, owners.PATIENCE_S = lambda count, _: Processes(count, "emulated_gpu.owner"), 600
    check._TIMED_WINDOWS = feeder.BATCH_WINDOWS = own.batch
    if sys.argv[1] == "check":
        import_module("emulated_gpu.owner")

    def leave(code, at_once=os._exit):
        with traffic:
            print(json.dumps(list(map(json.loads, traffic))), flush=True)
        at_once(code)

    os._exit = sys.exit = leave
    cli.main()


main()
