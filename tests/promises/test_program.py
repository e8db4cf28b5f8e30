"""A program written from the user docs of version 0.4.0. It uses the names that they show, and must keep working."""

import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from support.maps import density_of, write_map
from support.projects import Project

import relion_racer

COUNT, MERIT = "rlnGroupNrParticles", "rlnParticleFigureOfMerit"
COUNTED = ("input", "centred", "learned", "fit_well", "duplicates", "junk", "rejected", "final", "inverted")
SUMMARY = {name: {COUNT} for name in COUNTED} | {"returns": {MERIT}, "cut": {MERIT}}
SUMMARY |= {"mask": {"rlnParticleDiameter"}, "search": {"rlnOffsetRange"}}
SUMMARY["summary"] = {COUNT, "rlnChangesOptimalOffsets", "rlnOverallAccuracyTranslationsAngst", "rlnNrClasses"}
SUMMARY["summary"] |= {"rlnParticleDiameter", "rlnImageSize"}
SUMMARY |= {"picks": {"rlnOverallAccuracyTranslationsAngst"}, "model": {"rlnCurrentResolution"}}
SCORES = ["racerShiftXAngst", "racerShiftYAngst", "racerUncertaintyAngst", "racerClass", "racerFlags"]
ANGLES = ["AngleRot", "AngleTilt", "AnglePsi"]
ALWAYS = "verdict.txt scores.star summary.star logfile.pdf racer_state RELION_OUTPUT_NODES.star RELION_JOB_EXIT_SUCCESS"


def command(text):
    return subprocess.run([sys.executable, "-m", "relion_racer", *text.split()], capture_output=True, text=True)


def blocks(name):
    return starfile.read(Path("Job", name), always_dict=True)


def assert_written(names):
    assert {*ALWAYS.split(), *names.split()} <= {path.name for path in Path("Job").iterdir()}


def test_one_image():
    rows, columns = np.indices((64, 64))
    image = np.exp(-((rows - 35.5) ** 2 + (columns - 27) ** 2) / 50)
    assert np.allclose(relion_racer.centre_image(image, radius_px=14), [3.5, -5], atol=0.05)
    assert relion_racer.centre_image(image=image, radius_px=14, rings="exact", subpixel=False)[1] == -5
    landscape = relion_racer.scm_landscape(images=image, radius_px=14, rings="prolate")
    assert landscape.shape == (36, 36)
    assert landscape.min(axis=0).argmin() + 14 == 27


def test_a_stack():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((64, 64))
    image, true_px = np.exp(-((rows - 32.5) ** 2 + (columns - 32) ** 2) / 50), rng.integers(-4, 5, (200, 2))
    stack = np.array([np.roll(image, shift, (0, 1)) for shift in true_px]) + rng.normal(0, 0.5, (200, 64, 64))
    centres = relion_racer.centre_stack(stack, diameter_px=28, threads=2)
    assert isinstance(centres, relion_racer.Centres)
    assert np.abs(centres.shifts_px - true_px - [0.5, 0]).mean() < 0.5
    assert centres.method in ("classes", "profile")
    assert centres.uncertainties_px.shape == centres.classes.shape == (200,)
    centres = relion_racer.centre_stack(stack, 28, method="scm", contrast="white", max_shift_px=9, gpu=False)
    assert (centres.method, centres.uncertainties_px) == ("scm", None)
    assert relion_racer.centre_stack(images=stack[:3], diameter_px=28).method == "none"
    centres = relion_racer.centre_stack(stack, 28, keep_diameter=True)
    assert 14 < centres.diameter_px < 36
    assert centres.volume is None or centres.volume.shape == (64, 64, 64)
    with pytest.raises(ValueError, match="shape"):
        relion_racer.centre_stack(image, 28)


def test_a_map_as_the_reference_of_the_job_and_of_a_stack(report):
    project = Project().add_molecules(2, noise=0.5).extract(64).set(rlnAngleRot=10.0, rlnAngleTilt=20.0).write()
    write_map(density := density_of("lopsided"), angpix=1)
    relion_racer.run_job("Job", in_parts="particles.star", in_3dref="map.mrc", ref_angpix=4, move_refined=True)
    assert_written("aligned.star initial_model.mrc views.star yields.star")
    aligned, scores = blocks("aligned.star")["particles"], blocks("scores.star")["scores"]
    assert project.ratio(scores[["racerShiftXAngst", "racerShiftYAngst"]].to_numpy()) < 0.5
    assert np.allclose(aligned[[f"rln{name}" for name in ANGLES]], scores[[f"racer{name}" for name in ANGLES]])
    assert np.allclose(aligned[MERIT], scores.racerScore, atol=0.01)
    assert scores.rlnImageName.equals(aligned.rlnImageName)
    (yields,) = blocks("yields.star").values()
    assert yields.racerFitWell.sum() == blocks("summary.star")["fit_well"][COUNT] == round(100 * yields[MERIT].sum())

    rng = np.random.default_rng(0)
    views = [np.rot90(density.sum(axis), turns) for axis in range(3) for turns in range(4)] * 10
    stack = np.array([np.roll(view, (3, -2), (0, 1)) for view in views])
    centres = relion_racer.centre_stack(stack + rng.normal(0, 3 * stack.std(), stack.shape), reference=density)
    assert (centres.angles_deg.shape, centres.volume.shape) == ((120, 3), (64, 64, 64))
    assert np.allclose(centres.shifts_px.mean(axis=0), [3, -2], atol=1)


def test_the_job_as_a_function():
    Project().add_blobs().add_blobs().write()
    assert relion_racer.run_job("Job", in_parts="particles.star", diameter=180, j=2) == Path("Job")
    with pytest.raises(relion_racer.RacerError):
        relion_racer.run_job(directory="Job", in_parts="absent.star", diameter=180)
    assert Path("Job/RELION_JOB_EXIT_FAILURE").exists()


def test_particles_with_every_option():
    project = Project().add_molecules(3).extract(72).write()
    done = command(
        "--o Job/ --diameter 180 --in_parts particles.star --in_mics micrographs.star --method classes --max_shift 60 "
        "--source stack --ctf_phase_flipped no --contrast white --angpix 4 --j 2 --gpu no --cpu --remove_duplicates 30 "
        "--max_uncertainty 99 --skip_bad --keep_diameter --coord_scale 1 --remove_edge 9 "
        "--remove_junk no --pipeline_control Job/"
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert_written("particles.star rejected.star classes.mrcs classes.star initial_model.mrc views.star")
    assert Path("Job/verdict.txt").read_text().startswith("Centred ")
    particles = blocks("particles.star")["particles"]
    assert list(particles) == [*project.particles[0], "rlnOriginXAngst", "rlnOriginYAngst"]
    assert project.ratio(-particles[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy()) < 0.5
    assert list(blocks("scores.star")["scores"])[:5] == SCORES
    summary = blocks("summary.star")
    assert all(labels <= set(summary[name]) for name, labels in SUMMARY.items())
    assert [summary[name][COUNT] for name in ("input", "centred", "rejected", "final")] == [300, 300, 0, 0]
    with mrcfile.open("Job/classes.mrcs") as file:
        assert file.data.shape == (summary["summary"]["rlnNrClasses"], 32, 32)
        assert file.voxel_size.x == 180 / 24
    assert blocks("scores.star")["scores"].racerClass.max() <= summary["summary"]["rlnNrClasses"]


@pytest.mark.parametrize("more", ["--method scm --source micrographs --contrast dark", "--method profile"])
def test_picks(more):
    Project().add_blobs().add_blobs().write_picks()
    inputs = "--in_coords Pick/coords_suffix_pick.star --in_mics micrographs.star"
    assert command(f"--o Job --diameter 180 {inputs} {more}").returncode == 0
    assert_written("coords_suffix_racer.star autopick.star micrographs.star Micrographs")
    listing = blocks("autopick.star")["coordinate_files"]
    assert list(listing) == ["rlnMicrographName", "rlnMicrographCoordinates"]
    assert listing.rlnMicrographCoordinates[0] == "Job/Micrographs/m00_racer.star"
    assert list(starfile.read("Job/Micrographs/m00_racer.star")) == ["rlnCoordinateX", "rlnCoordinateY"]
    nodes = blocks("RELION_OUTPUT_NODES.star")["output_nodes"]
    assert list(nodes) == ["rlnPipeLineNodeName", "rlnPipeLineNodeType", "rlnPipeLineNodeTypeLabel"]
    assert {"Job/coords_suffix_racer.star", "Job/logfile.pdf"} <= set(nodes.rlnPipeLineNodeName)


@pytest.mark.parametrize("words", ["--version", "--help", "demo --help", "check --help", "templates copies"])
def test_the_helpers(words):
    assert command(words).returncode == 0
