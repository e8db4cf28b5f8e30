"""A program written against version 0.2.0. It uses every name that that version added, and must never be edited."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import starfile
from support.projects import Project

import relion_racer

COUNT, ACCURACY = "rlnGroupNrParticles", "rlnOverallAccuracyTranslationsAngst"


def blocks(name):
    return starfile.read(Path("Job", name), always_dict=True)


def test_a_stack_needs_no_diameter():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((64, 64))
    image, true_px = np.exp(-((rows - 32) ** 2 + (columns - 32) ** 2) / 50), rng.integers(-4, 5, (200, 2))
    stack = np.array([np.roll(image, shift, (0, 1)) for shift in true_px]) + rng.normal(0, 0.5, (200, 64, 64))
    for centres in (relion_racer.centre_stack(stack), relion_racer.centre_stack(stack, 28, keep_diameter=True)):
        assert np.abs(centres.shifts_px - true_px).mean() < 0.5
        assert 14 < centres.diameter_px < 36
    assert relion_racer.Centres(true_px, None, np.zeros(200), "none", 20.0).diameter_px == 20


def test_particles_with_every_new_option_and_output():
    project = Project().add_molecules(3).write_micrographs().write()
    options = {"diameter": 180, "keep_diameter": True, "coord_scale": 1, "remove_edge": 150}
    relion_racer.run_job("Job", in_parts="particles.star", in_mics="micrographs.star", **options)
    written = {path.name for path in Path("Job").iterdir()}
    assert {"verdict.txt", "classes.star", "autopick.star", "coords_suffix_racer.star", "micrographs.star"} <= written
    assert Path("Job/verdict.txt").read_text().startswith("Centred ")
    summary = blocks("summary.star")
    assert summary["summary"][COUNT] + summary["rejected"][COUNT] == len(project.particles)
    assert 140 < summary["summary"]["rlnParticleDiameter"] < 220
    assert summary["summary"]["rlnImageSize"] % 2 == summary["final"][COUNT] == 0
    assert summary["picks"][ACCURACY] > 2 * summary["summary"][ACCURACY]
    assert list(starfile.read("Job/classes.star")) == ["rlnReferenceImage", "rlnClassDistribution"]


def test_one_table_of_picks_and_no_parameter():
    project = Project().add_molecules(2).write_micrographs()
    rows = [
        f"{Path(x['rlnMicrographName']).stem}\t{x['rlnCoordinateX']}\t{x['rlnCoordinateY']}" for x in project.particles
    ]
    Path("topaz.txt").write_text("\n".join(["image_name\tx_coord\ty_coord", *rows, ""]))
    words = "-m relion_racer --o Job --in_coords topaz.txt --in_mics micrographs.star"
    assert subprocess.run([sys.executable, *words.split()], capture_output=True).returncode == 0
    shifts = blocks("scores.star")["scores"][["racerShiftXAngst", "racerShiftYAngst"]].to_numpy()
    assert project.ratio(shifts) < 0.6
