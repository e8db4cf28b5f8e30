"""Maps as users have them are read and measured rightly, or refused."""

import gzip
import tracemalloc
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from scipy import ndimage
from support.jobs import attempt
from support.maps import ANGPIX, density_of, write_map
from support.projects import Project

from relion_racer.engine.given_map import GivenMap
from relion_racer.errors import RacerError
from relion_racer.images import map_files
from relion_racer.images.map_files import read_map


def as_from_the_emdb(density):
    write_map((900 * density[6:61, 3:, :60] + 5).transpose(2, 0, 1), "emd.map", axes=(2, 3, 1))
    Path("emd.map.gz").write_bytes(gzip.compress(Path("emd.map").read_bytes(), 1))
    return "emd.map.gz", np.array([32 - 33, 32 - 33, 32 - 30])


def with_a_solvent(density, level):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(density.shape), 1)
    solvent = density.max() * (level + 0.05 * noise / noise.std())
    return (density + solvent) * (np.linalg.norm(np.indices(density.shape) - 32, axis=0) < 31)


def with_header(path, **fields):
    with mrcfile.open(path, "r+") as file:
        for name, value in fields.items():
            file.header[name] = value
    return path


def in_unsigned_bytes(density):
    values = np.round(100 + 150 * density / density.max()).astype(np.uint8)
    mrcfile.write("map.mrc", values.view(np.int8), voxel_size=ANGPIX)
    return "map.mrc"


FORMS = {
    "plain": lambda x: (write_map(x) + ":mrc", np.zeros(3)),
    "inverted and off centre": lambda x: (write_map(-np.roll(x, 3, 2)), np.array([0, 0, 3])),
    "a noisy half map": lambda x: (
        write_map(x + np.random.default_rng(0).normal(0, x.max() / 10, x.shape)),
        np.zeros(3),
    ),
    "from the EMDB": as_from_the_emdb,
    "a noisy solvent above 0, in a sphere": lambda x: (write_map(with_a_solvent(x, 0.12)), np.zeros(3)),
    "a noisy solvent below 0, in a sphere": lambda x: (write_map(with_a_solvent(x, -0.12)), np.zeros(3)),
    "MZ of 1": lambda x: (with_header(write_map(x), mz=1), np.zeros(3)),
    "no cell along Z, and no angles": lambda x: (with_header(write_map(x), cella=(256, 256, 0), cellb=0), np.zeros(3)),
    "a stack of one volume": lambda x: (with_header(write_map(x), ispg=401), np.zeros(3)),
    "unsigned bytes": lambda x: (in_unsigned_bytes(x), np.zeros(3)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_map_as_users_have_it_gives_the_same_centred_molecule(form):
    path, centre_px = FORMS[form](density := density_of("lopsided"))
    given = GivenMap.of(read_map(path, None))
    np.testing.assert_allclose(given.centre_angst, centre_px * ANGPIX, atol=3 if "sphere" in form else 1)
    assert given.diameter_angst == pytest.approx(180, rel=0.12)
    inner = (np.linalg.norm(np.indices(density.shape) - 32, axis=0) < 27) | ("sphere" not in form)
    assert np.corrcoef(ndimage.gaussian_filter(given.centred(ANGPIX, 64), 1)[inner], density[inner])[0, 1] > 0.93


@pytest.mark.parametrize(
    ("fields", "phrase"),
    [
        ({"cellb": (90, 90, 120)}, "angles of 90, 90, 120"),
        ({"cella": (256, 256, 200)}, "unequal sides of 4 x 4 x 3.125"),
        ({"ispg": 401, "mz": 32}, "a stack of 2 maps"),
        ({"nz": 65}, "truncated"),
    ],
)
def test_a_header_that_cannot_be_read_rightly_is_refused(fields, phrase):
    with pytest.raises(RacerError, match=phrase):
        read_map(with_header(write_map(density_of("lopsided")), **fields), None)


def test_a_large_map_is_binned_as_it_is_read_and_keeps_its_place(monkeypatch):
    density = np.pad(np.roll(density_of("lopsided"), (3, -2), (0, 2)), [(30, 31), (33, 33), (40, 40)])
    whole = GivenMap.of(read_map(write_map(density), None))
    monkeypatch.setattr(map_files, "_BINNED_SIDE_PX", 50)
    monkeypatch.setattr(map_files, "_PIECE_VOXELS", 2**16)
    tracemalloc.start()
    binned, peak_bytes = read_map("map.mrc", None), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < density.nbytes / 3
    np.testing.assert_allclose(GivenMap.of(binned).centre_angst, whole.centre_angst, atol=0.3)
    assert GivenMap.of(binned).diameter_angst == pytest.approx(whole.diameter_angst, rel=0.04)


@pytest.mark.parametrize(
    ("density", "angpix", "phrase"),
    [
        (np.eye(64), 4, "not a 3D map"),
        (np.ones((16, 16, 16)), 4, "constant"),
        (np.pad(np.ones((8, 8, 8)), 8), 4, "a mask"),
        (np.pad(np.full((8, 8, 8), 2), 8), 0, "--ref_angpix"),
        (np.pad(np.full((8, 8, 8), 2), 8), 1, "--ref_angpix"),
        (None, 4, "cannot be read as a map"),
    ],
)
def test_what_is_no_map_or_has_no_voxel_size_is_refused(density, angpix, phrase):
    Project().add_blobs().write()
    write_map(density, angpix=angpix) if density is not None else Path("map.mrc").write_text("data_\n" * 400)
    attempt(method=None, in_3dref="map.mrc").was_refused("map.mrc", phrase)
