"""The templates that RELION 3.1 cannot run, and the cluster scripts against stand-ins for their programs."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import starfile
from support.jobs import arguments, markers, shell
from support.projects import Project
from support.relion import TEMPLATES

SCHEME = TEMPLATES / "relion4_5/Schemes/racer"
LABELS = {
    "floats": "FloatVariableName FloatVariableValue FloatVariableResetValue",
    "bools": "BooleanVariableName BooleanVariableValue BooleanVariableResetValue",
    "strings": "StringVariableName StringVariableValue StringVariableResetValue",
    "operators": "OperatorName OperatorType OperatorOutput OperatorInput1 OperatorInput2",
    "jobs": "JobNameOriginal JobName JobMode JobHasStarted",
    "edges": "EdgeInputNodeName EdgeOutputNodeName EdgeIsFork EdgeOutputNodeNameIfTrue EdgeBooleanVariable",
}


def test_the_scheme_is_well_formed():
    blocks = starfile.read(SCHEME / "scheme.star")
    for name, labels in LABELS.items():
        assert list(blocks[f"scheme_{name}"]) == [f"rlnScheme{label}" for label in labels.split()]
    floats, bools, strings, operators, jobs, edges = (blocks[f"scheme_{name}"].to_numpy() for name in LABELS)
    variables, nodes = {*floats[:, 0], *bools[:, 0], *strings[:, 0], "undefined"}, {*operators[:, 0], *jobs[:, 0]}
    assert blocks["scheme_general"] == {"rlnSchemeName": "Schemes/racer/", "rlnSchemeCurrentNodeName": "WAIT"}
    assert set(operators[:, 2:].ravel()) <= variables
    assert set(edges[:, 0]) == nodes - {"EXIT"}
    assert {*edges[:, 1], *edges[:, 3]} == nodes | {"undefined"}
    assert all(edge[4] in bools[:, 0] for edge in edges if edge[2])
    for job in jobs[:, 0]:
        text = (SCHEME / job / "job.star").read_text()
        assert re.search(r"_rlnJobTypeLabel relion\.(external|class2d)", text)
        assert set(re.findall(r"\$\$(\S+)", text)) <= variables
        assert all(re.fullmatch(r"racer/centre/[^/]+", rest) for rest in re.findall(r"Schemes/(\S+)", text))


def test_the_scheme_is_the_schedule_that_relion_runs_in_other_words():
    schedule = (TEMPLATES / "relion3.1/Schedules/racer/schedule.star").read_text()
    scheme = (SCHEME / "scheme.star").read_text().replace("AutoPick/job004/", "AutoPick/job004/coords_suffix_")
    assert schedule.replace("chedule", "cheme").split() == scheme.split()


def program(name, body):
    Path(name).write_text(f"#!/bin/bash\n{body}\n")
    Path(name).chmod(0o755)
    return os.path.abspath(name)


def in_container(engine):
    env = os.environ | {"RACER_ENGINE": engine, "RACER_IMAGE": "image", "RACER_BIND": "/a b,/c"}
    return subprocess.run([TEMPLATES / "cluster/in_container.sh", *arguments()], env=env, capture_output=True)


@pytest.mark.parametrize(("engine", "bind"), [("apptainer", "--bind|/a b|"), ("docker", "--volume|/a b:/a b|")])
def test_the_container_wrapper_passes_the_job_on(engine, bind):
    Project().add_blobs().write()
    body = f'printf "%s|" "$@" >words; until [ "$1" = --o ]; do shift; done; exec {sys.executable} -m relion_racer "$@"'
    assert (in_container(program(engine, body)).returncode, markers()) == (0, ["SUCCESS"])
    assert bind in Path("words").read_text()


@pytest.mark.parametrize(
    ("granted", "expected"),
    [
        ({}, '--gpus|"device=GPU-a,GPU-b,GPU-c"'),
        ({"CUDA_VISIBLE_DEVICES": "2,0"}, '--gpus|"device=GPU-c,GPU-a"'),
        ({"CUDA_VISIBLE_DEVICES": "GPU-b"}, '--gpus|"device=GPU-b"'),
        ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, None),
        ({"SLURM_JOB_ID": "7"}, None),
    ],
)
def test_docker_gets_only_the_gpus_that_the_queue_granted(monkeypatch, granted, expected):
    program("nvidia-smi", "printf 'GPU %s: A100 (UUID: GPU-%s)\\n' 0 a 1 b 2 c")
    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID"):
        monkeypatch.delenv(name, raising=False)
    for name, value in (granted | {"RACER_KERNELS": "cache", "PATH": f"{os.getcwd()}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    in_container(program("docker", 'printf "%s|" "$@" >words'))
    assert re.findall(r"--gpus\|[^|]*", Path("words").read_text()) == ([expected] if expected else [])
    assert ("cache:/kernels|" if expected else "NVIDIA_VISIBLE_DEVICES=void|") in Path("words").read_text()


@pytest.mark.parametrize("body", [None, "exit 255", "kill -9 $$"])
def test_the_container_wrapper_leaves_a_marker_whatever_dies(body):
    done = in_container(program("apptainer", body) if body else "./absent")
    assert done.returncode != 0
    assert markers() == ["FAILURE"]


def filled(template, command):
    """As RELION fills it, with a launcher that simply runs its command."""
    os.mkdir("Job")
    text = re.sub(r"(?m)^.*XXXcommandXXX.*$", command, (TEMPLATES / "cluster" / template).read_text())
    return program(
        "Job/run_submit.script", re.sub(r'launcher=".*"', "launcher=env", text.replace("XXXnameXXX", "Job/"))
    )


@pytest.mark.parametrize("template", ["slurm_gpu.sh", "slurm_nodes.sh"])
@pytest.mark.parametrize(
    ("command", "marker"),
    [("touch 'Job/RELION_JOB_EXIT_SUCCESS'", "SUCCESS"), ("absent", "FAILURE"), ("sh -c 'kill -9 $$'", "FAILURE")],
)
def test_the_queue_scripts_leave_one_marker(template, command, marker):
    subprocess.run([filled(template, command)], capture_output=True)
    assert markers() == [marker]


@pytest.mark.parametrize("template", ["slurm_gpu.sh", "slurm_nodes.sh"])
def test_the_queue_scripts_at_the_time_limit(template):
    process = subprocess.Popen([filled(template, "sh -c 'touch started; sleep 60'")], preexec_fn=os.setsid)
    while not Path("started").exists():
        time.sleep(0.05)
    os.killpg(process.pid, 15)
    assert (process.wait(10), markers()) == (1, ["FAILURE"])


def test_a_job_that_the_queue_refuses_leaves_a_marker():
    program("sbatch", "exit 1")
    shell(f"! PATH=$PWD:$PATH {TEMPLATES}/cluster/submit.sh {filled('slurm_gpu.sh', 'true')}")
    assert markers() == ["FAILURE"]


def test_the_marker_job_runs_under_the_users_account():
    program("sbatch", 'echo "$@" >>calls; [ "$1" = --parsable ] && echo 7 || cat >marker')
    script = Path(filled("slurm_gpu.sh", "true"))
    script.write_text(script.read_text().replace("#SBATCH", "#SBATCH --qos=short\n#SBATCH", 1))
    shell(f"PATH=$PWD:$PATH {TEMPLATES}/cluster/submit.sh --account lab --mem-per-cpu=2G {script}")
    words = Path("calls").read_text().splitlines()[1]
    assert " --account lab " in words
    assert "afterany:7" in words
    assert "--mem-per-cpu" not in words  # Slurm refuses it beside --mem
    assert "#SBATCH --qos=short" in Path("marker").read_text()
    assert "gres" not in Path("marker").read_text()


@pytest.mark.parametrize(
    ("engine", "expected"),
    [("docker", f"--group-add {os.getgid()} "), ("podman", "--group-add keep-groups "), ("apptainer", "path=|")],
)
def test_a_container_gets_the_users_groups_and_not_their_python_path(monkeypatch, engine, expected):
    monkeypatch.setenv("PYTHONPATH", "/relion5")
    in_container(program(engine, 'echo "path=$PYTHONPATH| $*" >words'))
    assert expected in Path("words").read_text()
