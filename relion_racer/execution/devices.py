"""Which GPUs a job is to use, as far as that can be said without starting one."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import NamedTuple

from relion_racer.arrays import Array, HostArray
from relion_racer.errors import RacerError

BATCH_WINDOWS = 8192
STARTING_PICKS = 30_000
"""A core searches these in the 4 s that CuPy takes to start and to load its kernels."""
PICKS_A_SECOND = 5_000
"""Of one core. A GPU that could not save a second is left to others."""


class Request(NamedTuple):
    """What the user asked for, and what for."""

    trial: Callable[[Array], HostArray]
    """Computes some shifts, in pixels, on the device of its argument."""
    gpus: tuple[tuple[int, ...], ...] | None = None
    """The ids of `--gpu`, in groups for successive ranks; empty for all, and None without it."""
    cpu: bool = False
    picks: int = 0
    """That are still to be centred."""
    kernels: str = ""
    """Where compiled ones are kept if the home is read-only."""
    seat: tuple[int, int] = (0, 1)
    """A rank's place among those on its node, and their number."""

    def why_no_gpu(self, cores: int) -> str:
        """Or nothing, if one is to be started."""
        if self.cpu:
            return "as asked"
        try:
            require_a_driver()
        except RacerError as error:
            return self.without_a_gpu(error)
        is_worthwhile = self.gpus is not None or self.picks >= STARTING_PICKS + cores * PICKS_A_SECOND
        return "" if is_worthwhile else "because so few particles would not repay starting a GPU"

    def without_a_gpu(self, error: RacerError) -> str:
        """The reason for the log. If the user insists on a GPU, this stops the job."""
        if self.gpus is not None:
            raise RacerError(f"--gpu cannot be used: {error.cause}", f"{error.remedy}, or run with --cpu") from error
        return f"because {error.cause}"

    def among(self, count: int) -> tuple[int, ...]:
        """As in RELION, the ranks take the groups in turn. A single group is shared out, and a single rank takes all.

        Unasked, a rank takes one: that searches faster than a node can read.
        """
        groups, (place, ranks) = self.gpus or (), self.seat
        numbers = tuple(dict.fromkeys(number for group in groups for number in group)) or tuple(range(count))
        if max(numbers) >= count:
            raise RacerError(
                f"there is no GPU {max(numbers)}: the ids here run from 0 to {count - 1}", "Correct the id"
            )
        if len(groups) > 1 and ranks > 1:
            return tuple(dict.fromkeys(number for group in groups[place % len(groups) :: ranks] for number in group))
        return numbers[place % len(numbers) :: ranks][: 1 if self.gpus is None else None]


def require_a_driver() -> None:
    """Asked before CuPy is imported, which takes time and makes its cache."""
    if not _has_driver():
        raise RacerError("no NVIDIA driver was found", "Use a GPU node, and start a container with --nv or --gpus all")


def _has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True
