"""Thousands of damaged files. Each gives a result or a one-line refusal."""

import random
import struct
from pathlib import Path

import numpy as np
import pytest
from support.jobs import PICKS, attempt
from support.pick_files import FORMATS, import_picks
from support.projects import Project

from relion_racer.relion.particles import ParticlesFile

WORDS = [
    b"",
    b"nan",
    b"-1",
    b"0",
    b"1e8",
    b"-1e8",
    b"1e-30",
    b"1e400",
    b"0.002",
    b"2",
    b"1,5",
    b'"',
    b"'a b'",
    b'""',
    b"#",
]
WORDS += [b"@", b"1@", b"loop_", b"data_", b"data_optics", b"_rlnImageName", b"_rlnOriginXAngst", b"_rlnMagnification"]
WORDS += [b"\xff\xfe", b"\0", b"\r", b"\n\n", b".", b"/", b"x" * 5000, b"Micrographs/m00.mrc", b"1.5@Extract/m0.mrcs"]


def mutate(text, rng):
    lines = text.split(b"\n")
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, other, kind = rng.randrange(len(lines)), rng.randrange(len(lines)), rng.randrange(8)
        if kind < 4:
            words = lines[at].split(b" ")
            words[rng.randrange(len(words))] = rng.choice(WORDS)
            lines[at] = b" ".join(words)
        elif kind == 4:
            lines[at] = rng.choice([b"", lines[other], lines[at] + b"\n" + lines[at]])
        elif kind == 5:
            lines[at], lines[other] = lines[other], lines[at]
        elif kind == 6:
            place = rng.randrange(len(lines[at]) + 1)
            lines[at] = lines[at][:place] + bytes([rng.randrange(256)]) + lines[at][place + 1 :]
        else:
            lines = [*lines[:at], lines[at][: rng.randrange(len(lines[at]) + 1)]]
    return b"\n".join(lines)


def survive(**options):
    job = attempt(**options)
    if job.code:
        job.was_refused()
        return False
    job.succeeded()
    assert b"nan" not in Path("Job/scores.star").read_bytes()
    if "in_coords" not in options and not options.get("skip_bad"):
        again = ParticlesFile("Job/particles.star", None, 12.0).picks
        assert np.isfinite(again.starts_angst).all()
        assert f"Read {len(again):,} particle" in job.log
    return True


def small_project():
    project = Project().add_blobs((60, 60), 12.0)
    defocus = {"rlnDefocusU": 9000, "rlnDefocusV": 9100}
    project.micrographs[0] |= defocus
    project.write_picks().set(**defocus, rlnOriginXAngst=1, rlnOriginYAngst=2)
    return project.extract(24).write()


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("particles.star", {"in_mics": "micrographs.star"}),
        ("particles.star", {"skip_bad": "yes"}),
        ("micrographs.star", PICKS),
        ("Pick/Micrographs/m00_pick.star", PICKS | {"remove_duplicates": "yes"}),
    ],
)
def test_star_files(path, options, seed):
    small_project()
    rng, clean, results = random.Random(seed), Path(path).read_bytes(), []
    for _ in range(200):
        Path(path).write_bytes(mutate(clean, rng))
        results.append(survive(**options))
    assert 0.05 < np.mean(results) < 0.95


@pytest.mark.parametrize(("path", "source"), [("Micrographs/m00.mrc", "micrographs"), ("Extract/m0.mrcs", "stack")])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_mrc_headers(path, source, seed):
    small_project()
    rng, clean, results = random.Random(seed), Path(path).read_bytes(), []
    for _ in range(170):
        raw = bytearray(clean)
        for _ in range(rng.choice([1, 1, 3])):
            word = rng.choice([0, 1, 2, 3, 7, 10, 23, 53, rng.randrange(600)])
            value = rng.choice(
                [0, 1, 2, 3, 6, 12, 15, 23, 59, 101, -1, 32769, 2**31 - 1, -(2**31), rng.getrandbits(31)]
            )
            struct.pack_into("<i", raw, 4 * word, value)
        Path(path).write_bytes(raw[: rng.choice([len(raw)] * 9 + [rng.randrange(len(raw))])])
        results.append(survive(source=source, in_mics="micrographs.star"))
    assert 0.05 < np.mean(results) < 0.95


@pytest.mark.parametrize("name", FORMATS)
def test_other_pickers_files(name):
    project = Project().add_blobs((100, 100), 12.0).write_micrographs()
    options = import_picks(project, *FORMATS[name][:3])
    path = Path("Import/Micrographs/m00" + FORMATS[name][0])
    rng, clean, results = random.Random(0), path.read_bytes(), []
    for _ in range(80):
        path.write_bytes(mutate(clean, rng))
        results.append(survive(**options))
    assert 0 < np.mean(results) < 0.95  # SPIDER's rows count their values, so nearly any damage shows


def test_eman2s_json():
    project = Project().add_blobs((100, 100), 12.0).write_micrographs()
    options = import_picks(project, ".json", '{\n"boxes": [\n', lambda x, y: f'[ {x} , {y} , "manual" ],')
    path, rng, results = Path("Import/Micrographs/m00.json"), random.Random(0), []
    clean = path.read_bytes().rstrip(b",\n") + b"\n]\n}\n"
    for _ in range(150):
        path.write_bytes(mutate(clean, rng))
        results.append(survive(**options))
    assert 0.03 < np.mean(results) < 0.95
