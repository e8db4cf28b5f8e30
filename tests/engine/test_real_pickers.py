"""Picks that err as real pickers' do, on grids as they are."""

import re

import numpy as np
import pytest
from support.jobs import centre
from support.projects import Project

from relion_racer.centring.survey.signal_test import SignalTest
from relion_racer.engine.sampling import choose_sample
from relion_racer.images.ctf import CTF_DTYPE
from relion_racer.images.memory import ImagesInMemory
from relion_racer.images.micrograph import PickedMicrograph
from relion_racer.windows import Windows

GRID = {"shape": (560, 560), "angpix": 5.0, "crowding": 0.3, "uneven_ice": 0.5, "noise": 0.6}


def run(**options):
    return centre(**{"method": None, "diameter": None} | options)


def stated_angst(job):
    return float(re.search(r"([\d.]+) Å after", job.log)[1])


@pytest.mark.parametrize(
    ("specimen", "diameter", "blob"), [("shell", 140, 0.4), ("barrel", 180, 0.4), ("Y", 170, 0.35)]
)
def test_picks_on_a_wall_a_half_or_an_arm_end_on_the_centre(specimen, diameter, blob):
    project = Project().add_molecules(8, specimen=specimen, blob=blob, **GRID).write()
    job = run()
    assert project.errors(0).mean() > 0.15 * diameter
    assert project.ratio(job.shifts) < 0.25
    assert stated_angst(job) > project.errors(job.shifts).mean() / 2
    assert job.table("summary.star", "summary")["rlnParticleDiameter"] == pytest.approx(diameter, rel=0.2)
    assert not job.warnings


def test_the_right_diameter_is_kept_without_a_warning_though_the_picks_show_a_wall():
    project = Project().add_molecules(5, specimen="shell", blob=0.4, **GRID).write()
    job = run(diameter=140, keep_diameter="yes")
    assert project.ratio(job.shifts) < 0.25
    assert not job.warnings


def test_frost_and_fading_neither_spoil_the_model_nor_pass_for_a_second_specimen():
    project = Project().add_molecules(10, frost=0.15, fading=0.5, **GRID).write()
    job, is_frost = run(), np.isnan(project.shifts[:, 0])
    assert project.ratio(job.shifts) < 0.3
    assert job.table("summary.star", "summary")["rlnNrClasses"] == 48
    assert job.scores.racerFlags[~is_frost].str.contains("junk").mean() < 0.05


def test_specks_no_larger_than_the_particle_are_junk_and_no_second_specimen(monkeypatch):
    monkeypatch.setattr("relion_racer.simulation.micrographs._FROST_RADII", (0.15, 0.3))
    project = Project().add_molecules(12, frost=0.3, blob=0.8, **GRID | {"crowding": 0.15}).write()
    job = run()
    is_junk, is_far = job.scores.racerFlags.str.contains("junk"), project.is_far_from_particles(job.shifts)
    assert is_junk[is_far].mean() > 0.75
    assert is_junk[~is_far].mean() < 0.05
    assert job.table("summary.star", "summary")["rlnNrClasses"] == 48


@pytest.mark.parametrize(("contrast", "is_empty"), [(0, True), (0.15, False)])
def test_an_image_is_empty_only_if_it_shows_nothing_however_far_below_the_others(contrast, is_empty):
    rng, disc = np.random.default_rng(0), np.hypot(*np.indices((40, 40)) - 20) < 8
    *usual, last = (
        Windows(np.float32(height * disc + rng.standard_normal((100, 40, 40))), None, None, None)
        for height in (1, 1, 1, contrast)
    )
    assert SignalTest.of([*usual, last], 8, 1).finds_nothing(last) == is_empty


def test_a_model_that_shows_little_beyond_the_pickers_peaks_claims_no_gain():
    project = Project().add_molecules(8, blob=0.6, **GRID | {"noise": 3.5}).write()
    job = run()
    assert job.warnings
    assert stated_angst(job) > 0.8 * project.errors(job.shifts).mean()


def test_blobs_in_empty_ice_are_not_called_particles():
    Project().add_molecules(5, contrast=0, blob=0.7, **GRID).write()
    job = run()
    assert "no signal" in job.warnings
    assert not re.search("Centred|good", job.log)
    assert not job.centres.any()


def test_mostly_bad_micrographs_are_centred_on_the_good_ones_and_the_headline_says_so():
    project = Project()
    for number in range(40):
        project.add_molecules(contrast=number % 5 == 2, **GRID)
    project.write()
    job, count = run(), np.isfinite(project.shifts[:, 0]).sum()
    assert project.ratio(job.shifts) < 0.2
    centred, total = (int(x.replace(",", "")) for x in re.search(r"Centred (\S+) of (\S+) particles", job.log).groups())
    assert (centred, total) == (pytest.approx(count, rel=0.05), len(project.particles))


@pytest.mark.parametrize("factor", [0.94, 1.07, 0.5, 2])
def test_a_wrong_scale_is_named_with_the_factor_that_mends_it(factor):
    project = Project().add_molecules(4, **GRID)
    for row in project.particles:
        row["rlnCoordinateX"], row["rlnCoordinateY"] = row["rlnCoordinateX"] * factor, row["rlnCoordinateY"] * factor
    project.write()
    job = run(remove_edge="yes")
    assert "the coordinates do not fit" in job.log
    assert len(job.table()) == len(project.particles)
    assert float(re.search(r"seems to be ([\d.]+)\.", job.warnings)[1]) == pytest.approx(1 / factor, rel=0.01)


def test_the_sample_of_a_large_set_spans_many_micrographs_both_optics_and_all_defocus():
    rng, file, images = np.random.default_rng(0), ImagesInMemory.of(np.zeros((1, 8, 8))), []
    for number in range(3000):
        ctf = np.zeros(300, CTF_DTYPE)
        ctf["defocus_u_angst"], ctf["voltage_kv"] = rng.uniform(5000, 25000), 200 if number % 10 else 300
        images.append(PickedMicrograph(file, 1.0, rng.uniform(0, 4000, (300, 2)), ctf))
    parts = choose_sample(images, 2560).values()
    ctfs = np.array([part.ctf[0] for part in parts])
    assert (len(parts), sum(map(len, parts))) == (64, 2560)
    assert (ctfs["voltage_kv"] == 300).mean() == pytest.approx(0.1, abs=0.03)
    assert np.histogram(ctfs["defocus_u_angst"], 4, (5000, 25000))[0].min() > 12
    assert max(np.ptp(part.positions_px[:, 0]) for part in parts) < 900  # a strip of each is read
