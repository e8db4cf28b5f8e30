"""Move picked cryo-EM particles onto their centres of mass.

The public names load on first use, so that the command can report a broken NumPy with a failure marker.
"""

from typing import TYPE_CHECKING, Any

from relion_racer.errors import RacerError

if TYPE_CHECKING:
    from relion_racer.api import Centres, centre_image, centre_stack, run_job, scm_landscape

__all__ = ["Centres", "RacerError", "centre_image", "centre_stack", "run_job", "scm_landscape"]
__version__ = "0.5.0"


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from relion_racer import api

    return getattr(api, name)
