"""Drive RELION's own programs."""

import re
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import starfile
from scipy import ndimage

from support.jobs import ROOT, shell

TEMPLATES = ROOT / "relion_job_templates"
HAS_SCHEMES = shutil.which("relion_schemer") is not None
"""The RELION on the PATH is 4.0 or later."""
OWN_TEMPLATES = TEMPLATES / ("relion4_5" if HAS_SCHEMES else "relion3.1")
_TYPES = {"Particle": 3, "Coords": 2, "LogFile": 13, "classaverages": 5, "DensityMap": 6}


def new_pipeline(more=""):
    version = "\n# version 50001\n" * HAS_SCHEMES
    Path("default_pipeline.star").write_text(version + "\ndata_pipeline_general\n\n_rlnPipeLineJobCounter 1\n\n" + more)


def run_job_file(template, **values):
    """Have the pipeliner run a shipped job file with some values changed. Returns the nodes, with their 3.1 types."""
    text = (OWN_TEMPLATES / template).read_text()
    for name, value in values.items():
        text, count = re.subn(rf"(?m)^{name} .*$", f"{name} {value}", text)
        assert count == 1
    Path("job.star").write_text(text)
    new_pipeline()
    shell("relion_pipeliner --addJobFromStar job.star")
    shell("relion_pipeliner --RunJobs External/job001/ --sec_wait_after 0 >pipeliner.log 2>&1", timeout_s=120)
    assert Path("External/job001/RELION_JOB_EXIT_SUCCESS").exists()
    assert Path("External/job001/run.err").read_text() == ""
    nodes = starfile.read("default_pipeline.star")["pipeline_nodes"]
    if HAS_SCHEMES:
        pairs = zip(nodes.rlnPipeLineNodeName, nodes.rlnPipeLineNodeTypeLabel, strict=True)
        return {name: number for name, label in pairs for word, number in _TYPES.items() if word in label}
    return dict(zip(nodes.rlnPipeLineNodeName, nodes.rlnPipeLineNodeType, strict=True))


def extract(directory, inputs, box_px=64, more="--bg_radius 28"):
    inputs = inputs if inputs.startswith("--i ") else f"--i micrographs.star {inputs}"
    shell(
        f"mkdir -p {directory}; relion_preprocess {inputs} --part_dir {directory}/ "
        f"--part_star {directory}/particles.star --extract --extract_size {box_px} --norm --invert_contrast {more}"
    )
    return f"{directory}/particles.star"


def box_offsets_px(particles):
    """How far the round particle in each box lies from RELION's centre pixel."""
    offsets = []
    for name in starfile.read(particles)["particles"].rlnImageName:
        number, path = name.split("@")
        stack = mrcfile.read(path)
        box = stack.reshape(-1, *stack.shape[-2:])[int(number) - 1]
        box = ndimage.gaussian_filter(box.astype(np.float32), 2)  # RELION 5 writes float16
        mass = np.maximum(box - 0.4 * box.max(), 0)
        offsets.append(((np.indices(box.shape) - len(box) // 2) * mass).sum(axis=(1, 2)) / mass.sum())
    return np.abs(offsets).max(axis=1)
