"""Other pickers' files, as they and as spreadsheets write them; and an account of every pick that is left out."""

import os
from pathlib import Path

import numpy as np
import pytest
import starfile
from support.jobs import PICKS, attempt, centre
from support.pick_files import FORMATS, import_picks
from support.projects import Project, table_text

from relion_racer.errors import RacerError
from relion_racer.relion.pickers.formats import PickReader

XY, SCORE = ["rlnCoordinateX", "rlnCoordinateY"], "rlnAutopickFigureOfMerit"
SAVED_AS = {
    "as written": str.encode,
    "by Notepad": lambda text: text.replace("\n", "\r\n").rstrip().encode("utf-8-sig"),
    "as Unicode text": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}


def read(name, text, **options):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    table = (reader := PickReader(**options)).picks(name)
    return np.transpose(list(table.read([*XY, SCORE])[0].values())).tolist(), reader.warnings


@pytest.fixture
def project():
    return Project().add_blobs().add_blobs().write_picks()


def assert_centred(project):
    files = starfile.read("Job/autopick.star").rlnMicrographCoordinates
    found = np.vstack([starfile.read(file)[XY] for file in files])
    picks = [[row[label] for label in XY] for row in project.particles]
    assert project.errors((found - picks) * 6).max() < 5  # whole pixels of 6 Å


@pytest.mark.parametrize("save", SAVED_AS)
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_centres_and_the_score(name, save):
    suffix, heading, line, has_score = FORMATS[name]
    text = heading + "".join(line(x, y) + "\n" for x, y in [(120, 45), (33, 1500)])
    assert read("m00" + suffix, SAVED_AS[save](text)) == (
        [[120, 45] + [0.75] * has_score, [33, 1500] + [0.75] * has_score],
        [],
    )


@pytest.mark.parametrize("save", SAVED_AS)
def test_eman2s_boxes(save):
    text = '{\n"boxes": [\n[120.0,45.0,"manual"],\n[33,1500,"auto_gauss",2]\n],\n"quality": 5\n}\n'
    assert read("m00_info.json", SAVED_AS[save](text)) == ([[120, 45], [33, 1500]], [])
    assert read("m01_info.json", SAVED_AS[save]('{"quality": 5}')) == ([], [])


@pytest.mark.parametrize(
    ("name", "text", "phrase"),
    [
        ("m.box", "345 678 200 200\n1.012 345 200 200\n", "line 2, has 1.012"),
        ("m.box", "1.012\t2.345\t200\t200\n", "line 1, has 1.012"),
        ("m.txt", "x y\n12 1.500\n", "line 2, has 1.500"),
        ("m.box", "1 012 345 200 200\n2 130 678 200 200\n", "line 1, seems to have a space"),
        ("m.box", "1\u202f012\t2\u202f345\t200\t200\n", "line 1, seems to have a space"),
        ("m.box", "100 345 200 200\n345 1\xa0012 200 200\n", "line 2, seems to have a space"),
        ("m.csv", "id,x,y\n1,10,20\n2,30,45\nTotal,40,65\n", "line 4, is a row of totals"),
        ("m.csv", "x,y,note\n10,20,\n30,46,\n20,33,Average\n", "line 4, is a row of totals"),
        ("m.box", "10 20 8 8\n30 45 8 8\n7 9 8 8\n47 74 24 24\n", "line 4, is a row of totals"),
    ],
)
def test_what_a_spreadsheet_adds_is_never_taken_for_a_pick(name, text, phrase):
    with pytest.raises(RacerError, match=phrase):
        read(name, text)


def test_fractions_and_small_coordinates_raise_no_such_alarm():
    assert read("m.box", "1.012 345.500 20 20\n12 345 20 20\n")[0] == [[11.012, 355.5], [22, 355]]
    assert read("m.box", "12 345 200 200 -3\n9 100 100 100 -3\n")[0] == [[112, 445], [59, 150]]
    assert read("m.txt", "1.012 2.345\n", is_scaled=True)[0] == [[1.012, 2.345]]


def test_xmipps_manual_and_automatic_picks_are_joined_without_the_disabled():
    text = "data_particles\nloop_\n_ycoor\n_xcoor\n2 1\n"
    text += "data_particles_auto\nloop_\n_xcoor\n_ycoor\n_enabled\n3 4 -1\n5 6 1\n"
    assert read("m00.pos", text)[0] == [[1, 2], [5, 6]]


@pytest.mark.parametrize("name", ["cbox", "topaz for one", "German spreadsheet"])
def test_a_whole_job(project, name):
    assert not centre(**import_picks(project, *FORMATS[name][:3])).warnings
    assert_centred(project)
    assert set(starfile.read("Job/Micrographs/m00_racer.star")[SCORE]) == {0.75}


@pytest.mark.parametrize("spell", [lambda name: Path(name).stem, str, lambda name: rf"C:\data\{Path(name).name}"])
def test_one_table_for_all_micrographs_from_binned_images(project, spell):
    rows = [(spell(row["rlnMicrographName"]), row[XY[0]] / 4, row[XY[1]] / 4, 1.5) for row in project.particles]
    lines = [["image_name", "x_coord", "y_coord", "score"], *rows, ("elsewhere", 1, 2, 3)]
    Path("topaz.txt").write_text("".join("\t".join(map(str, line)) + "\n" for line in lines))
    job = centre(**PICKS | {"in_coords": "topaz.txt"}, coord_scale=4)
    assert "Left out 1 pick of 1 micrograph" in job.log
    assert_centred(project)


@pytest.mark.parametrize(
    ("name", "text", "phrase"),
    [
        ("a.txt", "1 2\n#N/A 5\n", "line 2.*#N/A"),
        ("a.txt", "#N/A #N/A\n1 2\n", "line 1.*#N/A"),
        ("a.spi", "1 3 10 20 5\n2 3 30 40 9\n", "SPIDER.*which columns"),
        ("a.dat", "1 2 10 20\n2 2 30\n3 2 50 60\n", "line 2.*SPIDER"),
        ("a.json", '{"boxes": [[1, "2"]]}', "EMAN2"),
        ("a.json", '{"boxes": [[1, 2]', "damaged JSON"),
        ("a.json", '{"boxes_3d": [[1, 2, 3]]}', "tomography"),
        ("a.pos", "data_particles\nloop_\n_xcoor\n1\n", "ycoor"),
        ("a.txt", "NA NA\n1 2\n", "line 1.*NA"),
        ("a.csv", "x,y\n1,2\n#VALUE!,#VALUE!\n", "line 3"),
        ("a.csv", "x,y\n1,2\n,7\n", "line 3"),
        ("a.csv", "x,y\n1,5,2,5\n", "does not say which columns"),
        ("a.csv", "x,x,y\n1,2,3\n", "does not say which columns"),
        ("a.csv", "x (nm),y (nm)\n1,2\n", "--coord_scale"),
        ("a.csv", "x,y,z\n1,2,3\n", "tomography"),
        ("a.csv", "x,y,score\n1,2,good\n", "line 2"),
        ("a.txt", "1,5 2,5\n", "decimal point"),
        ("a.star", "data_\nloop_\n_rlnCoordinateX\n_rlnCoordinateY\n1 2\n#N/A 3\n", "line 6.*spreadsheet"),
        ("a.box", "1 2 64 64 -1\n90 2 64 64 -2\n", "filaments"),
        ("a.box", "#micrograph: a.mrc\n#segment length: 64\n#helix: (1, 2),(3, 4),64\n1 2\n", "filaments"),
        ("a.star", table_text("", [dict.fromkeys([*XY, "rlnAnglePsiPrior", "rlnAngleTiltPrior"], 90)]), "helical"),
        ("a.csv", "x;y\n101;202,5\n1.303;404\n", "line 3, has 1.303 .* thousands"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(name, text, phrase):
    with pytest.raises(RacerError, match=phrase):
        read(name, text)


def test_a_skipped_row_is_said():
    picks, warnings = read("a.txt", "1 2\n# 5 6\n")
    assert picks == [[1, 2]]
    assert "line 2: picks behind a #" in warnings[0]


def test_fractions_are_refused_until_they_are_scaled():
    project = Project().add_blobs((220, 220)).write_picks()
    options = import_picks(project, ".txt", "", lambda x, y: f"{x / 220:.10f} {y / 220:.10f}")
    attempt(**options).was_refused("fractions", "--coord_scale")
    centre(**options, coord_scale=220)
    assert_centred(project)


@pytest.mark.parametrize(
    ("record", "text"),
    [
        (
            "default_pipeline.star",
            "Pick/coords_suffix_pick.star MicrographsCoords.star.relion.manualpick.helixstartend",
        ),
        ("Pick/job.star", "data_options\nloop_\n_rlnJobOptionVariable\n_rlnJobOptionValue\ndo_startend Yes"),
    ],
)
def test_relions_start_and_end_picks_are_refused(project, record, text):
    Path(record).write_text(text)
    attempt(**PICKS).was_refused("filaments", record)


def test_missing_pick_files_are_named(project):
    centre(o="First", **PICKS)
    os.remove("First/Micrographs/m01_racer.star")
    job = centre(o="Second", skip_bad="yes", **PICKS | {"in_coords": "First/autopick.star"})
    assert "First/Micrographs/m01_racer.star" in job.warnings
    os.remove("Pick/Micrographs/m01_pick.star")
    job = centre(**PICKS)
    assert "1 micrograph had no pick file. Sought: Pick/Micrographs/m01_pick.star" in job.log
    assert not job.warnings


@pytest.mark.parametrize("index", [PICKS["in_coords"], "First/autopick.star"])
def test_the_picks_of_unlisted_micrographs_are_counted(project, index):
    centre(o="First", **PICKS)
    del project.micrographs[0]
    project.write_micrographs()
    job = centre(**PICKS | {"in_coords": index})
    assert "Left out 16 picks of 1 micrograph that micrographs.star does not list" in job.log
    assert not job.warnings
