"""RELION runs the job, and agrees with it about signs and units."""

import re
import shutil
from pathlib import Path

import pytest
import starfile
from support.jobs import PICKS, centre, reference_score, shell
from support.projects import Project, link_reference_set
from support.relion import TEMPLATES, box_offsets_px, extract, new_pipeline, run_job_file

pytestmark = pytest.mark.usefixtures("relion")
FROM_PICKS = "--coord_dir Pick/ --coord_suffix _pick.star"


def blob_project(angpix_by_group):
    project = Project()
    for group, angpix in angpix_by_group.items():
        project.add_blobs(
            (round(1300 / angpix),) * 2, angpix, group=group, name=f"MotionCorr/job002/Movies/{group}.mrc"
        )
        project.micrographs[-1] |= {"rlnDefocusU": 500, "rlnDefocusV": 500, "rlnDefocusAngle": 0}
        project.optics[-1]["rlnMicrographOriginalPixelSize"] = angpix / 2
    return project.write_picks()


def test_the_pipeliner_runs_scm_on_real_ribosomes(reference):
    link_reference_set(reference, "ribosome_micrographs")
    values = {"in_part": "particles.star", "param1_value": 300, "param2_label": "method", "param2_value": "scm"}
    nodes = run_job_file("centre_particles_job.star", **values)
    assert (nodes["External/job001/particles.star"], nodes["External/job001/logfile.pdf"]) == (3, 13)
    assert reference_score(reference, "External/job001")["ratio"] <= 0.65


def test_the_pipeliner_runs_the_picks_route_and_extract_cuts_centred_boxes():
    blob_project({1: 4.5, 2: 4.0})
    nodes = run_job_file("centre_picks_job.star", in_mic="micrographs.star", in_coords=PICKS["in_coords"])
    assert nodes["External/job001/coords_suffix_racer.star"] == 2
    assert box_offsets_px(extract("Before", FROM_PICKS)).mean() > 3
    offsets_px = box_offsets_px(extract("After", "--coord_dir External/job001/ --coord_suffix _racer.star"))
    assert len(offsets_px) == 32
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


def test_2d_classification_and_stack_create_take_our_file():
    blob_project({1: 4.5})
    job = centre(in_parts=extract("Extract/job003", FROM_PICKS))
    shell("mkdir C; relion_refine --i Job/particles.star --o C/run --iter 1 --K 1 --particle_diameter 200 --ctf")
    assert len(starfile.read("C/run_it001_data.star")["particles"]) == 16
    shell(job.log.splitlines()[-1])
    assert box_offsets_px("centred.star").max() < 0.8


def test_the_schedule_waits_for_enough_particles_and_then_keeps_up():
    shutil.copytree(TEMPLATES / "relion3.1/Schedules", "Schedules")
    new_pipeline()
    scheduler = "relion_scheduler --schedule racer"
    values = {"micrographs": "micrographs.star", "picks": PICKS["in_coords"], "box_size": 48, "min_particles": 40}
    for name, value in (values | {"keep_going": False, "wait_sec": 1}).items():
        shell(f"{scheduler} --set_var {name} --value {value}")
    project = Project()
    for new_micrographs, extracted in ((1, 0), (2, 48), (1, 64)):
        for _ in range(new_micrographs):
            project.add_blobs(name=f"MotionCorr/job002/Movies/{len(project.micrographs)}.mrc")
        project.write_picks()
        shell(f"{scheduler} --set_current_node WAIT; {scheduler} --run --pipeline_control Schedules/racer/ 2>&1", 200)
        if extracted:
            offsets_px = box_offsets_px("Extract/job002/particles.star")
            assert len(offsets_px) == extracted
            assert offsets_px.max() < 0.7
        else:
            assert "too few" in Path("External/job001/run.out").read_text()
            assert not Path("Extract").exists()
    assert [path.name for path in Path("External").iterdir()] == ["job001"]
