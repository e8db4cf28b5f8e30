"""The CTF against RELION's."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest
from support.jobs import shell
from support.projects import OPTICS, table_text, write_mrc

from relion_racer.images.ctf import evaluate_ctf
from relion_racer.relion.particles import ParticlesFile

ROW = {"rlnDefocusU": 15000, "rlnDefocusV": 12000, "rlnDefocusAngle": 30, "rlnPhaseShift": 20}


def ctf_of(row):
    """Write a particle, and evaluate the CTF that is read from it."""
    optics = {"rlnOpticsGroupName": "a", "rlnOpticsGroup": 1, "rlnImagePixelSize": 1.5, "rlnImageSize": 64} | OPTICS
    optics["rlnImageDimensionality"] = 2
    row = row | {"rlnImageName": "1@a.mrcs", "rlnOpticsGroup": 1, "rlnAngleRot": 0, "rlnAngleTilt": 0, "rlnAnglePsi": 0}
    Path("one.star").write_text(table_text("optics", [optics]) + table_text("particles", [row]))
    return evaluate_ctf(ParticlesFile("one.star").picks.ctf, (64, 64), 1.5)[0]


def test_values_that_relion_gave():
    ctf = ctf_of(ROW)
    found = [ctf[y, x] for x, y in [(0, 0), (5, 0), (0, 5), (7, 7), (7, -7)]]
    np.testing.assert_allclose(found, [0.43428, 0.29922, 0.52741, -0.66026, 0.83470], atol=2e-5)


@pytest.mark.parametrize("row", [ROW, ROW | {"rlnCtfBfactor": 80}, {"rlnDefocusU": 9000}])
def test_it_agrees_with_relion_project(relion, row):
    ctf = ctf_of(row)
    volume = np.zeros((64, 64, 64), np.float32)
    volume[32, 32, 32] = 1
    write_mrc("point.mrc", volume, 1.5)
    shell("relion_project --i point.mrc --ang one.star --angpix 1.5 --o plain")
    shell("relion_project --i point.mrc --ang one.star --angpix 1.5 --o seen --ctf")
    plain, seen = (np.fft.rfft2(mrcfile.read(f"{name}.mrcs").reshape(64, 64)) for name in ("plain", "seen"))
    held = np.abs(plain) > 0.5 * np.abs(plain).max()
    assert held.sum() > 1000
    np.testing.assert_allclose((seen[held] / plain[held]).real, ctf[held], atol=1e-3)
