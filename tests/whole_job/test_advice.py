"""Every piece of advice is followed under RELION. Its result is where the particles then lie in their boxes."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from support import advice
from support.jobs import PICKS, centre, shell
from support.maps import centre_with_map
from support.projects import Project, edit_mrc, table_text, write_mrc
from support.relion import extract

from relion_racer.simulation.specimens import SHAPES

pytestmark = pytest.mark.usefixtures("relion")
XY, ORIGINS = ["rlnCoordinateX", "rlnCoordinateY"], ["rlnOriginXAngst", "rlnOriginYAngst"]
STACK, WITH_MICROGRAPHS = "Extract/job003/particles.star", {"in_mics": "micrographs.star"}
ANGPIX = 5.0


class Grid:
    """Two micrographs of 16 particles, picked 25 Å off; and their map, which makes the job quick."""

    def __init__(self, angpix=(ANGPIX, ANGPIX), names=None):
        self.project, self.is_mirrored = Project(), False
        for number, size in enumerate(angpix):
            shape, name = (round(1150 / size),) * 2, names and names[number]
            self.project.add_molecules(1, shape, size, name, group=1 + angpix.index(size), noise=0.4, pick_error=0.11)
        self.project.write().write_picks()
        self.angpix = np.repeat(angpix, 16)
        self.picks_px = np.array([[row[label] for label in XY] for row in self.project.particles])
        self.names = np.array([row["rlnMicrographName"] for row in self.project.particles])
        self.pixels = {name: -mrcfile.read(name) for name in set(self.names)}
        write_mrc("map.mrc", SHAPES["lopsided"]().density(56, 4.0), 4.0)

    def extract(self, binning=1):
        scaling = f"--scale {96 // binning} " * (binning > 1) + f"--bg_radius {36 // binning}"
        return {"in_parts": extract("Extract/job003", "--coord_dir Pick/ --coord_suffix _pick.star", 96, scaling)}

    def locate(self, path, job):
        """For each box, in Å: from its middle to its particle's true centre, and to the job's own; and the rows."""
        rows, to_true, to_own = advice.read_particles(path), [], []
        flip = np.array([1, -1 if self.is_mirrored else 1])
        for row in rows.itertuples():
            is_there = np.array([Path(name).name in row.rlnMicrographName for name in self.names])
            gaps_px = np.hypot(*(self.picks_px - [row.rlnCoordinateX, row.rlnCoordinateY]).T)
            number = np.where(is_there, gaps_px, np.inf).argmin()
            box, angpix = advice.read_box(row.rlnImageName), self.angpix[number]
            side = round(len(box) * row.rlnImagePixelSize / angpix)
            x, y = (self.picks_px[number] + (near_px := np.round(self.project.shifts[number] / angpix))).astype(int)
            expected = np.pad(self.pixels[self.names[number]], (side // 2, side), "edge")[y : y + side, x : x + side]
            expected = np.roll(expected[::-1], 1, 0) if self.is_mirrored else expected
            to_pick_angst = (advice.offset_px(box, expected) - near_px * flip) * angpix
            to_true.append(to_pick_angst + self.project.shifts[number] * flip)
            to_own.append(to_pick_angst + job.shifts[number])
        return np.array(to_true), np.array(to_own), rows


def edit_star(path, block, change):
    blocks = starfile.read(path, always_dict=True)
    blocks[block] = change(blocks[block])
    Path(path).write_text("".join(table_text(name, rows.to_dict("records")) for name, rows in blocks.items()))


def re_extracting(step, particles, more):
    settings = {"OR re-extract refined particles?": "Yes", "Refined particles STAR file": particles}
    settings |= {"OR: re-center refined coordinates?": "Yes"} | ({"Additional arguments": more} if more else {})
    return replace(step, settings=step.settings | settings)


def follow(grid, job, *, in_3d=True):
    """Each box ends within a pixel of the job's centre, which is near the truth. 3D jobs leave it there."""
    first, later = advice.read_advice(job.log)
    stacks = {path: path.read_bytes() for path in Path().rglob("*.mrcs")}

    def assert_centred(paths, count):
        to_true, to_own = (np.vstack(x) for x in zip(*(grid.locate(path, job)[:2] for path in paths), strict=True))
        assert len(to_true) == count
        assert np.abs(to_own).max() <= grid.angpix.max()
        assert np.hypot(*to_true.T).mean() < 0.3 * np.hypot(*grid.project.shifts.T).mean()

    assert_centred(made := advice.run(first), 32)
    stand_ins, jobs = {"next": made[0]}, []
    for step in later:
        if step.job == "3D classification" and not in_3d:
            continue
        jobs.append(step.job)
        paths = advice.run(step, **stand_ins)
        if step.job == "Subset selection":
            count = int(re.search(r"only the (\d+) particles", step.heading)[1])
            assert len(advice.read_particles(paths[0])) == count
            if not first.commands:
                remark = re.search("Then have the next job re-extract[^-]*(--ref_angpix \\S+)?", job.log)
                assert_centred(advice.run(re_extracting(first, paths[0], remark[1])), count)
        elif step.job == "3D classification":
            to_true, _, rows = grid.locate(paths[0], job)
            assert np.median(np.hypot(*(to_true + rows[ORIGINS].to_numpy()).T)) < 1.2 * rows.rlnImagePixelSize.max()
        else:
            assert_centred(paths, 32)
            assert_the_angles_fit("Job/initial_model.mrc", paths[0])
            stand_ins["that"] = paths[0]
    local_search = [] if "Input coordinates" in first.settings else [first.job, "3D classification"]
    expected = ["Subset selection", "3D classification", *local_search]
    assert jobs == [job for job in expected if in_3d or job != "3D classification"]
    assert all(path.read_bytes() == content for path, content in stacks.items())
    return made


def assert_the_angles_fit(reference, particles):
    found = advice.agreement(reference, particles)
    edit_star(shutil.copy(particles, "turned.star"), "particles", lambda x: x.assign(rlnAnglePsi=x.rlnAnglePsi + 30))
    assert found > 1.15 * advice.agreement(reference, "turned.star") > 0


def test_from_picks():
    grid = Grid()
    particles = follow(grid, job := centre_with_map(**PICKS))[0]
    mask_angst = re.search(r"a mask of (\d+) Å", job.log)[1]
    shell(f"mkdir C; relion_refine --i {particles} --o C/run --iter 1 --K 1 --particle_diameter {mask_angst} --ctf")
    assert len(advice.read_particles("C/run_it001_data.star")) == 32


@pytest.mark.parametrize("angpix", [(ANGPIX, ANGPIX), (ANGPIX, 4.2)])
def test_the_manual_s_local_search_from_picks(angpix):
    grid = Grid(angpix)
    first = advice.read_advice((job := centre_with_map(**PICKS)).log)[0]
    with mrcfile.open("Job/initial_model.mrc") as file:
        step = re_extracting(first, "Job/aligned.star", f"--ref_angpix {file.voxel_size.x}")
    _, to_own, rows = grid.locate(particles := advice.run(step)[0], job)
    assert (len(rows), np.abs(to_own).max() <= ANGPIX) == (32, True)
    assert_the_angles_fit("Job/initial_model.mrc", particles)


@pytest.mark.parametrize("more", [{}, WITH_MICROGRAPHS, {"angpix": ANGPIX}])
def test_from_particles_without_a_stack(more):
    grid = Grid()
    if "angpix" in more:  # the table has the camera's pixel, and no names for its groups
        edit_star("particles.star", "optics", lambda x: x.assign(rlnMicrographPixelSize=10).iloc[:, 1:])
    follow(grid, centre_with_map(**more), in_3d=not more)


@pytest.mark.parametrize(("binning", "source"), [(1, "auto"), (2, "auto"), (4, "auto"), (2, "stack")])
def test_from_a_stack(binning, source):
    grid = Grid()
    follow(grid, centre_with_map(**grid.extract(binning), **WITH_MICROGRAPHS, source=source), in_3d=source == "auto")


@pytest.mark.parametrize("route", ["picks", "stack"])
def test_from_two_optics_groups(route):
    grid = Grid((ANGPIX, 4.2))
    follow(grid, centre_with_map(**PICKS if route == "picks" else grid.extract(2) | WITH_MICROGRAPHS))


def test_from_an_export_with_other_names_one_half_set_and_priors():
    grid = Grid()
    options = grid.extract(2) | WITH_MICROGRAPHS
    names = [f"J2/imported/012345678901234567890_{Path(name).name}" for name in grid.names]
    edit_star(
        STACK, "particles", lambda x: x.assign(rlnMicrographName=names, rlnRandomSubset=1, rlnOriginXPriorAngst=9)
    )
    rows = advice.read_particles(follow(grid, centre_with_map(**options))[0])
    assert not {"rlnRandomSubset", "rlnOriginXPriorAngst"} & set(rows)


def test_from_a_table_of_relion_3_0():
    grid = Grid()
    options, rows = grid.extract(2) | WITH_MICROGRAPHS, advice.read_particles(STACK)
    rows = rows[
        [*XY, "rlnImageName", "rlnMicrographName", "rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle", "rlnVoltage"]
    ]
    rows = rows.assign(
        rlnSphericalAberration=2.7, rlnAmplitudeContrast=0.1, rlnBeamTiltX=0.3, rlnOriginX=0, rlnOriginY=0
    )
    rows = rows.assign(rlnDetectorPixelSize=2 * ANGPIX, rlnMagnification=10_000)
    Path(STACK).write_text(table_text("", rows.to_dict("records")).replace("# version 30001", ""))
    assert set(advice.read_particles(follow(grid, centre_with_map(**options), in_3d=False)[0]).rlnBeamTiltX) == {0.3}


def test_from_a_mirrored_stack():
    grid = Grid()
    options, grid.is_mirrored = grid.extract(2) | WITH_MICROGRAPHS, True
    for path in Path("Extract").rglob("*.mrcs"):
        edit_mrc(path, lambda boxes: np.roll(boxes[:, ::-1], 1, 1))
    job = centre_with_map(**options)
    assert not re.search("(?<!not )re-extract", job.log, re.IGNORECASE)
    follow(grid, job)


@pytest.mark.parametrize("route", ["picks", "stack"])
def test_micrographs_outside_the_project_get_boxes_that_replace_no_earlier_ones(monkeypatch, route):
    os.mkdir("project")
    monkeypatch.chdir("project")
    grid = Grid(names=["../Outside/m0.mrc", "../Outside/m1.mrc"])
    os.makedirs("Later/Outside")
    Path("Later/Outside/m0.mrcs").write_text("an earlier job's")
    follow(grid, centre_with_map(**PICKS if route == "picks" else grid.extract() | WITH_MICROGRAPHS), in_3d=False)


def test_micrographs_that_extract_would_mix_up_have_their_boxes_moved():
    grid = Grid(names=["Movies/a.mrc", "B/Movies/ba.mrc"])
    options = grid.extract()
    os.rename("B/Movies/ba.mrc", "B/Movies/a.mrc")
    for path in ("micrographs.star", STACK):
        Path(path).write_text(Path(path).read_text().replace("ba.mrc ", "a.mrc "))
    first = advice.read_advice(centre(**options, **WITH_MICROGRAPHS, method="profile").log)[0]
    assert len(advice.read_particles(advice.run(first)[0])) == 32


@pytest.mark.parametrize("cuts_its_own", [False, True])
def test_a_domain_is_given_in_voxels_of_the_map(cuts_its_own):
    grid = Grid()
    if cuts_its_own:  # the recipe in the manual
        centre_with_map(**PICKS, extract=96, rescale=48)
        settings = {"micrograph STAR file": "Job/micrographs.star", "Particle box size (pix)": "96"}
        step = re_extracting(advice.Step("Particle extraction", settings), "Job/aligned.star", " ")
    else:
        job = centre_with_map(**grid.extract(2), **WITH_MICROGRAPHS)
        step = next(step for step in advice.read_advice(job.log)[1] if "local search" in step.heading)
    middle = advice.read_particles(advice.run(step)[0])
    step.settings["Additional arguments"] += " --recenter_z 10"
    moves_angst = np.hypot(*(advice.read_particles(advice.run(step)[0])[XY] - middle[XY]).to_numpy().T) * ANGPIX
    with mrcfile.open("Job/initial_model.mrc") as file:
        expected = 10 * file.voxel_size.x * np.sin(np.radians(middle.rlnAngleTilt))
    np.testing.assert_allclose(moves_angst, expected, atol=1.5 * ANGPIX)


@pytest.mark.parametrize("route", ["picks", "stack"])
def test_poor_micrographs_are_selected_away(route):
    grid = Grid()
    grid.project.add_molecules(1, (230, 230), ANGPIX, noise=0.4, contrast=0).write_picks()
    job = centre_with_map(**PICKS if route == "picks" else grid.extract(2) | WITH_MICROGRAPHS)
    first, (selection, *_) = advice.read_advice(job.log)
    assert "leave out the 1 micrograph " in selection.heading
    first.settings["micrograph STAR file"] = advice.run(selection)[0]
    _, to_own, rows = grid.locate(advice.run(first)[0], job)
    assert (len(rows), np.abs(to_own).max() <= ANGPIX) == (32, True)


def test_a_pick_at_which_extract_would_stop_is_set_aside_first():
    grid = Grid()
    grid.project.particles.append(grid.project.particles[-1] | {"rlnCoordinateX": 900})
    grid.project.write_picks()
    first, later = advice.read_advice(centre_with_map(**PICKS).log)
    assert ("this job again" in first.heading, later) == (True, [])
    follow(grid, centre_with_map(**PICKS, **first.settings), in_3d=False)


def test_an_unreadable_micrograph_does_not_stop_the_extraction():
    project = Project().add_blobs().add_blobs().write_picks()
    os.truncate(project.micrographs[0]["rlnMicrographName"], 100)
    assert len(advice.read_particles(advice.run(advice.read_advice(centre(**PICKS, skip_bad=1).log)[0])[0])) == 16


def test_a_run_that_found_no_particles_advises_no_job():
    Project().add_molecules(2, noise=1e4).write_picks()
    assert "Next" not in centre(**PICKS, method="auto").log
