"""Exported and joined sets: coordinates that mean nothing, sources with a history, and what the next job needs."""

import os
import re
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from support.jobs import as_command, attempt, centre, shell
from support.projects import Project, edit_mrc
from support.relion import box_offsets_px, extract

from relion_racer.images.ctf import CTF_DTYPE, evaluate_ctf

pytestmark = pytest.mark.usefixtures("default_method", "known_size")
WITH_MICROGRAPHS = {"in_mics": "micrographs.star"}
CTF = {"rlnDefocusU": 500, "rlnDefocusV": 500, "rlnDefocusAngle": 0}


def blob_stacks(**extraction):
    return Project().add_blobs(ctf=CTF).add_blobs(ctf=CTF).extract(**extraction)


def test_placeholder_coordinates_make_no_duplicates():
    blob_stacks().set(rlnMicrographName="None", rlnCoordinateX=-999, rlnCoordinateY=-999).write()
    job = centre(angpix=6, remove_duplicates="yes")
    assert len(job.table()) == 32
    assert "could not be shown to fit" in job.warnings
    assert "--remove_duplicates" not in centre(angpix=6).log


def test_true_duplicates_are_found_without_the_micrographs():
    project = Project().add_blobs().add_blobs().take([0, *range(32)])
    project.particles[0] = project.particles[0] | {"rlnCoordinateX": project.particles[0]["rlnCoordinateX"] + 3}
    project.extract().write()
    shutil.rmtree("Micrographs")
    assert len(centre(angpix=6, remove_duplicates="yes").table()) == 32


@pytest.mark.parametrize("factor", [2, 0.5])
def test_a_stack_with_coordinates_at_another_scale_loses_nothing_at_the_edge(factor):
    project = Project().add_molecules(3, crowding=0.3, noise=0.5).extract(72)
    for row in project.particles:
        row["rlnCoordinateX"], row["rlnCoordinateY"] = row["rlnCoordinateX"] * factor, row["rlnCoordinateY"] * factor
    project.write()
    job = centre(remove_edge=150, **WITH_MICROGRAPHS)
    assert len(job.table()) == len(project.particles)
    assert f"Set --coord_scale to {1 / factor:g}," in job.warnings


@pytest.mark.parametrize("fate", ["polished", "mirrored"])
def test_the_second_part_of_a_joined_set_is_examined_too(fate):
    project = blob_stacks(name="Extract/job00{}/boxes.mrcs").write()
    noise = project.rng.normal(0, 0.3, (16, 48, 48)).astype(np.float32)
    edit_mrc("Extract/job001/boxes.mrcs", lambda x: x + noise if fate == "polished" else np.roll(x[:, ::-1], 1, 1))
    job = centre(**WITH_MICROGRAPHS)
    assert "relion_stack_create" in job.log
    assert ("mirrored" in job.warnings) == (fate == "mirrored")


@pytest.mark.parametrize("fault", ["exported names", "no box size", "premultiplied"])
def test_the_advised_re_extraction_gives_every_particle_centred(relion, fault):
    project = blob_stacks()
    for row in project.particles if fault == "exported names" else ():
        row["rlnMicrographName"] = f"J2/imported/012345678901234567890_{Path(row['rlnMicrographName']).name}"
    if fault == "no box size":
        del project.optics[0]["rlnImageSize"]
    project.optics[0]["rlnCtfDataAreCtfPremultiplied"] = int(fault == "premultiplied")
    project.write()
    job = centre(**WITH_MICROGRAPHS)
    advice = dict(re.findall(r"(?m)^  (.*): (\S+)$", job.log))
    inputs = f"--i {advice['micrograph STAR file']} --reextract_data_star {advice['Refined particles STAR file']}"
    again = extract("Again", f"{inputs} --recenter", 48, "--bg_radius 20")
    assert (box_offsets_px(again) < 0.8).sum() == 32
    assert not np.any(starfile.read(again)["optics"].get("rlnCtfDataAreCtfPremultiplied", 0))
    assert list(job.table().rlnMicrographName) == [row["rlnMicrographName"] for row in project.particles]


@pytest.mark.parametrize("fault", ["named .mrc", "mixed boxes"])
def test_the_advised_move_of_the_boxes_works_and_leaves_centred_coordinates(relion, fault):
    project = Project().add_blobs(ctf=CTF).add_blobs(ctf=CTF, group=2).take([0, *range(16), 16, *range(16, 32)])
    project.particles = [dict(row) for row in project.particles]  # two boxes overlap, which proves the coordinates
    project.extract(*((48, "Extract/m{}.mrc") if fault == "named .mrc" else ({1: 48, 2: 56},))).write()
    shutil.rmtree("Micrographs")
    shell(
        "\n".join(
            re.findall(r"(?m)^  (relion_stack_create .* --one_by_one)$", centre(angpix=6, remove_duplicates="no").log)
        )
    )
    files = sorted(Path("Job").glob("centred*.star"))
    assert sum((box_offsets_px(path) < 1).sum() for path in files) == 34
    xy = ["rlnCoordinateX", "rlnCoordinateY"]
    moved = np.vstack([starfile.read(path)["particles"][xy] for path in files]) - [
        [r[x] for x in xy] for r in project.particles
    ]
    assert np.abs(moved - project.shifts / 6).max() < 0.8


def test_a_premultiplied_stack_is_centred_as_well_as_a_plain_one():
    project = Project().add_molecules(6, noise=0.7, uneven_ice=1).extract(72).write()
    plain = project.ratio(centre(o="Plain", method="auto").centres)
    for number, row in enumerate(project.micrographs):
        ctf = np.array([(*(row[label] for label in CTF), 300, 2.7, 0.1, 0, 0)], CTF_DTYPE)
        boxes = np.fft.irfft2(np.fft.rfft2(mrcfile.read(f"Extract/m{number}.mrcs")) * evaluate_ctf(ctf, (72, 72), 4))
        edit_mrc(f"Extract/m{number}.mrcs", lambda _, boxes=boxes: np.float32(boxes))
    project.optics[0]["rlnCtfDataAreCtfPremultiplied"] = 1
    project.write()
    assert project.ratio(centre(method="auto").centres) < 1.25 * plain


def test_in_plane_priors_from_2d_classes_are_no_helix():
    project = Project().add_blobs().add_blobs().set(rlnAnglePsi=30, rlnAnglePsiPrior=30).write()
    assert project.ratio(centre().centres) < 0.1
    project.set(rlnAngleTiltPrior=90).write()
    attempt().was_refused("helical")


def test_an_input_that_the_pipeliner_uploaded_is_read_and_kept():
    os.makedirs("Job/InputFiles")
    project = Project().add_blobs().add_blobs().write("Job/InputFiles/particles.star")
    assert project.ratio(centre(in_parts="Job/InputFiles/particles.star").centres) < 0.1
    assert Path("Job/InputFiles/particles.star").read_text() == project.text()


@pytest.mark.parametrize("more", [{}, {"PMI_RANK": "0", "PMI_SIZE": "4"}])
def test_an_interactive_slurm_shell_is_no_mpi_launch(more):
    Project().add_blobs().write()
    shell_of_srun = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "4000", "SLURM_TASK_PID": "1"}
    as_command(env=shell_of_srun | more).succeeded()
