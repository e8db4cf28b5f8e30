"""Awkward tables give the result of the clean one, and come out with their other fields unchanged."""

import os
import re
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.jobs import centre, shell
from support.projects import Project, table_text, write_mrc

pytestmark = pytest.mark.usefixtures("known_size")


@pytest.fixture
def project():
    return Project().add_blobs().add_blobs().write()


def rows_of(path, block=b"particles"):
    text = Path(path).read_bytes().split(b"data_" + block)[1]
    return [line for line in text.splitlines() if line and not re.fullmatch(rb"loop_|_\w+ #\d+", line)]


SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: re.sub(r"(?<!#) (?!30001)", "\t", text).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: text.replace("\n", "\n \n").encode(),
    "comment lines": lambda text: re.sub(r"(#1|mrc 1)\n", r"\1\n# see data_particles\n", text).encode(),
    "closing comments": lambda text: text.replace("mrc 1\n", "mrc 1 # it's fine\n").encode(),
    "no label numbers": lambda text: re.sub(r" #\d+", "", text).encode(),
    "numbers stuck to labels": lambda text: text.replace(" #", "#").encode(),
    "no blank line between blocks": lambda text: re.sub(r"\n+", "\n", text).encode(),
    "block named data_": lambda text: text.replace("data_particles", "data_").encode(),
    "block named data_images": lambda text: text.replace("data_particles", "data_images").encode(),
    "block named data_root": lambda text: text.replace("data_particles", "data_root").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_gives_the_clean_output_byte_for_byte(project, spelling):
    centre(o="Clean")
    Path("particles.star").write_bytes(SPELLINGS[spelling](project.text()))
    assert project.errors(centre().centres).max() < 1
    assert Path("Job/particles.star").read_bytes() == Path("Clean/particles.star").read_bytes()


def test_no_version_line_and_particles_before_optics(project):
    text = table_text("particles", project.particles) + table_text("optics", project.optics)
    Path("particles.star").write_text(text.replace("# version 30001", ""))
    assert project.errors(centre().centres).max() < 1
    assert re.findall("data_.*", Path("Job/particles.star").read_text()) == ["data_particles", "data_optics"]


def test_optics_as_labels_and_values(project):
    optics = "data_optics\n" + "".join(f"_{label} {value}\n" for label, value in project.optics[0].items())
    Path("particles.star").write_text(optics + table_text("particles", project.particles))
    assert project.errors(centre().centres).max() < 1


@pytest.mark.parametrize(
    "name", [b"caf\xe9.mrc", b'"two words.mrc"', b"it's#1.mrc", b"data_set/a.mrc", b"_a.mrc", "é.mrc".encode()]
)
def test_awkward_paths_in_the_first_column(name):
    project = Project().add_blobs(name=os.fsdecode(name))
    labels = ["rlnMicrographName", "rlnCoordinateX", "rlnCoordinateY", "rlnOpticsGroup"]
    text = table_text("optics", project.optics) + table_text("particles", project.particles, labels)
    Path("particles.star").write_bytes(os.fsencode(text))
    centre()
    rows, scores = rows_of("Job/particles.star"), rows_of("Job/scores.star", b"scores")
    assert project.errors(np.array([row.split()[:2] for row in scores], float)).max() < 1
    assert [row[: len(name)] for row in rows] == [name] * len(project.particles)
    assert all(name in row for row in scores)


AWKWARD = {"rlnGroupName": "001", "rlnCtfFigureOfMerit": "1.2e-08", "uid": "18446744073709551615", "note": '"a b"'}


def test_unknown_blocks_and_values_pass_through_and_both_readers_take_them(project, relion):
    before, after = "data_general\n\n_rlnTomoSubTomosAre2DStacks 0\n", table_text("mine", [{"a": "'x y'", "b": "007"}])
    text = before + project.extract().set(**AWKWARD).text() + after
    Path("particles.star").write_bytes(text.replace("\n", "\r\n\r\n").encode("utf-16"))
    job = centre()
    written = Path("Job/particles.star").read_text()
    assert before in written
    assert after in written
    assert written.count(" ".join(AWKWARD.values())) == len(project.particles) == len(job.table())
    shell("relion_star_handler --i Job/particles.star --o Job/again.star --select rlnCoordinateX --minval -1")
    again = job.table("again.star")[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy()
    np.testing.assert_allclose(-again, job.centres, atol=1e-4)


bare = st.from_regex(r"[A-Za-z0-9.+/@\[_-][!-~]{0,8}", fullmatch=True)
quoted = st.from_regex(r"""\"[a-z' #]{0,8}\"|'[a-z #]{0,8}'""", fullmatch=True)


@given(st.data())
def test_every_other_field_is_unchanged(project, data):
    count = len(project.particles)
    values = data.draw(st.lists(bare | quoted, min_size=5, max_size=5))
    project.set(first=np.resize(values, count), second=np.resize(values[:3], count)).write()
    centre()
    assert [row.rsplit(b" ", 2)[0] for row in rows_of("Job/particles.star")] == rows_of("particles.star")


@given(st.integers(0, 999), st.floats(0.5, 500))
def test_kept_plus_rejected_is_the_input(project, seed, distance):
    rows = np.random.default_rng(seed).integers(0, len(project.particles), 30)
    Project(project.optics, [], [dict(project.particles[row]) for row in rows]).set(id=np.arange(30)).write()
    centre(remove_duplicates=distance)
    kept, rejected = [row.rsplit(b" ", 2)[0] for row in rows_of("Job/particles.star")], rows_of("Job/rejected.star")
    assert sorted(kept + rejected) == sorted(rows_of("particles.star"))
    assert kept == [row for row in rows_of("particles.star") if row not in rejected]


@pytest.mark.parametrize("source", ["micrographs", "stack"])
@pytest.mark.parametrize("method", ["scm", "auto"])
@pytest.mark.parametrize("seed", [0, 1])
def test_shuffling_the_rows_only_shuffles_the_result(source, method, seed):
    project = Project(seed=seed).add_molecules(2, (480, 480)).extract(72).write()
    options = {"method": method, "source": source, "in_mics": "micrographs.star"}
    straight = centre(o="Straight", **options).scores
    order = project.rng.permutation(len(project.particles))
    project.take(order).write()
    assert straight.racerShiftXAngst.std() > 5
    assert centre(**options).scores.equals(straight.iloc[order].reset_index(drop=True))


def test_optics_groups_with_their_own_pixel_size_box_and_voltage():
    project = Project().add_blobs(group=7, angpix=6.0).add_blobs((300, 300), group=3, angpix=3.7)
    project.optics[1]["rlnVoltage"] = 200
    project.write()
    assert project.errors(centre().centres).max() < 1
    project.extract({7: 56, 3: 90}).write()
    assert project.errors(centre().centres).max() < 1.5


def test_an_old_file_stays_old_with_origins_in_stack_pixels(project):
    project.extract(56).set(rlnDetectorPixelSize=12, rlnMagnification=20000, rlnOriginX=1, rlnOriginY=-2)
    Path("particles.star").write_text(table_text("images", project.particles))
    job = centre()
    table = job.table(block="images")
    assert project.errors(-6 * table[["rlnOriginX", "rlnOriginY"]].to_numpy()).max() < 1.5
    assert project.errors(job.shifts - [6, -12]).max() < 1.5
    assert "rlnOriginXAngst" not in table
    assert "version" not in Path("Job/particles.star").read_text()


@pytest.mark.parametrize("origin", [0, 2])
def test_an_old_file_without_a_pixel_size_still_counts_in_stack_pixels(project, origin):
    project.extract(56).set(rlnOriginX=origin, rlnOriginY=0)
    write_mrc("Extract/m0.mrcs", mrcfile.read("Extract/m0.mrcs"), 6.5)
    Path("particles.star").write_text(table_text("images", project.particles))
    table = centre(angpix=6).table(block="images")
    assert project.errors(-6 * table[["rlnOriginX", "rlnOriginY"]].to_numpy()).max() < 1.5


def test_old_origins_beside_an_optics_table_are_ignored_as_relion_does_and_then_kept_in_step(project):
    project.set(rlnOriginX=500, rlnOriginY=500).write()
    job = centre()
    assert project.errors(job.centres).max() < 1
    np.testing.assert_allclose(job.table()[["rlnOriginX", "rlnOriginY"]], -job.centres / 6, atol=1e-5)


def test_the_search_starts_from_the_origins_and_a_second_run_barely_moves(project):
    for row in project.particles:
        row["rlnCoordinateX"] -= 20.0  # 120 Å: beyond the search, but for the origin
    project.set(rlnOriginXAngst=-120, rlnOriginYAngst=0).write()
    assert project.errors(centre().centres - [120, 0]).max() < 1
    assert np.abs(centre(o="Again", in_parts="Job/particles.star").shifts).max() < 0.1


def test_the_fraction_of_a_coordinate_plays_no_part(project):
    clean = centre(o="Clean").centres
    for row in project.particles:
        row["rlnCoordinateX"] += 0.9
    project.write()
    np.testing.assert_array_equal(centre().centres, clean)
