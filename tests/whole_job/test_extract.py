"""`--extract`: RELION's own pixels, on the centres, in stacks that never change."""

import os
import shutil
import time
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from support.advice import agreement, read_advice, read_box, read_particles, run
from support.jobs import PICKS, attempt, centre, finish, shell, start, wait_for
from support.projects import Project, edit_mrc
from support.relion import HAS_SCHEMES, box_offsets_px


def boxes(path="Job/extracted.star"):
    return {name: read_box(name) for name in read_particles(path).rlnImageName}


def stacks():
    return {path: path.stat().st_mtime_ns for path in Path("Job/Stacks").iterdir()}


def by_relion(box_px, side_px):
    """From the job's coordinates, without re-centring."""
    blocks = starfile.read("Job/extracted.star")
    os.mkdir("Extract")
    shell(
        "relion_preprocess --i micrographs.star --reextract_data_star Job/extracted.star --part_dir Extract/ "
        f"--part_star Extract/particles.star --extract --extract_size {box_px} --norm --invert_contrast "
        f"--bg_radius {side_px * 3 // 8} {f'--scale {side_px}' * (side_px != box_px)}"
    )
    keys = ["rlnMicrographName", "rlnCoordinateX", "rlnCoordinateY"]
    assert len(blocks["particles"].drop_duplicates(keys)) == len(blocks["particles"])
    return read_particles("Job/extracted.star").merge(read_particles("Extract/particles.star"), on=keys)


@pytest.mark.parametrize(
    ("box_px", "side_px", "dtype"),
    [(48, 48, "f4"), (48, 20, "f4"), (50, 32, "i2"), (46, 64, "u2"), (48, 32, "i1"), (48, 32, "f2")],
)
def test_the_boxes_are_relions_at_the_edges_too_and_for_two_optics_groups(relion, box_px, side_px, dtype):
    project = Project().add_blobs(noise=0.2).add_blobs((260, 250), 5.0, noise=0.2, group=2)
    for x, y in ((0, 0), (219, 100), (3, 215), (-9, 50), (100, 230)):
        project.particles.append(project.particles[0] | {"rlnCoordinateX": x, "rlnCoordinateY": y})
    project.write_picks()
    names = [row["rlnMicrographName"] for row in project.micrographs]
    for name in names:
        edit_mrc(name, lambda x: (50 * x + 20_000 * (dtype == "u2") + np.arange(x.shape[1]) / 9).astype(dtype))
    job = centre(**PICKS, extract=box_px, rescale=side_px, remove_duplicates="no")
    for name in names if dtype == "f2" and not HAS_SCHEMES else ():  # RELION 3.1 gets the same numbers in mode 2
        edit_mrc(name, np.float32)
    rows = by_relion(box_px, side_px)
    assert len(rows) == len(project.particles) == job.table("summary.star", "extracted")["rlnGroupNrParticles"]
    for ours, theirs in zip(rows.rlnImageName_x, rows.rlnImageName_y, strict=True):
        np.testing.assert_allclose(read_box(ours), read_box(theirs), atol=0.001, rtol=0)
    np.testing.assert_allclose(rows.rlnImagePixelSize_x, rows.rlnImagePixelSize_y, 1e-6)
    assert (set(rows.rlnImageSize_x), len(stacks())) == ({side_px}, 2)
    assert all(map(mrcfile.validate, stacks()))


@pytest.mark.parametrize("route", ["picks", "particles", "stack", "its own boxes"])
def test_on_every_route_coordinates_and_origins_name_the_centre_and_protein_is_white(route):
    project = (
        Project()
        .add_blobs(contrast=1 if route == "its own boxes" else -1)
        .add_blobs(contrast=1 if route == "its own boxes" else -1)
    )
    project.set(rlnAutopickFigureOfMerit=np.arange(32) / 8, rlnOriginXAngst=7.0, rlnOriginYAngst=0.0)
    truth_angst = project.shifts + 6 * np.array([[x["rlnCoordinateX"], x["rlnCoordinateY"]] for x in project.particles])
    project.write_picks()
    (project if route in ("picks", "particles") else project.extract()).write()
    options = {"picks": PICKS, "particles": {}}.get(route, {"in_mics": "micrographs.star"})
    job = centre(
        "--extract",
        **options,
        j=1 + (route in ("picks", "stack")),
        source="stack" if route == "its own boxes" else None,
    )
    rows = read_particles("Job/extracted.star")
    origins_angst = rows[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy()
    assert 1 < np.abs(origins_angst).max() <= 3.0001
    assert np.abs(6 * rows[["rlnCoordinateX", "rlnCoordinateY"]].to_numpy() - origins_angst - truth_angst).max() < 2
    assert box_offsets_px("Job/extracted.star").max() < 0.8
    assert min(box[len(box) // 2, len(box) // 2] for box in boxes().values()) > 5
    np.testing.assert_allclose(rows.rlnAutopickFigureOfMerit, np.arange(32) / 8)
    assert "extracted.star" in Path("Job/RELION_OUTPUT_NODES.star").read_text()
    assert read_advice(job.log)[0].job == "2D classification"
    assert ("Cutting the boxes" in job.log, len(stacks())) == (route == "its own boxes", 2)  # else in one reading


def test_the_advised_classifications_start_with_no_other_step(relion, default_method):
    Project().add_molecules(8, noise=0.5).write_picks()
    job = centre(**PICKS, extract=72, rescale=32)
    first, later = read_advice(job.log)
    assert job.log.rstrip().split("\n\n")[-2].startswith("Centred 800 particles: about")
    assert [step.job for step in later] == ["Subset selection", "3D classification", "3D classification"]
    assert [len(read_particles(run(step)[0])) > 0 for step in (first, *later)] == [True] * 4
    extracted, aligned = read_particles("Job/extracted.star"), read_particles("Job/aligned.star")
    assert extracted.equals(aligned[list(extracted)])
    assert {"rlnDefocusU", "rlnVoltage", "rlnParticleFigureOfMerit"} < set(extracted)
    assert agreement("Job/initial_model.mrc", "Job/aligned.star") > 0.3


def test_only_what_is_new_is_cut_and_a_published_stack_never_changes():
    project = Project().add_blobs((1600, 1600)).add_blobs().write_picks()  # enough for a final fit
    centre(**PICKS)
    job = centre(**PICKS, extract=48)
    assert "Centring 0 image files" in job.log
    earlier, pixels = stacks(), boxes()
    project.add_blobs().write_picks()
    assert "Boxes: 16 of 48 pixels" in centre(**PICKS, extract=48).log
    assert "Boxes:" not in centre(**PICKS, extract=48, remove_edge=400).log
    assert (len(stacks()), Path("Job/unused_stacks.txt").exists()) == (3, False)

    job = centre(**PICKS, extract=40, float16="yes")
    unused = set(map(Path, Path("Job/unused_stacks.txt").read_text().split()))
    assert (len(unused), unused > set(earlier), "lists 3 stacks" in job.log) == (3, True, True)
    assert earlier.items() < stacks().items()
    assert all((read_box(name) == box).all() for name, box in pixels.items())
    assert {mrcfile.read(path).dtype.name for path in stacks().keys() - unused} == {"float16"}


@pytest.mark.parametrize("seed", range(3))
def test_after_a_kill_and_a_continuation_each_row_names_the_pixels_that_it_named(seed):
    project = Project(seed=seed).add_blobs().add_blobs().write_picks()
    centre(**PICKS, extract=48)
    published = boxes()
    for _ in range(40):
        project.add_blobs()
    project.write_picks()
    process = start(**PICKS, extract=48, diameter=170, j=1 + seed % 2)
    wait_for(process, "Centring")
    time.sleep(project.rng.uniform(0.02, 0.15))
    process.kill()
    finish(process)
    published |= boxes()
    centre(**PICKS, extract=48, diameter=170)
    centre(**PICKS, extract=48, diameter=170, o="Clean")
    assert all((read_box(name) == box).all() for name, box in published.items())
    np.testing.assert_array_equal(*(list(boxes(f"{job}/extracted.star").values()) for job in ("Job", "Clean")))
    assert not list(Path("Job").rglob(".*partial"))


def test_a_full_disk_is_found_before_anything_is_centred(monkeypatch):
    Project().add_blobs().write_picks()
    monkeypatch.setattr(shutil, "disk_usage", lambda _, real=shutil.disk_usage: real(".")._replace(free=10**6))
    job = attempt(**PICKS, extract=128)
    job.was_refused("need 1.0 MB", "--rescale")
    assert "Centring" not in job.log
    centre(**PICKS, extract=128, rescale=64)


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda: edit_mrc("Extract/m0.mrcs", lambda x: x[:, ::-1]), "mirrored"),
        (lambda: edit_mrc("Extract/m0.mrcs", lambda x: x - 0.9 * np.roll(x, 1, 0)), "polished, subtracted"),
        (lambda: os.remove("Micrographs/m00.mrc"), "not all of the micrographs"),
    ],
)
def test_it_is_refused_where_new_boxes_would_lose_something(change, phrase):
    Project().add_blobs(noise=0.3).extract().write()
    change()
    attempt("--extract", in_mics="micrographs.star").was_refused("--extract cannot be used", phrase)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [({"extract": 65}, "even number"), ({"rescale": 64}, "Add --extract"), ({"float16": "yes"}, "Add --extract")],
)
def test_a_wrong_size_is_refused(options, phrase):
    attempt(**options).was_refused(phrase)


def test_refined_far_and_damaged_picks_and_odd_names():
    project = Project().add_blobs(name='"Micrographs/a b@c%d.mrc"').add_blobs()
    project.set(rlnAngleRot=[30.0] + [0.0] * 31, rlnOriginXAngst=13.0, rlnOriginYAngst=0.0)
    project.particles[1]["rlnCoordinateX"], first_x = 900, project.particles[0]["rlnCoordinateX"]
    project.write()
    edit_mrc("Micrographs/m01.mrc", lambda x: np.where(np.random.default_rng(0).random(x.shape) < 1e-3, np.nan, x))
    job = centre(extract=20)
    rows = read_particles("Job/extracted.star")
    assert (len(rows), "lacks 1 pick" in job.warnings, "boxes span 120 Å" in job.warnings) == (31, True, True)
    assert (rows.rlnAngleRot[0], rows.rlnCoordinateX[0], rows.rlnOriginXAngst[0]) == (30, first_x - 2, 1)
    assert np.isfinite(list(boxes().values())).all()
    assert len(stacks()) == 2
