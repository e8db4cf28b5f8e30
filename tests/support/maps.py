"""Maps of the made-up specimens, and a job that is given one."""

import mrcfile
import numpy as np
from scipy import ndimage

from relion_racer.simulation.specimens import SHAPES
from support.jobs import centre

ANGPIX = 4.0


def density_of(name, side_px=64):
    specimen = SHAPES[name]()
    edges = [(np.arange(side_px + 1) - side_px // 2 - 0.5) * ANGPIX] * 3
    counts = np.histogramdd(specimen.places_angst[:, ::-1], edges, weights=specimen.daltons)[0]
    return ndimage.gaussian_filter(counts, specimen.width_angst / ANGPIX).astype(np.float32)


def write_map(density, path="map.mrc", angpix=ANGPIX, axes=(1, 2, 3)):
    with mrcfile.new(path, np.ascontiguousarray(density, np.float32), overwrite=True) as file:
        file.header.mapc, file.header.mapr, file.header.maps = axes
        file.voxel_size = angpix
    return path


def centre_with_map(**options):
    return centre(**{"method": None, "diameter": None, "in_3dref": "map.mrc"} | options)
