"""Do what the end of a log says, as a user would in RELION's GUI, and see where the particles then lie."""

import re
import shlex
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import mrcfile
import numpy as np
import starfile

from support.jobs import shell
from support.relion import HAS_SCHEMES

_JOBS = ("Particle extraction", "Subset selection", "2D classification", "3D classification")
_CLASSIFIED = 12
"""Particles that a 3D classification gets. All of them would take minutes."""


@dataclass
class Step:
    heading: str
    settings: dict = field(default_factory=dict)
    commands: list = field(default_factory=list)

    @property
    def job(self):
        return next((job for job in _JOBS if job in self.heading), "commands")

    def is_yes(self, label):
        return self.settings.get(label, "No").startswith("Yes")


def read_advice(log):
    """The next job, and the others. Each is a paragraph of a sentence and indented lines."""
    steps = []
    for paragraph in log[log.rindex("\nTime: ") :].strip().split("\n\n")[1:]:
        if "\n  " not in paragraph:  # the verdict
            continue
        steps.append(step := Step(paragraph.splitlines()[0]))
        for line in re.findall(r"(?m)^  (.*)", paragraph):
            if line.startswith("relion_"):
                step.commands.append(line)
            else:
                label, value = re.fullmatch(r"(.*?\?|.*?(?=: (?!re-center)))\:? (.*)", line).groups()
                step.settings[label] = value
    *later, first = steps
    for number, step in enumerate(later):
        if "as for the next job" in step.heading:
            step.settings = first.settings | step.settings
        elif "as above" in step.heading:
            step.settings = next(x for x in later[:number][::-1] if x.job == step.job).settings | step.settings
    return first, later


def run(step, **stand_ins):
    """Returns the tables that it makes. `next` and `that` stand for the output of those jobs."""

    def value(label):
        text = step.settings[label]
        return stand_ins["next" if "next" in text else "that"] if "job's" in text else text

    if step.commands:
        shell("\n".join(step.commands))
        return [f"{words[words.index('--o') + 1]}.star" for words in map(shlex.split, step.commands)]
    directory = next(x for x in (f"Later/job{number:03d}/" for number in count(1)) if not Path(x).exists())
    Path(directory).mkdir(parents=True)
    if step.job == "Subset selection":
        source = value(next(label for label in step.settings if label.startswith("OR select from")))
        cut = f"--select {value('Metadata label for subset selection')} --minval {value('Minimum metadata value')}"
        most = step.settings.get("Maximum metadata value", 9999)
        shell(f"relion_star_handler --i {source} --o {directory}selected.star {cut} --maxval {most}")
        return [f"{directory}selected.star"]
    if step.job == "2D classification":
        shell(
            f"relion_refine --i {value('Input images STAR file')} --o {directory}run --K 2 --iter 1 --psi_step 60 "
            f"--particle_diameter {value('Mask diameter (A)')} {'--ctf' * step.is_yes('Do CTF-correction?')} "
            "--oversampling 0 --offset_range 1 --offset_step 1 --zero_mask"
        )
        return [f"{directory}run_it001_data.star"]
    return [(_extract if step.job == "Particle extraction" else _classify)(step, value, directory)]


def _extract(step, value, directory):
    box = int(value("Particle box size (pix)"))
    final = int(value("Re-scaled size (pixels)")) if step.is_yes("Rescale particles?") else box
    words = [f"--i {value('micrograph STAR file')} --extract --extract_size {box} --norm --bg_radius {final * 3 // 8}"]
    if step.is_yes("OR re-extract refined particles?"):
        words.append(f"--reextract_data_star {value('Refined particles STAR file')}")
        words += ["--reset_offsets"] * step.is_yes("Reset the refined offsets to zero?")
        words += ["--recenter"] * step.is_yes("OR: re-center refined coordinates?")
    elif HAS_SCHEMES:
        words.append(f"--coord_list {value('Input coordinates').split()[0]}")
    else:
        folder, suffix = re.search(r"(\S*)coords_suffix(\S*)", value("Input coordinates")).groups()
        words.append(f"--coord_dir {folder} --coord_suffix {suffix}")
    words += [f"--scale {final}"] * (final != box) + ["--invert_contrast"] * step.is_yes("Invert contrast?")
    words.append(step.settings.get("Additional arguments", ""))
    shell(f"relion_preprocess {' '.join(words)} --part_dir {directory} --part_star {directory}particles.star")
    return f"{directory}particles.star"


def _classify(step, value, directory):
    """One iteration. A global search is coarser than the GUI's, to save time."""
    blocks = starfile.read(value("Input images STAR file"))
    rows = blocks["particles"]
    starfile.write(blocks | {"particles": rows[:: -(-len(rows) // _CLASSIFIED)]}, f"{directory}some.star")
    search = "--healpix_order 1"
    if step.is_yes("Perform local angular searches?"):
        assert value("Angular sampling interval") == "7.5 degrees"
        search = f"--healpix_order 3 --sigma_ang {float(value('Local angular search range')) / 3}"
    shell(
        f"relion_refine --i {directory}some.star --o {directory}run --ref {value('Reference map')} --K 1 --iter 1 "
        f"--ctf --ini_high {value('Initial low-pass filter (A)')} --particle_diameter {value('Mask diameter (A)')} "
        f"--sym {value('Symmetry')} {search} --oversampling 0 --offset_range 2 --offset_step 1 --pad 1 --zero_mask "
        f"{'--firstiter_cc' * (not step.is_yes('Ref. map is on absolute greyscale?'))} "
        f"{'--ctf_corrected_ref' * (step.is_yes('Has reference been CTF-corrected?') and not HAS_SCHEMES)}"
    )
    return f"{directory}run_it001_data.star"


def read_particles(path):
    """The rows, each with the columns of its optics group."""
    blocks = starfile.read(path, always_dict=True)
    return blocks["particles"].merge(blocks["optics"], on="rlnOpticsGroup", suffixes=("", "_of_the_group"))


def read_box(name):
    number, path = name.split("@")
    with mrcfile.mmap(path.removesuffix(":mrcs"), permissive=True) as file:
        return file.data.reshape(-1, *file.data.shape[-2:])[int(number) - 1].astype(np.float32)


def offset_px(box, expected):
    """(x, y) in the pixels of `expected`: where its middle lies from that of the box, which may be binned.

    They share their noise, so its correlation has one sharp peak. A wrong box or pixel size gives none.
    """
    side, half = len(expected), len(box) // 2
    spectra = [np.fft.fftshift(np.fft.fft2(image - image.mean())) for image in (box, expected)]
    product = np.pad(spectra[0], side // 2 - half) * spectra[1].conj()
    correlation = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(product / (np.abs(product) + 1e-9))).real)
    assert correlation.max() > 0.35 * (2 * half / side) ** 2
    return np.array(np.unravel_index(correlation.argmax(), correlation.shape))[::-1] - side // 2


def agreement(reference, particles):
    """The mean correlation of the boxes with RELION's projections of the map at their angles and origins."""
    rows = read_particles(particles)
    rows = rows[np.isclose(rows.rlnImagePixelSize, rows.rlnImagePixelSize[0])][:40]
    blocks = starfile.read(particles, always_dict=True)
    starfile.write(
        {"optics": blocks["optics"], "particles": rows[list(blocks["particles"])]}, "views.star", overwrite=True
    )
    shell(f"relion_project --i {reference} --ang views.star --o projected --ctf --angpix {rows.rlnImagePixelSize[0]}")
    pairs = zip(mrcfile.read("projected.mrcs"), map(read_box, rows.rlnImageName), strict=True)
    return np.mean([np.corrcoef(view.ravel(), box.ravel())[0, 1] for view, box in pairs])
