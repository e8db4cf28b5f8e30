"""Read the particles or the picks."""

from __future__ import annotations

from relion_racer.job.options import Inputs
from relion_racer.relion.micrographs import read_micrographs
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.pickers.coordinates import PickFiles
from relion_racer.relion.picks import Input
from relion_racer.relion.pipeline import JobDirectory


def read_input(inputs: Inputs, directory: JobDirectory) -> Input:
    """No input may lie among the job's outputs."""
    micrographs = read_micrographs(inputs.in_mics) if inputs.in_mics else None
    source: Input
    if inputs.in_coords and micrographs is not None:
        source = PickFiles(inputs.in_coords, micrographs, inputs.angpix, inputs.coord_scale)
    else:
        source = ParticlesFile(inputs.path, micrographs, inputs.angpix, inputs.coord_scale)
    images = (source.picks.micrographs, source.picks.stacks)
    directory.refuse_to_hold(source.files())
    named = [inputs.path, *source.files(), *(name for names in images if names for name in names.values)]
    directory.refuse_to_overwrite(named, source.outputs(directory.path))
    return source
