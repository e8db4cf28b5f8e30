"""The posterior over references, poses and shifts (model.md, eqs. 3 and 4).

Trying every hypothesis at every shift in full would cost a hundred times what is needed. So the likeliest are weighed
in full, and all the others keep their coarse odds. A high-SNR particle is decided by the first, and a faint one, which
fits thousands of hypotheses a little, mostly by the second.
"""

from __future__ import annotations

from relion_racer.arrays import Array, on_host
from relion_racer.centring.grid.geometry import Geometry
from relion_racer.centring.model import Mixture
from relion_racer.centring.search.array_search import ArraySearch
from relion_racer.centring.search.compiled_search import CompiledSearch
from relion_racer.centring.search.tables import COMPONENTS, tables_of
from relion_racer.compiled.library import library

_VAGUE_COMPONENTS = 16  # one vector; references that are still vague hold little beyond them


class Search:
    """A mixture, ready to be searched on the device of `like`: by the compiled core if it can, else by array code."""

    def __init__(
        self, mixture: Mixture, geometry: Geometry, like: Array, *, subpixel: bool = False, is_vague: bool = False
    ) -> None:
        tables = tables_of(mixture, geometry, _VAGUE_COMPONENTS if is_vague else COMPONENTS, subpixel=subpixel)
        if on_host(like) and (core := library()):
            self.posterior = CompiledSearch(tables, mixture, geometry, core).posterior
        else:
            self.posterior = ArraySearch(tables, mixture, geometry, like).posterior
