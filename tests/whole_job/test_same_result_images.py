"""Awkward images and projects give the result of clean ones."""

import os
import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from support.jobs import as_command, centre
from support.projects import Project, edit_mrc, table_text, write_mrc

from relion_racer.images.ctf import CTF_DTYPE, evaluate_ctf
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.specimens import lopsided

pytestmark = pytest.mark.usefixtures("known_size")
FIRST = "Micrographs/m00.mrc"


@pytest.mark.parametrize("source", ["micrographs", "stack"])
@pytest.mark.parametrize("method", ["scm", "profile"])
@pytest.mark.parametrize(
    ("shape", "angpix", "box"), [((256, 256), 11, 32), ((631, 577), 4.1, 81), ((1400, 1501), 1.9, 170)]
)
def test_clean_particles_come_back_without_bias(source, method, shape, angpix, box):
    project = Project().add_blobs(shape, angpix, noise=0.001).add_blobs(shape, angpix, noise=0.001).extract(box).write()
    found = centre(source=source, method=method, in_mics="micrographs.star").centres
    assert np.abs((found - project.shifts).mean(axis=0)).max() < 0.1 * angpix
    assert project.errors(found).mean() < 1.5


def test_every_mode_and_any_size_in_one_job():
    project = Project()
    for number, dtype in enumerate(("i1", "i2", "f4", "u2", "f2")):
        project.add_blobs([(199, 211), (101, 307)][number % 2])
        offset = {"u2": 40000, "i1": 20}.get(dtype, 0)
        edit_mrc(f"Micrographs/m{number:02d}.mrc", lambda x, t=dtype, c=offset: (100 * x + c).round().astype(t))
    assert project.write().errors(centre().centres).max() < 1


def patch(offset, content):
    def change(raw):
        raw[offset : offset + len(content)] = content

    return change


def extend_header(raw):
    raw[92:96] = struct.pack("<i", 777)
    raw[1024:1024] = b"x" * 777


def swap_bytes(raw):
    raw[:] = np.frombuffer(raw, "<u4").byteswap().tobytes()


@pytest.mark.parametrize(
    "change", [patch(208, bytes(8)), patch(208, b"pam \x11\x11ab"), patch(28, bytes(24)), extend_header, swap_bytes]
)
def test_odd_headers(change):
    Project().add_blobs().write()
    clean = centre(o="Clean").centres
    change(raw := bytearray(Path(FIRST).read_bytes()))
    Path(FIRST).write_bytes(raw)
    np.testing.assert_allclose(centre().centres, clean, atol=1e-3)  # swapped bytes are binned by the array code


@pytest.mark.parametrize("box", [56, 57])
def test_a_shuffled_subset_of_a_stack_named_mrc(box):
    project = Project().add_blobs().extract(box, "Extract/{}.mrc").take([9, 0, 4, 5])
    project.particles[1]["rlnImageName"] = "1@Extract/0.mrc"
    project.particles[2]["rlnImageName"] += ":mrcs"
    assert project.write().errors(centre().centres).max() < 1.5


@pytest.mark.parametrize("name", ["1@Extract/m0.mrcs", "Extract/m0.mrcs"])
def test_a_stack_of_one_image(name):
    project = Project().add_blobs().take([3]).extract(56).set(rlnImageName=name).write()
    assert project.errors(centre().centres).max() < 1.5


def test_a_long_stack_is_done_in_parts():
    project = Project().add_blobs((700, 700), 18).extract(18).write()
    job = centre()
    assert len(project.particles) > 1500
    assert project.errors(job.centres).max() < 5


class TestTheMicrographsPixelSize:
    @pytest.fixture
    def project(self):
        return Project().add_blobs().extract(56, "Extract/job007/m{}.mrcs").write()

    def check(self, project, source, **options):
        job = centre(**options)
        assert "Images: the micrographs" in job.log
        assert f"Pixel size: 6 Å, from {source}" in job.log
        assert project.errors(job.centres).max() < 1
        return job

    def test_the_option_comes_first(self, project):
        Path("micrographs.star").write_text(Path("micrographs.star").read_text().replace("6.0", "9.0"))
        self.check(project, "--angpix", angpix=6, in_mics="micrographs.star")

    def test_then_the_micrographs_file(self, project):
        project.optics[0]["rlnMicrographPixelSize"] = 9
        self.check(project.write(), "micrographs.star", in_mics="micrographs.star")

    def test_then_the_particles_file(self, project):
        project.optics[0]["rlnMicrographPixelSize"] = 6
        self.check(project.write(), "particles.star")

    def test_then_the_extract_job(self, project):
        row = {"rlnJobOptionVariable": "star_mics", "rlnJobOptionValue": "micrographs.star"}
        Path("Extract/job007/job.star").write_text(table_text("joboptions_values", [row]))
        self.check(project, "micrographs.star")

    def test_then_the_header_with_a_warning(self, project):
        write_mrc(FIRST, mrcfile.read(FIRST), 6)
        assert "--angpix" in self.check(project, "the MRC headers").warnings

    def test_without_it_the_stack_serves_and_duplicates_are_not_counted(self, project):
        job = centre()
        assert "Images: the stack" in job.log
        assert "Duplicates were not counted" in job.log
        assert project.errors(job.centres).max() < 1.5


def test_the_micrographs_file_adds_paths_and_ctf():
    project = Project().add_molecules().write().write_micrographs()
    clean = centre(o="Clean").centres
    rows = [
        {"rlnMicrographName": "m00.mrc"} | {k: v for k, v in row.items() if "Coord" in k} for row in project.particles
    ]
    Path("particles.star").write_text(table_text("particles", rows))
    table = centre(in_mics="micrographs.star").table()
    np.testing.assert_allclose(-4 * table[["rlnOriginX", "rlnOriginY"]].to_numpy(), clean, atol=1e-4)


@pytest.mark.parametrize("change", ["mirrored", "subtracted"])
def test_a_stack_that_does_not_match_its_micrographs_is_preferred(change):
    project = Project().add_molecules().extract(72).write()
    assert "Images: the micrographs" in centre(in_mics="micrographs.star").log
    if change == "mirrored":
        edit_mrc(FIRST, lambda pixels: pixels[::-1])
    else:
        rng = np.random.default_rng(project.seed)
        signal = simulate_micrograph(rng, lopsided(), (660, 660), 4.0, Conditions(noise=0)).pixels
        edit_mrc(FIRST, lambda pixels: pixels + signal)
    assert "Images: the stack, since its images differ" in centre(in_mics="micrographs.star").log


def test_protein_white_in_the_micrograph():
    project = Project().add_blobs(contrast=1).write()
    job = centre()
    assert "protein is white, found from the data" in job.log
    assert project.errors(job.centres).max() < 1
    assert "do not look dark" in centre(contrast="dark").warnings


def through(project, transfer, **ctf):
    """Filter the micrograph by a function of its CTF."""
    row = project.set(**ctf).particles[0]
    values = (*(row[f"rlnDefocus{x}"] for x in ("U", "V", "Angle")), 300, 2.7, 0.1, row.get("rlnPhaseShift", 0), 0)
    pixels = mrcfile.read(FIRST)
    factor = transfer(evaluate_ctf(np.array([values], CTF_DTYPE), pixels.shape, 4.0)[0])
    write_mrc(FIRST, np.fft.irfft2(np.fft.rfft2(pixels) * factor, pixels.shape).astype(np.float32))


class TestOtherTransfers:
    @pytest.fixture
    def project(self):
        return Project().add_molecules(shape=(1024, 1024))

    def test_tilted_data(self):
        project = Project().add_molecules(shape=(1536, 1536))  # from 256 particles, any change can move a fit by half
        clean = project.write().ratio(centre(method="auto").centres)
        for row in project.particles:
            for label in ("rlnDefocusU", "rlnDefocusV"):
                row[label] += 5000 * (row["rlnCoordinateX"] / 1024 - 0.5)
        assert project.write().ratio(centre(method="auto").centres) < min(0.45, 1.2 * clean)

    def test_flipped_images(self, project):
        clean = project.write().ratio(centre(method="auto").centres)
        through(project, np.sign)
        job = centre("--ctf_phase_flipped", method="auto")
        assert "already phase-flipped" in job.log
        assert project.ratio(job.centres) < min(0.45, 1.2 * clean)

    def test_a_premultiplied_stack(self, project):
        through(project, lambda ctf: ctf)
        project.extract(80).optics[0]["rlnCtfDataAreCtfPremultiplied"] = 1
        project.write()
        job = centre(method="auto")
        assert "CTF: premultiplied" in job.log
        assert project.ratio(job.centres) < 0.45

    def test_a_phase_plate(self):
        project = Project().add_blobs((700, 700), 4.0, noise=0)
        through(project, lambda ctf: ctf, rlnDefocusU=5000, rlnDefocusV=5000, rlnDefocusAngle=0, rlnPhaseShift=80)
        project.write()
        job = centre()
        assert "protein is dark" in job.log
        assert project.errors(job.centres).max() < 1


def test_picks_at_the_edge_are_flagged_and_stay_inside():
    project = Project().add_blobs().write()
    edit_mrc(FIRST, lambda pixels: pixels[:, :182])
    job = centre()
    x = np.array([row["rlnCoordinateX"] for row in project.particles])
    near = x > 160
    assert project.errors(job.centres)[~near].max() < 1.5
    assert set(job.scores.racerFlags[~near]) == {"none"}
    assert all("edge" in flags or "outside" in flags for flags in job.scores.racerFlags[near])
    assert (x + job.centres[:, 0] / 6 <= np.maximum(x, 181.001)).all()


def test_spaces_accents_links_no_slash_and_a_read_only_home(monkeypatch):
    Path("mön projet").mkdir()
    monkeypatch.chdir("mön projet")
    project = Project().add_blobs().write()
    os.rename("Micrographs", "../elsewhere")
    os.symlink("../elsewhere", "Micrographs")
    Path("../home").mkdir(mode=0o555)
    job = as_command(o="my jöb", cpu=None, env={"HOME": os.path.abspath("../home"), "LC_ALL": "C"}).succeeded()
    assert project.errors(job.centres).max() < 1
    nodes = list(job.table("RELION_OUTPUT_NODES.star", "output_nodes").rlnPipeLineNodeName)
    assert (nodes[0], nodes[-1]) == ("my jöb/particles.star", "my jöb/logfile.pdf")
    assert not os.listdir("../home")
    assert sorted(os.listdir()) == ["Micrographs", "my jöb", "particles.star"]
