"""Read the particles or the picks."""

from __future__ import annotations

from relion_racer.errors import RacerError
from relion_racer.job.options import Inputs
from relion_racer.relion.directory import JobDirectory
from relion_racer.relion.micrographs import read_micrographs
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.pickers.coordinates import PickFiles
from relion_racer.relion.pickers.writing import pick_file
from relion_racer.relion.picks import Input
from relion_racer.relion.publishing import own_outputs, refuse_to_replace


def read_input(inputs: Inputs, directory: JobDirectory) -> Input:
    """No input may lie among the job's outputs, and no picks may be lost without a word."""
    micrographs = read_micrographs(inputs.in_mics) if inputs.in_mics else None
    source: Input
    if inputs.in_coords and micrographs is not None:
        source = PickFiles(inputs.in_coords, micrographs, inputs.angpix, inputs.coord_scale)
        earlier = set(own_outputs(directory.path))
        lost = [*source.missing, *(file for name, file in source.absent.items() if pick_file(name) in earlier)]
        if lost and not inputs.skip_bad:
            cause = f"the pick file {lost[0]} cannot be found" + f", nor can {len(lost) - 1:,} more" * (len(lost) > 1)
            raise RacerError(cause, "Restore it and run from the project directory, or set --skip_bad to go on without")
    else:
        source = ParticlesFile(inputs.path, micrographs, inputs.angpix, inputs.coord_scale)
    images = [name for names in (source.picks.micrographs, source.picks.stacks) if names for name in names.values]
    directory.refuse_to_hold(source.files())
    directory.refuse_to_overwrite([inputs.path, *source.files(), *images])
    refuse_to_replace(directory.path, source.outputs())
    return source
