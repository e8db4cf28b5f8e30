"""The job types under the real CCP-EM pipeliner, through its API."""

import os
import re
import sys
import time
from pathlib import Path

import pytest
import starfile
from support.jobs import PICKS, markers, shell
from support.projects import Project
from support.relion import box_offsets_px

from relion_racer.job.options import OPTIONS

pytestmark = [pytest.mark.usefixtures("pipeliner"), pytest.mark.filterwarnings("ignore")]
JOB = "Centre/job001/"


@pytest.fixture
def pipeline(monkeypatch):
    from pipeliner.api.manage_project import PipelinerProject

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", os.getcwd())
    return PipelinerProject(make_new_project=True)


def new_job(name, **values):
    from pipeliner.job_factory import new_job_of_type

    job = new_job_of_type(name)
    for option, value in values.items():
        job.joboptions[option].value = value
    return job


def finish(pipeline, job):
    status = pipeline.wait_for_job_to_finish(job, ping=0.2, timeout=120)
    assert status == "Succeeded", Path(job.output_dir, "run.err").read_text()


def nodes(pipeline):
    from pipeliner.project_graph import ProjectGraph

    with ProjectGraph(read_only=False) as graph:
        graph.check_process_completion()
        return {node.name.removeprefix(JOB): node.toplevel_type for node in graph.find_process(JOB).output_nodes}


def test_every_option_is_offered_with_its_help():
    job = new_job("racer.centre.picks")
    elsewhere = {"o", "in_parts", "j", "pipeline_control"}
    assert all(job.joboptions[option.flag].help_text for option in OPTIONS if option.flag not in elsewhere)
    assert {"nr_threads", "nr_mpi", "do_queue"} <= set(job.joboptions)
    assert job.jobinfo.is_available
    assert "Heimowitz" in str(job.jobinfo.references[0])


def test_the_command_carries_what_was_set():
    job = new_job("racer.centre.particles", in_parts="a b.star", nr_mpi=3, gpu="0:1", remove_edge="yes", skip_bad=True)
    command = [str(word) for word in job.get_commands()[0].cmd]
    assert command[:3] == ["mpirun", "-n", "3"]
    assert [word for word in command if "=" in word] == [
        "--in_parts=a b.star",
        "--remove_edge=yes",
        "--skip_bad=yes",
        "--gpu=0:1",
    ]


@pytest.mark.parametrize(
    ("values", "culprit"),
    [({"diameter": -5}, "diameter"), ({"keep_diameter": True}, "keep_diameter"), ({"gpu": "first"}, "gpu")],
)
def test_validation_points_at_the_field(values, culprit):
    job = new_job("racer.centre.particles", in_parts="a.star", **values)
    (problem,) = job.additional_joboption_validation()
    assert job.joboptions[culprit] in problem.raised_by


def test_particles_with_nodes_a_results_page_and_continue(pipeline):
    project = Project().add_molecules(8, noise=0.6).extract(72).write()
    finish(pipeline, pipeline.run_job(new_job("racer.centre.particles", in_parts="particles.star", nr_threads=2)))
    expected = {"particles.star": "ParticleGroupMetadata", "logfile.pdf": "LogFile", "classes.mrcs": "Image2DStack"}
    assert (expected | {"initial_model.mrc": "DensityMap"}).items() <= nodes(pipeline).items()
    origins = starfile.read(JOB + "particles.star")["particles"][["rlnOriginXAngst", "rlnOriginYAngst"]]
    assert project.ratio(-origins.to_numpy()) < 0.3
    page = pipeline.get_job(JOB).create_results_display()
    assert " ".join(part.dobj_type for part in page) == "text montage montage plotlyfigure plotlyhistogram pdffile"
    assert re.match(r"Centred 800 particles: about \d+ Å off before", page[0].display_data)
    finish(pipeline, pipeline.continue_job(JOB))
    assert "Continuing with the saved model" in Path(JOB, "run.out").read_text()


def test_extracted_particles_are_a_node_before_the_job_has_run(pipeline):
    Project().add_blobs().add_blobs().write_picks()
    inputs = {"in_coords": PICKS["in_coords"], "in_mics": "micrographs.star"}
    job = new_job("racer.centre.picks", **inputs, extract="48", rescale="32", method="scm")
    job.create_output_nodes()
    assert any(node.name.endswith("extracted.star") for node in job.output_nodes)
    finish(pipeline, pipeline.run_job(job))
    assert nodes(pipeline)["extracted.star"] == "ParticleGroupMetadata"
    assert starfile.read(JOB + "extracted.star")["optics"].rlnImageSize[0] == 32


def test_its_extract_job_takes_the_picks_node(pipeline, relion):
    project = Project().add_blobs().add_blobs()
    for row in project.micrographs:
        row |= {"rlnDefocusU": 500, "rlnDefocusV": 500, "rlnDefocusAngle": 0}
    project.write_picks()
    finish(
        pipeline,
        pipeline.run_job(new_job("racer.centre.picks", in_coords=PICKS["in_coords"], in_mics="micrographs.star")),
    )
    found = {kind: JOB + name for name, kind in nodes(pipeline).items()}
    inputs = {"star_mics": found["MicrographGroupMetadata"], "coords_suffix": found["MicrographCoordsGroup"]}
    extract = new_job("relion.extract", **inputs, extract_size=48, do_float16=False, do_rescale=False)
    extract.output_dir = "Extract/job002/"
    assert not [
        result for result in extract.validate_joboptions() + extract.validate_input_files() if result.type == "error"
    ]
    (command,) = (" ".join(map(str, x.cmd)) for x in extract.get_commands() if "--extract" in x.cmd)
    assert f"--coord_list {JOB}autopick.star" in command
    # RELION 3.1 has no --coord_list, so it is shown the same pick files by their suffix.
    shell(
        "mkdir -p Extract/job002; "
        + command.replace(f"--coord_list {JOB}autopick.star", f"--coord_dir {JOB} --coord_suffix _racer.star")
    )
    assert box_offsets_px("Extract/job002/particles.star").max() < 0.8
    finish(pipeline, pipeline.continue_job(JOB))


@pytest.mark.parametrize("route", ["particles", "picks"])
def test_an_abort_is_no_failure(pipeline, route):
    Project().add_molecules(20, noise=4).write_picks().write()
    inputs = (
        {"in_parts": "particles.star"}
        if route == "particles"
        else {name: PICKS[name] for name in ("in_coords", "in_mics")}
    )
    job, log = pipeline.run_job(new_job(f"racer.centre.{route}", **inputs)), Path(JOB, "run.out")
    deadline_s = time.monotonic() + 60
    while not (log.exists() and "Learning" in log.read_text()):
        assert time.monotonic() < deadline_s
        time.sleep(0.1)
    pipeline.abort_job(JOB)
    assert pipeline.wait_for_job_to_finish(job, ping=0.2, timeout=60) == "Aborted"
    assert markers(JOB) == ["ABORTED"]
    assert "relion-racer:" not in Path(JOB, "run.err").read_text()
