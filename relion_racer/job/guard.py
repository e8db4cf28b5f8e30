"""However the job ends, it leaves exactly one marker: without one, RELION waits for ever."""

from __future__ import annotations

import os
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from relion_racer.engine import WORKERS_MODULE
from relion_racer.errors import DirectoryInUseError, RacerError, UnreadableImageError
from relion_racer.execution.launch import Launch
from relion_racer.execution.processes import start_workers
from relion_racer.execution.stopping import Stopped, Watch
from relion_racer.job.log import say
from relion_racer.job.options import Options, named_directory, parse_options
from relion_racer.relion.directory import ABORTED, FAILURE, SUCCESS, JobDirectory
from relion_racer.relion.file_names import STATE
from relion_racer.report.renderer import Renderer


class Ending(NamedTuple):
    """RELION's exit code, and for a failure the line that explains it."""

    code: int
    message: str = ""
    signal: int | None = None
    """The signal that stopped the job."""


def run_guarded(arguments: Sequence[str], launch: Launch, kill: Callable[[Ending], None] | None = None) -> Ending:
    """Run the job. `kill` ends the process if the job does not heed a request to stop."""
    try:
        directory = JobDirectory(named_directory(arguments))
    except RacerError as error:
        return Ending(1, str(error))

    def last_resort(stop: Stopped) -> None:
        if kill is not None:
            kill(_end_badly(directory, stop))

    with Watch(lambda: directory.claimed and directory.abort_requested(), last_resort) as watch:
        try:
            directory.claim(_named_files(arguments))
            if launch.problem:
                raise launch.problem
            _run(parse_options(arguments), directory, launch, watch)
            directory.mark(SUCCESS)
            return Ending(0)
        except (Exception, Stopped) as error:
            watch.disarm()
            return _end_badly(directory, error)
        finally:
            directory.release()


def _run(options: Options, directory: JobDirectory, launch: Launch, watch: Watch) -> None:
    """The workers load while this process does, and while it reads the tables."""
    with ExitStack() as stack:
        if workers := start_workers(options.devices.cores, WORKERS_MODULE):
            stack.callback(workers.close)
        renderer = stack.enter_context(Renderer(directory.path / STATE))
        from relion_racer.job.run import run  # here, so that a failed import is a failure like any other

        run(options, directory, launch, workers, renderer, watch)


def _named_files(arguments: Sequence[str]) -> list[str]:
    """Every file on the command line, whichever option it follows: that option may be mistyped."""
    words = (word.partition("=")[2] if word.startswith("--") else word for word in arguments)
    return [word for word in words if os.path.isfile(word)]


def _end_badly(directory: JobDirectory, error: BaseException) -> Ending:
    aborted = isinstance(error, Stopped) and (error.by_user or directory.pipeliner_aborted())
    # The marker of a job that is running there, or whose files are there, is that job's.
    if not (directory.is_busy or (isinstance(error, DirectoryInUseError) and directory.has_marker())):
        with suppress(RacerError):
            directory.mark(ABORTED if aborted else FAILURE)
    number = error.signal if isinstance(error, Stopped) else None
    if aborted:
        say("Aborted. Continue the job to take up its saved work.")
        return Ending(2, "", number)
    return Ending(1, describe(error), number)


def describe(error: BaseException) -> str:
    """One line with the cause and the remedy."""
    if isinstance(error, UnreadableImageError):
        return f"{error}, or set --skip_bad to carry on without its particles"
    if isinstance(error, RacerError):
        return str(error)
    if isinstance(error, Stopped) and error.signal:
        return f"stopped by {error.signal.name}, as at a queue's time limit. Continue the job to take up its saved work"
    if isinstance(error, MemoryError):
        return "out of memory. Lower --j, or ask the queue for more memory"
    if isinstance(error, ImportError):
        return f"the installation is broken ({error}). Reinstall relion-racer in an environment of its own"
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"internal error ({type(error).__name__}: {error}; {os.path.basename(place.filename)}, line {place.lineno}). "
        "Please report it, with the output of relion-racer check"
    )
