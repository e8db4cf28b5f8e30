"""RELION runs the job, and agrees with it about signs and units."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import starfile
from scipy import ndimage
from support.jobs import PICKS, centre, reference_score, shell
from support.projects import Project, edit_mrc, link_reference_set, table_text
from support.relion import box_offsets_px, extract, new_pipeline, run_job_file

pytestmark = pytest.mark.usefixtures("relion", "default_method", "known_size")
FROM_PICKS = "--coord_dir Pick/ --coord_suffix _pick.star"


def blob_project(angpix_by_group):
    project = Project()
    for group, angpix in angpix_by_group.items():
        project.add_blobs(
            (round(1600 / angpix),) * 2, angpix, group=group, name=f"MotionCorr/job002/Movies/{group}.mrc"
        )
        project.micrographs[-1] |= {"rlnDefocusU": 500, "rlnDefocusV": 500, "rlnDefocusAngle": 0}
        project.optics[-1]["rlnMicrographOriginalPixelSize"] = angpix / 2
    return project.write_picks()


def test_the_pipeliner_runs_scm_on_real_ribosomes(reference):
    link_reference_set(reference, "ribosome_micrographs")
    values = {
        "in_part": "particles.star",
        "param1_label": "diameter",
        "param1_value": 300,
        "param2_label": "method",
        "param2_value": "scm",
    }
    nodes = run_job_file("centre_particles_job.star", **values)
    assert (nodes["External/job001/particles.star"], nodes["External/job001/logfile.pdf"]) == (3, 13)
    assert reference_score(reference, "External/job001")["ratio"] <= 0.65


def test_the_pipeliner_runs_the_picks_route_and_extract_cuts_centred_boxes():
    blob_project({1: 4.5, 2: 4.0})
    nodes = run_job_file("centre_picks_job.star", in_mic="micrographs.star", in_coords=PICKS["in_coords"])
    assert nodes["External/job001/coords_suffix_racer.star"] == 2
    assert box_offsets_px(extract("Before", FROM_PICKS)).mean() > 3
    offsets_px = box_offsets_px(extract("After", "--coord_dir External/job001/ --coord_suffix _racer.star"))
    assert len(offsets_px) == 50
    assert offsets_px.max() < 0.8  # half a pixel of this is the rounding of coordinates


@pytest.mark.parametrize("groups", [{1: 4.5}, {1: 4.5, 2: 3.8}])
@pytest.mark.parametrize(
    ("source", "scaling"),
    [("auto", "--bg_radius 36"), ("auto", "--scale 24 --bg_radius 10"), ("stack", "--scale 32 --bg_radius 14")],
)
def test_re_extraction_puts_particles_in_the_middle(groups, source, scaling):
    blob_project(groups)
    particles = extract("Extract/job003", FROM_PICKS, 80, scaling)
    job = centre(in_parts=particles, source=source, in_mics="micrographs.star" if source == "auto" else None)
    assert f"Images: the {'micrographs' if source == 'auto' else 'stack'}" in job.log
    advised = " ".join(re.findall(r"--ref_angpix \S+", job.log))
    again = extract("Again", "--reextract_data_star Job/particles.star --recenter " + advised)
    assert box_offsets_px(again).max() < 0.8


def test_2d_classification_takes_our_file():
    blob_project({1: 4.5})
    centre(in_parts=extract("Extract/job003", FROM_PICKS))
    shell("mkdir C; relion_refine --i Job/particles.star --o C/run --iter 1 --K 1 --particle_diameter 200 --ctf")
    assert len(starfile.read("C/run_it001_data.star")["particles"]) == 25


@pytest.mark.parametrize("fate", ["polished", "mirrored", "without micrographs"])
def test_a_stack_that_must_not_be_cut_again_is_moved_as_advised(fate):
    blob_project({1: 4.5})
    particles, rng = extract("Extract/job003", FROM_PICKS), np.random.default_rng(0)
    changes = {  # polishing weighs the frequencies anew, and changes the noise
        "polished": lambda x: x - 0.9 * ndimage.gaussian_filter(x, (0, 4, 4)) + rng.normal(0, x.std() / 5, x.shape),
        "mirrored": lambda x: np.roll(x[:, ::-1], 1, 1),
    }
    if fate in changes:
        edit_mrc(next(Path("Extract").rglob("*.mrcs")), lambda boxes: changes[fate](boxes).astype(np.float32))
    else:
        shutil.rmtree("MotionCorr")
    job = centre(in_parts=particles, in_mics="micrographs.star")
    assert "re-extract refined" not in job.log
    assert "cannot be read" not in job.log
    assert ("mirrored" in job.warnings) == (fate == "mirrored")
    shell(job.log.splitlines()[-1])
    assert box_offsets_px("Job/centred.star").max() < 1


@pytest.mark.parametrize("route", ["particles", "particles with micrographs", "picks with CTF columns"])
def test_extraction_from_the_advised_picks_gives_centred_boxes(route):
    project = blob_project({1: 4.5, 2: 4.0}).set(rlnDefocusU=500, rlnDefocusV=500, rlnDefocusAngle=0).write()
    for number, row in enumerate(project.micrographs):
        rows = project.particles[25 * number : 25 * number + 25]
        Path(f"Pick/Movies/{row['rlnOpticsGroup']}_pick.star").write_text(table_text("", rows))
    new_pipeline("\ndata_pipeline_processes\n\nloop_\n_rlnPipeLineProcessType #1\n")
    job = centre(**{"particles": {}, "particles with micrographs": {"in_mics": "micrographs.star"}}.get(route, PICKS))
    advice = dict(re.findall(r"(?m)^  (.*): (\S+)$", job.log))
    folder, suffix = advice["Input coordinates"].split("coords_suffix")
    inputs = f"--i {advice['micrograph STAR file']} --coord_dir {folder} --coord_suffix {suffix}"
    offsets_px = box_offsets_px(extract("After", inputs, advice["Particle box size (pix)"], "--bg_radius 8"))
    assert len(offsets_px) == 50
    assert offsets_px.max() < 0.8


def test_relion_opens_the_classes_by_their_node():
    Project().add_blobs().add_blobs().extract().write()
    nodes = run_job_file("centre_particles_job.star", in_part="particles.star")
    assert nodes["External/job001/classes.star"] == 5
    images = starfile.read("External/job001/classes.star")["rlnReferenceImage"]
    images = np.ravel(images)
    assert "avg=" in shell(f"relion_image_handler --i {images[0]} --stats")
