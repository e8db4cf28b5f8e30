"""Nobody may be reading the warnings. So each job here has right outputs, leaves the rows as they were, or fails."""

import json
import re
import shutil
import tracemalloc
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from scipy import ndimage
from support.jobs import PICKS, attempt, centre
from support.pick_files import import_picks
from support.projects import Project, edit_mrc, table_text
from support.relion import extract

ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]


def blobs(count=3, **options):
    project = Project()
    for _ in range(count):
        project.add_blobs(**{"noise": 0.15} | options)
    return project


def scattered(count=3, shape=(480, 480)):
    return Project().add_molecules(count, shape, 5.0, crowding=0.2, noise=0.4, pick_error=0.05)


def moved(project, change):
    for row in project.particles:
        row["rlnCoordinateX"], row["rlnCoordinateY"] = change(row["rlnCoordinateX"], row["rlnCoordinateY"])
    return project


def test_two_picks_of_one_particle_leave_one_row_unless_all_are_asked_for():
    project = blobs()
    project.particles += [row | {"rlnCoordinateX": row["rlnCoordinateX"] + 3} for row in project.particles[:5]]
    project.write()
    job = centre()
    assert (len(job.table()), len(job.table("rejected.star")), job.warnings) == (48, 5, "")
    assert "5 duplicate. Kept 48." in job.log
    assert len(centre(remove_duplicates="no").table()) == 53
    assert not Path("Job/rejected.star").exists()


def test_where_places_are_unknown_the_default_drops_nothing_and_raises_no_alarm():
    blobs().extract().set(rlnMicrographName="None", rlnCoordinateX=-999, rlnCoordinateY=-999).write()
    job = centre(angpix=6)
    assert (len(job.table()), job.warnings) == (48, "")


def test_rows_with_3d_angles_keep_their_origins_and_the_others_are_centred():
    project, is_refined = blobs(), np.arange(48) < 16
    project.set(
        rlnAngleRot=20.0 * is_refined, rlnAngleTilt=0.0, rlnOriginXAngst=7.5 * is_refined, rlnOriginYAngst=0.0
    ).write()
    job = centre()
    np.testing.assert_array_equal(job.centres[is_refined], np.tile([-7.5, 0], (16, 1)))
    assert project.errors(job.centres)[~is_refined].mean() < 3
    assert "16 particles unmoved" in job.warnings
    assert project.errors(centre(move_refined="yes").centres).mean() < 3


def test_a_filter_keeps_the_bodies_tables_in_step():
    project = blobs().set(rlnNormCorrection=np.arange(48))
    bodies = [{"rlnOriginXAngst": 0, "rlnNormCorrection": n} for n in range(48)]
    Path("particles.star").write_text(project.text() + table_text("images_body_1", bodies))
    job = centre(remove_edge=300)
    for name in ("particles.star", "rejected.star"):
        assert 0 < len(job.table(name)) < 48
        assert list(job.table(name, "images_body_1").rlnNormCorrection) == list(job.table(name).rlnNormCorrection)


@pytest.mark.parametrize("source", ["micrographs", "stack"])
@pytest.mark.parametrize("value", [-8.0, 0.9])
def test_defective_lines_are_taken_out(source, value):
    blobs().extract().write()
    clean, project = centre(o="Clean", source=source, in_mics="micrographs.star"), blobs()
    for row in project.micrographs:
        edit_mrc(
            row["rlnMicrographName"], lambda x: x + np.float32(value) * (np.indices(x.shape) % 97 == 28).any(axis=0)
        )
    project.extract().write()
    assert (
        np.abs(centre(source=source, in_mics="micrographs.star").shifts - clean.shifts).mean() < 0.6
    )  # a tenth of a pixel


def test_particles_beside_opaque_foil_are_centred_and_picks_on_it_are_junk():
    project = Project().add_molecules(3, noise=0.6).write()
    on_foil = ndimage.gaussian_filter1d(np.float32(np.arange(660) < 200), 2)
    for row in project.micrographs:
        edit_mrc(row["rlnMicrographName"], lambda x: x * (1 - 0.8 * on_foil) - 25 * x.std() * on_foil)
    job, x = centre(method="auto"), np.array([row["rlnCoordinateX"] for row in project.particles])
    is_junk, beside = job.scores.racerFlags.str.contains("junk"), (x > 215) & (x < 260)
    assert (is_junk[x < 180].all(), is_junk[beside].sum(), job.shifts[x < 180].any()) == (True, 0, False)
    assert project.errors(job.shifts)[beside].mean() < 6


@pytest.mark.parametrize("flaw", ["a filler", "half NaN", "half padding"])
def test_flawed_boxes_do_not_become_the_model(flaw):
    project, is_flawed = Project().add_molecules(3, noise=0.6).extract(72).write(), np.arange(100) % 4 == 0
    filler = np.random.default_rng(0).normal(0, 0.15, (72, 72))
    other = {"a filler": lambda x: filler + 0 * x, "half NaN": lambda x: np.where(np.arange(72) < 30, np.nan, x)}
    other["half padding"] = lambda x: np.where(np.arange(72)[:, None] < 30, 0, x)
    for path in Path("Extract").iterdir():
        edit_mrc(path, lambda x: np.where(is_flawed[:, None, None], other[flaw](x), x).astype(np.float32))
    job, is_flawed = centre(method="auto", source="stack"), np.tile(is_flawed, 3)
    errors, before = project.errors(job.shifts), project.errors(0)
    assert errors[~is_flawed].mean() < 0.25 * before.mean()
    assert errors[is_flawed].mean() <= before[is_flawed].mean()
    assert ("75 picks unmoved" in job.warnings) == (flaw == "a filler")


def test_a_defocus_of_the_wrong_sign_changes_no_shift_and_is_named():
    project = scattered().write()
    right = centre(o="Right")
    for row in project.particles:
        if "m01" in row["rlnMicrographName"]:
            row["rlnDefocusU"], row["rlnDefocusV"] = -row["rlnDefocusU"], -row["rlnDefocusV"]
    project.write()
    np.testing.assert_array_equal((job := centre()).shifts, right.shifts)
    assert "negative for Micrographs/m01.mrc" in job.warnings


def test_a_mirrored_stack_after_sound_ones_gets_origins_that_fit_its_boxes():
    project = blobs().extract().write()
    edit_mrc("Extract/m2.mrcs", lambda boxes: np.roll(boxes[:, ::-1], 1, 1))
    project.shifts[32:, 1] *= -1
    job = centre(in_mics="micrographs.star")
    assert project.errors(job.centres).mean() < 3
    assert "do not extract the particles again" in job.log


def test_a_contrast_that_the_data_contradict_moves_nothing():
    blobs().write()
    job = centre(contrast="white")
    assert (job.shifts.any(), "do not look white" in job.warnings) == (False, True)


def test_a_short_limit_cuts_the_right_shifts_and_states_what_is_left():
    project = Project().add_molecules(2, noise=0.6).write()
    job = centre(method="auto", max_shift=5)
    assert np.hypot(*job.shifts.T).max() == pytest.approx(5, abs=1e-3)
    assert job.scores.racerUncertaintyAngst.mean() == pytest.approx(project.errors(job.shifts).mean(), rel=0.2)
    assert "good already" not in job.log


@pytest.mark.parametrize("heading", ["id u v\n", ""])
def test_guessed_columns_at_which_nothing_shows_fail(heading):
    numbers = iter(range(1, 999))
    options = import_picks(scattered().write_micrographs(), ".txt", heading, lambda x, y: f"{next(numbers)} {x} {y}")
    attempt(**options).was_refused("columns 1 and 2 were taken", "no particles", "Name the columns")


def test_namesakes_of_another_grid_fail():
    project = scattered().write()
    Path("Other").mkdir()
    for number, row in enumerate(project.micrographs):
        Path(f"Micrographs/m0{(number + 1) % 3}.mrc").rename(f"Other/m0{number}.mrc")
        row["rlnMicrographName"] = f"Other/m0{number}.mrc"
    project.write_micrographs()
    attempt(in_mics="micrographs.star").was_refused("by name alone", "Micrographs/m00.mrc to Other/m00.mrc")


def test_picks_that_match_no_micrograph_fail_with_a_name_from_each_side():
    project = blobs().write_picks()
    for row in project.micrographs:
        row["rlnMicrographName"] = row["rlnMicrographName"].replace(".mrc", "_DW.mrc")
    project.write_micrographs()
    attempt(**PICKS).was_refused("m00_pick.star", "m00_DW.mrc")


@pytest.mark.parametrize(
    ("heading", "values"),
    [("NUMBER  PEAK  X  Y", "1 0.8 {x} {y}"), ("ID X Y", "7 {x} {y}"), ("Y-COORD  PEAK HT  X-COORD", "{y} 2 {x}")],
)
def test_a_spider_heading_decides_which_values_are_x_and_y(heading, values):
    project = blobs().write_micrographs()
    row = lambda x, y: f"1 {len(values.split())} {values.format(x=x, y=y)}"  # noqa: E731
    assert project.errors(centre(**import_picks(project, ".spi", f" ; /  {heading}\n", row)).shifts).mean() < 3


@pytest.mark.parametrize(("suffix", "key"), [(".json", "particles"), ("_info.json", "boxes_rct")])
def test_json_with_picks_under_another_key_is_refused_by_that_key(suffix, key):
    options = import_picks(blobs(1).write_micrographs(), suffix, "", lambda x, y: "")
    Path(f"Import/Micrographs/m00{suffix}").write_text(json.dumps({key: [[50, 60], [90, 20]]}))
    attempt(**options).was_refused(f"'{key}'")


def test_the_corners_of_boxes_are_named_with_their_vector_and_not_moved():
    project = scattered()
    project.take(
        [n for n, row in enumerate(project.particles) if min(row["rlnCoordinateX"], row["rlnCoordinateY"]) > 30]
    )
    moved(project, lambda x, y: (x - 28, y - 28)).write()
    job = centre()
    vector_px = re.search(r"corners of boxes do. Add about (\d+) pixels to X and (\d+) to Y", job.warnings).groups()
    assert list(map(int, vector_px)) == pytest.approx([28, 28], abs=5)
    assert not job.shifts.any()


def test_exchanged_sides_of_oblong_micrographs_are_named():
    moved(scattered(shape=(400, 560)), lambda x, y: (x * 400 // 560, y * 560 // 400)).write()
    job = centre()
    assert ("width and height were exchanged" in job.warnings, job.shifts.any()) == (True, False)


def test_memory_grows_no_faster_than_a_micrographs_picks():
    peaks, project = [], blobs(1, noise=1.0)
    for count in (1300, 3900):
        jitter = iter(np.random.default_rng(0).integers(-4, 5, 2 * count).tolist())
        project.particles = [dict(project.particles[n % 16]) for n in range(count)]
        moved(project, lambda x, y, jitter=jitter: (x + next(jitter), y + next(jitter))).write()
        tracemalloc.start()
        centre(o=f"Job{count}", method="profile")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0]


def test_the_advised_boxes_go_to_a_place_of_the_jobs_own_that_is_still_free():
    blobs().extract().write()
    shutil.rmtree("Micrographs")
    assert "--o Job/centred " in centre().log
    Path("Job/centred.mrcs").write_text("in use")
    assert "--o Job/centred_2 " in centre().log
    assert Path("Job/centred.mrcs").read_text() == "in use"


def test_the_advice_names_each_relions_file_a_box_the_contrast_and_what_stands_in_the_way():
    project = blobs(contrast=1).write_picks()
    for row in project.micrographs:
        edit_mrc(row["rlnMicrographName"], np.float16)
    job = centre(**PICKS)
    for phrase in ("autopick.star (RELION 4.0, 5.0)", "coords_suffix_racer.star (3.1)", "Invert contrast? No"):
        assert phrase in job.log
    assert ("float16, which RELION 3.1 cannot read" in job.log, "from the originals" in job.log) == (True, True)
    assert job.table("summary.star", "inverted")["rlnGroupNrParticles"] == 0
    project.take(range(3)).write()
    assert re.search(r"box size \(pix\): \d+ \(a guess\)", centre(o="Few", method=None, diameter=None).log)


def test_angpix_is_the_stacks_where_nothing_else_can_be_meant():
    project = blobs().extract()
    Path("particles.star").write_text(table_text("", project.particles, ["rlnImageName"]))
    assert project.errors(centre(angpix=6).shifts).mean() < 3


@pytest.mark.parametrize(
    ("path", "text", "phrase"),
    [
        ("Pick/job.star", "data_j\nloop_\n_rlnJobOptionVariable\n_rlnJobOptionValue\n{}", "filaments"),
        (
            "micrographs.star",
            "data_micrographs\nloop_\n_rlnMicrographName\n_rlnOpticsGroup\na.mrc 1\n",
            "lost data_optics",
        ),
        ("micrographs.star", "data_\nloop_\n_wrpCoordinateX1\n1\n", "Warp or M"),
    ],
)
def test_what_relion_could_not_extract_is_refused_by_name(path, text, phrase):
    blobs(1).write_picks()
    Path(path).write_text(text.format("do_topaz Yes\ndo_topaz_filaments Yes\n"))
    attempt(**PICKS).was_refused(phrase)


def test_scores_can_be_joined_to_the_rows_that_a_filter_left():
    blobs().extract().write()
    job = centre(in_mics="micrographs.star", remove_edge=300)
    joined = job.table().merge(starfile.read("Job/scores.star"), on="rlnImageName")
    np.testing.assert_allclose(joined[ORIGINS], -joined[["racerShiftXAngst", "racerShiftYAngst"]], atol=1e-5)
    assert 0 < len(joined) == len(job.table()) < 48


def test_tilted_particles_keep_their_own_defocus_through_the_advised_extraction(relion):
    project = Project().add_blobs(ctf={"rlnDefocusU": 900, "rlnDefocusV": 900, "rlnDefocusAngle": 0})
    project.particles = [row | {"rlnDefocusU": 900 + 5 * row["rlnCoordinateX"]} for row in project.particles]
    project.write_micrographs().write()
    log = centre(in_mics="micrographs.star").log
    micrographs, table = (re.search(f"{field} STAR file: (.*)", log)[1] for field in ("micrograph", "particles"))
    again = extract("Again", f"--i {micrographs} --reextract_data_star {table} --recenter", 40, "--bg_radius 15")
    found = starfile.read(again)["particles"].rlnDefocusU
    assert sorted(found) == sorted(row["rlnDefocusU"] for row in project.particles)


def test_the_map_has_the_grid_of_the_first_optics_group():
    project = Project().add_molecules(2, noise=0.5, group=2).add_molecules(1, (528, 528), 5.0, noise=0.5, group=1)
    project.write()
    box_px = centre(method="auto").table("summary.star", "summary")["rlnImageSize"]
    first_angpix = starfile.read("particles.star")["optics"].rlnMicrographPixelSize[0]
    with mrcfile.open("Job/initial_model.mrc") as file:
        assert (len(file.data), float(file.voxel_size.x)) == (box_px, pytest.approx(first_angpix))
