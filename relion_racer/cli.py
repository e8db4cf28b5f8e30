"""The command. Imports only the standard library until a failure would be sure to leave a marker."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from relion_racer import __version__
from relion_racer.execution.launch import Launch, join_ranks
from relion_racer.execution.processes import ONE_BLAS_THREAD, reuse_memory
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
    os.environ.update(ONE_BLAS_THREAD)
    sys.warnoptions.append("ignore:resource_tracker")  # it tidies up after a killed job, and need not say so
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    reuse_memory()
