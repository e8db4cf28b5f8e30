"""The command. Imports only the standard library until a failure would be sure to leave a marker."""

from __future__ import annotations

import ctypes
import io
import os
import resource
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from relion_racer import __version__
from relion_racer.execution.launch import Launch, join_ranks
from relion_racer.job.guard import Ending, describe, run_guarded
from relion_racer.job.log import complain
from relion_racer.job.options import build_parser

_TOOLS = ("demo", "check", "templates")


def main() -> NoReturn:
    """Run the command line and end the process."""
    _tune_process()
    arguments = sys.argv[1:]
    if not arguments or arguments[0] in _TOOLS or {"-h", "--help", "--version"} & set(arguments):
        sys.exit(_run_helper(arguments))
    launch = join_ranks()
    if launch.rank == 0:
        _end(run_guarded(arguments, launch, lambda ending: _end(ending, launch)), launch)
    if launch.world:
        import_module("relion_racer.execution.ranks").serve(launch.world)
    sys.exit(0)  # any other code would have the launcher kill rank 0 before it leaves its marker


def _run_helper(arguments: Sequence[str]) -> int:
    if arguments and arguments[0] in _TOOLS:
        try:
            return int(import_module(f"relion_racer.tools.{arguments[0]}").main(arguments[1:]))
        except Exception as error:
            complain(describe(error))
            return 1
        except KeyboardInterrupt:
            return 2
    print(f"relion-racer {__version__}" if "--version" in arguments else build_parser().format_help())
    return 0 if arguments else 1


def _end(ending: Ending, launch: Launch) -> NoReturn:
    if ending.message:
        complain(ending.message)
    if launch.world and ending.code:
        launch.world.Abort(ending.code)
    if launch.world:
        import_module("relion_racer.execution.ranks").dismiss_ranks(launch.world)
        sys.exit(0)
    os._exit(ending.code)  # at once: worker threads may still be in the middle of an image


def _tune_process() -> None:
    for library in ("OPENBLAS", "OMP", "MKL"):  # --j counts our own threads, and idle BLAS threads spin
        os.environ[f"{library}_NUM_THREADS"] = "1"
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Have glibc reuse freed arrays. Mapping each one afresh costs page faults, for which threads queue.
    with suppress(OSError, AttributeError):
        trim_threshold, mmap_threshold, most_arenas = -1, -3, -8
        ctypes.CDLL(None).mallopt(trim_threshold, 2**27)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:  # as under a queue's h_vmem
            ctypes.CDLL(None).mallopt(most_arenas, 1)  # or each thread reserves 64 MB of it
