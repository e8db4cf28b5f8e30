"""The command line as RELION's GUI writes it."""

from pathlib import Path

import pytest
from support.jobs import attempt, centre
from support.projects import Project

from relion_racer.job.options import parse_options


def parse(text):
    return parse_options(f"--o J/ --in_parts p.star --diameter 200 {text}".split())


@pytest.mark.parametrize(
    ("text", "field", "value"),
    [
        ("--skip_bad --j 2", "skip_bad", True),
        ("--skip_bad Yes", "skip_bad", True),
        ("--skip_bad FALSE", "skip_bad", False),
        ("--ctf_phase_flipped 1", "ctf_phase_flipped", True),
        ("--ctf_phase_flipped 0", "ctf_phase_flipped", False),
        ("--gpu --j 2", "gpus", ()),
        ("--gpu yes", "gpus", ()),
        ("--gpu 0", "gpus", ((0,),)),
        ("--gpu 1", "gpus", ((1,),)),
        ("--gpu 0,1:2", "gpus", ((0, 1), (2,))),
        ("--gpu no", "cpu", True),
        ("--remove_duplicates", "remove_duplicates", True),
        ("--remove_duplicates 1", "remove_duplicates", 1),
        ("--remove_duplicates No", "remove_duplicates", False),
        ("--remove_edge 40", "remove_edge", 40),
        ("--coord_scale 0.5", "coord_scale", 0.5),
        ("--keep_diameter", "keep_diameter", True),
        ("--j 2 --j 5 --pipeline_control J/", "cores", 5),
        ("--max_shift --j 1", "max_shift_angst", None),
        ("--method SCM", "method", "scm"),
        ("--diameter=150", "diameter_angst", 150),
    ],
)
def test_values(text, field, value):
    assert {getattr(part, field) for part in parse(text) if hasattr(part, field)} == {value}


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("--diamter 5", "nearest is --diameter"),
        ("----max_shift 5", "without dashes"),
        ("--max-shift 5", "nearest is --max_shift"),
        ("--diameter 180 A", "'A' belongs to no option"),
        ("--in_mask m.mrc", "Leave that input field empty"),
        ("--method best", "auto, classes, profile, scm"),
        ("--skip_bad maybe", "yes or no"),
        ("--coord_scale two", "binning"),
        ("--j 0", "--j is '0'"),
        ("--gpu a", "--gpu is 'a'"),
        ("--gpu 0", "--cpu and --gpu"),
        ("--max_shift 500", "more than the diameter"),
        ("--max_uncertainty 5", "scm does not give"),
        ("--in_coords c.star", "both given"),
        ("--source stack", "no rlnImageName"),
    ],
)
def test_mistakes_leave_the_failure_marker(words, phrase):
    Project().add_blobs().write()
    attempt(*words.split()).was_refused(phrase)


@pytest.mark.parametrize(
    ("path", "text", "label"),
    [
        ("Job/job.star", "# version 30001\n_rlnJobType 99", "ParticlesData.star.relion"),
        ("Job/job.star", "# version 30001\n_rlnJobTypeLabel relion.external", "ParticlesData.star.relion"),
        ("Job/job.star", "# version 50001\n_rlnJobTypeLabel relion.external", "ParticleGroupMetadata.star.relion"),
        ("default_pipeline.star", "# version 30001\n_rlnPipeLineProcessTypeLabel #3", "ParticlesData.star.relion"),
        (
            "default_pipeline.star",
            "# version 50001\n_rlnPipeLineProcessTypeLabel #3",
            "ParticleGroupMetadata.star.relion",
        ),
    ],
)
def test_the_nodes_file_follows_relions_version(path, text, label, report):
    Project().add_blobs().extract().write()
    Path("Job").mkdir()
    Path(path).write_text(text)
    nodes = centre().table("RELION_OUTPUT_NODES.star", "output_nodes")
    assert nodes.to_numpy().tolist() == [
        ["Job/particles.star", 3, label],
        ["Job/logfile.pdf", 13, "LogFile.pdf.relion"],
    ]
