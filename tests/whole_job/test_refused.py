"""Inputs that are refused, each with one line that names the cause and the remedy."""

import os
import resource
import struct
from pathlib import Path

import numpy as np
import pytest
from support.jobs import PICKS, as_command, attempt, centre, finish, markers, start
from support.projects import Project, edit_mrc, table_text, write_mrc

FIRST = "Micrographs/m00.mrc"


@pytest.fixture
def project():
    return Project().add_blobs().write()


def refused_before_computing(*phrases, **options):
    job = attempt(**options)
    job.was_refused(*phrases)
    assert "Device" not in job.log


@pytest.mark.parametrize(
    ("label", "value", "kind"),
    [
        ("rlnTomoName", "a", "tomography"),
        ("rlnCoordinateZ", 1, "tomography"),
        ("rlnImageDimensionality", 3, "tomography"),
        ("rlnTomoSubTomosAre2DStacks", 1, "tomography"),
        ("rlnHelicalTubeID", 1, "helical"),
        ("rlnHelicalTrackLength", 1, "helical"),
    ],
)
def test_tomography_and_helices(project, label, value, kind):
    project.set(**{label: value}).write()
    refused_before_computing("particles.star", kind, label, "not supported")


@pytest.mark.parametrize(
    ("damage", "phrase"),
    [
        (os.remove, "No such file"),
        (lambda path: os.truncate(path, 0), "empty"),
        (lambda path: os.truncate(path, 500), "too short"),
        (lambda path: os.truncate(path, 5000), "truncated"),
        (lambda path: edit_mrc(path, lambda pixels: np.stack([pixels] * 3)), "movie"),
        (lambda path: edit_mrc(path, lambda pixels: pixels.astype(np.complex64)), "mode"),
        (lambda path: os.remove(path) or os.mkfifo(path), "not a file"),
    ],
)
def test_unreadable_micrographs(project, damage, phrase):
    damage(FIRST)
    refused_before_computing(FIRST, phrase, "--skip_bad")


@pytest.mark.parametrize("number", [0, 17])
def test_an_image_number_outside_the_stack(project, number):
    project.extract().particles[2]["rlnImageName"] = f"{number}@Extract/m0.mrcs"
    project.write()
    refused_before_computing("Extract/m0.mrcs", f"particle 3 names image {number}", "--skip_bad")


@pytest.mark.parametrize(
    ("label", "value", "phrases"),
    [
        ("rlnOpticsGroup", "", ["3 fields for 4 labels", "rlnOpticsGroup"]),
        ("rlnOpticsGroup", "1 2", ["5 fields for 4 labels", "rlnOpticsGroup"]),
        ("rlnOpticsGroup", "2", ["rlnOpticsGroup", "does not define"]),
        ("rlnCoordinateX", "nan", ["rlnCoordinateX is 'nan'"]),
        ("rlnCoordinateX", "-inf", ["rlnCoordinateX is '-inf'"]),
        ("rlnCoordinateX", "1_0", ["rlnCoordinateX is '1_0'"]),
        ("rlnCoordinateY", "abc", ["rlnCoordinateY is 'abc'"]),
        ("rlnCoordinateY", "12,5", ["rlnCoordinateY is '12,5'", "decimal point"]),
        ("rlnMicrographName", '"open.mrc', ["quote"]),
    ],
)
def test_a_bad_row(project, label, value, phrases):
    project.particles[-1][label] = value
    project.write()
    refused_before_computing(f"particles.star, line {len(project.text().rstrip().splitlines())}", *phrases)


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("_rlnCoordinateY", "_rlnCoordinateX", "rlnCoordinateX a second time"),
        ("_rlnCoordinateY", "_other", "lacks the column rlnCoordinateY"),
        (" 6.0 300", " 0 300", "rlnMicrographPixelSize is '0'"),
        ("2.7 0.1", "2.7 10", "rlnAmplitudeContrast is '10'"),
        ("2.7 0.1", "2.7 0.1\nb 1 5.0 300 2.7 0.1", "defined twice"),
        ("data_optics", "data_particles", "a second block"),
    ],
)
def test_a_bad_table(project, old, new, phrase):
    Path("particles.star").write_text(project.text().replace(old, new))
    refused_before_computing("particles.star", phrase)


def test_other_kinds_of_file(project):
    project.write_picks()
    Path("model.star").write_text(table_text("model_classes", [{"rlnReferenceImage": "1@a.mrcs"}]))
    Path("empty.star").touch()
    with open("particles.cs", "wb") as file:
        np.save(file, np.zeros(3))
    for name, phrase in {
        "micrographs.star": "--in_mics",
        "model.star": "expects a particles file",
        "empty.star": "is empty",
        "particles.cs": "cryoSPARC",
        "Micrographs": "a directory",
        FIRST: "not a text file",
        "absent.star": "No such file",
        "Pick/Micrographs/m00_pick.star": "--in_coords",
        "Pick/coords_suffix_pick.star": "--in_coords",
    }.items():
        refused_before_computing(name, phrase, in_parts=name)
    refused_before_computing("not a list of micrographs", in_mics="particles.star")
    project.extract().write()
    refused_before_computing("--in_parts", **PICKS | {"in_coords": "particles.star"})


def test_no_pixel_size(project):
    del project.optics[0]["rlnMicrographPixelSize"]
    project.write()
    refused_before_computing("--angpix", "--in_mics")


@pytest.mark.parametrize("diameter", ["0", "-5", "abc", "nan", "18,0", "18", "2000"])
def test_a_bad_diameter(project, diameter):
    refused_before_computing("--diameter", diameter, "in Å", diameter=diameter)


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["Job/particles.star", "./Job/../Job/particles.star", "link.star"])
@pytest.mark.parametrize("more", [[], ["--mistyped"]])
def test_a_finished_job_is_never_its_own_output(project, name, more):
    centre()
    os.symlink("Job/particles.star", "link.star")
    before = snapshot()
    job = attempt(*more, in_parts=name)
    assert (job.code, snapshot()) == (1, before)
    assert f"holds the input {name}" in job.errors


def test_the_project_as_the_job_directory_gains_only_a_marker(project):
    before = snapshot()
    assert attempt(o=".").code == 1
    assert snapshot() == before | {Path("RELION_JOB_EXIT_FAILURE"): b""}


def test_a_stack_that_an_output_would_replace_is_kept(project):
    project.extract(name="Job/classes.mrcs").write()
    attempt().was_refused("Job holds classes.mrcs")
    assert Path("Job/classes.mrcs").exists()


@pytest.mark.parametrize("directory", ["particles.star/Job", "/proc/self/Job"])
def test_an_unwritable_directory(project, directory):
    job = attempt(o=directory)
    assert job.code == 1
    assert f"{directory} cannot be written" in job.errors


def huge_header(nx, ny, nz):
    with open(FIRST, "r+b") as file:
        file.write(struct.pack("<3i", nx, ny, nz))


@pytest.mark.parametrize(
    ("prepare", "phrase"),
    [
        (lambda: huge_header(30000, 30000, 1), "header claims 3,600,001,024 bytes"),
        (lambda: huge_header(40000, 40000, 1) or os.truncate(FIRST, 7 * 10**9), "limit of 32,768"),
        (
            lambda: Path("particles.star").write_bytes(b"data_\nloop_\n_a\n" + b"x" * 5 * 10**6),
            "line 4, is longer than the limit of 1 MB",
        ),
        (lambda: os.truncate("particles.star", 9 * 2**30), "limit of 8 GB"),
    ],
)
def test_files_past_the_limits_are_refused_at_once_in_little_memory(project, prepare, phrase):
    prepare()
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9)))
    finish(process, timeout_s=5).was_refused(phrase)


def test_a_failed_import_leaves_a_marker(project):
    Path("broken").mkdir()
    Path("broken/numpy.py").write_text("raise ImportError('built for another Python')")
    as_command(env={"PYTHONPATH": "broken"}).was_refused("built for another Python", "Reinstall")


def test_a_failure_keeps_the_last_runs_outputs(project):
    centre()
    earlier = {path: path.read_bytes() for path in Path("Job").rglob("*.star")}
    write_mrc(FIRST, np.zeros((3, 200, 220), np.float32))
    attempt().was_refused("movie")
    assert markers() == ["FAILURE"]
    assert {path: path.read_bytes() for path in Path("Job").rglob("*.star")} == earlier
