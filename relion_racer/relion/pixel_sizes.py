"""The one place where the pixel sizes are settled. Extract drops the micrographs', so it is sought in several."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_racer.errors import RacerError
from relion_racer.images.mrc import ImageFile, open_images
from relion_racer.relion.micrographs import read_micrographs
from relion_racer.relion.optics import Columns
from relion_racer.relion.picks import Picks, PixelSize
from relion_racer.relion.star import job_options
from relion_racer.relion.table import Names


def with_pixel_sizes(
    picks: Picks, given: float | None, listed: PixelSize | None, own: Columns | None = None, *, need_unit: bool = False
) -> Picks:
    """Each size is the first that is known, in the order of the two lists below.

    Parameters
    ----------
    given, listed, own : what `--angpix`, `--in_mics` and the particles' own table say.
    need_unit : the origins are in pixels, and must be read and written in one unit.
    """
    option = None if given is None else PixelSize(np.full(len(picks), given), "--angpix")

    def of_micrographs() -> Iterator[PixelSize | None]:
        yield option
        yield listed
        yield _stated(own, "rlnMicrographPixelSize", is_legacy=picks.stacks is None)
        yield _of_the_extract_job(picks, picks.stacks, own.table.path) if own and picks.stacks else None
        yield picks.micrographs and _in_headers(picks.micrographs, picks.original_angpix)

    def of_stacks(stacks: Names) -> Iterator[PixelSize | None]:
        yield _stated(own, "rlnImagePixelSize", is_legacy=True)
        yield _unbinned(micrograph_size) if need_unit and micrograph_size and micrograph_size.is_stated else None
        yield _unbinned(option)._replace(is_stated=False) if option and not picks.micrographs else None
        yield _in_headers(stacks, picks.original_angpix, given)
        yield option and _unbinned(option)._replace(is_stated=False)

    micrograph_size = next(filter(None, of_micrographs()), None)
    stack_size = next(filter(None, of_stacks(picks.stacks)), None) if picks.stacks else None
    return replace(picks, micrograph_size=micrograph_size, stack_size=stack_size)


def _stated(columns: Columns | None, label: str, *, is_legacy: bool) -> PixelSize | None:
    if columns is None:
        return None
    angpix = columns.numbers.get(label, columns.legacy_angpix() if is_legacy else None)
    return None if angpix is None else PixelSize(angpix, columns.table.path)


def _unbinned(size: PixelSize) -> PixelSize:
    return size._replace(source=f"{size.source}, as if the stack were not binned")


def _of_the_extract_job(picks: Picks, stacks: Names, path: str) -> PixelSize | None:
    jobs = {match[0] for stack in stacks.values if (match := re.match(r".*?/job\d{3,}/", stack))}
    for directory in [*sorted(jobs), str(Path(path).parent)]:
        with suppress(RacerError):
            if name := job_options(Path(directory)).get("star_mics"):
                micrographs = read_micrographs(name)
                if size := micrographs.pixel_size(micrographs.match_particles(picks).rows, picks):
                    return size
    return None


def _in_headers(names: Names, original_angpix: float | None, otherwise: float | None = None) -> PixelSize | None:
    """Many programs write 1 when they do not know. It cannot be true unless it is a multiple of the movies' size."""
    binning = 1 / (original_angpix or 1)
    placeholder = None if not otherwise and abs(binning - round(binning)) < 0.01 else 1
    found = [x.angpix if isinstance(x, ImageFile) else None for x in open_images(names.values)]
    angpix = np.array([round(x, 6) if x and x != placeholder and 1e-3 < x < 1e6 else np.nan for x in found])
    size = PixelSize(np.nan_to_num(angpix, nan=otherwise or np.nan)[names.places], "the MRC headers", is_stated=False)
    return size if np.isfinite(angpix).any() else None
