"""Find out whether this process is one of several ranks. Imports only the standard library until it is."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from relion_racer.errors import RacerError

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),  # srun sets the second; a batch script alone does not
)


class Launch(NamedTuple):
    """A process's place in the run."""

    rank: int = 0
    world: Any = None
    """The MPI communicator, if there are several ranks."""
    problem: RacerError | None = None
    """Why several ranks cannot work together."""


def _is_inherited(variable: str) -> bool:
    """Whether Slurm set the variable for an interactive shell, whose commands and queued jobs all inherit it."""
    is_slurms = variable == "SLURM_PROCID" or (variable == "PMI_RANK" and "MPI_LOCALNRANKS" not in os.environ)
    return is_slurms and "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def join_ranks() -> Launch:
    """Start MPI if a launcher started several copies."""
    rank, size = 0, 1
    for names in _LAUNCHERS:
        values = [os.environ.get(name, "") for name in names]
        if all(value.isdecimal() for value in values):
            rank, size = map(int, values)
            break
    if _is_inherited(names[0]):
        return Launch(rank)  # if there are copies after all, the first works alone and the others end
    if size == 1:
        return Launch()
    started = f"the job was started on {size} ranks, but"
    try:
        from mpi4py import MPI
    except Exception as error:
        cause = " ".join(str(error).split())[:120]
        return Launch(
            rank,
            None,
            RacerError(f"{started} mpi4py does not load ({cause})", "Install the extra mpi, or use one rank"),
        )
    if MPI.COMM_WORLD.size != size:
        return Launch(
            rank, None, RacerError(f"{started} MPI does not join them", "Use mpi4py's own mpirun, or srun --mpi=pmix")
        )
    return Launch(rank, MPI.COMM_WORLD)
