"""What the training hands to the outputs beside the model: a 3D map, and how far it can be believed."""

from __future__ import annotations

from typing import NamedTuple

from relion_racer.arrays import HostArray


class InitialModel(NamedTuple):
    """One specimen's map, on the working grid. Arrays and scalars only, so that it can be saved."""

    density: HostArray
    """(z, y, x), protein positive, with its centre of mass on voxel side // 2."""
    resolution_px: float
    fault: str
    """Why it should not be used, or nothing."""
    angles_deg: HostArray
    """(views, 2): RELION's rot and tilt of each class."""
    commonest_share: float
    """Of the particles: they lie in the commonest views."""
