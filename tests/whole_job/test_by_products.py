"""The 3D map, the views and the junk."""

import json
import re
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from scipy import ndimage
from support.jobs import PICKS, attempt, centre, shell
from support.projects import Project
from support.relion import HAS_SCHEMES, extract

from relion_racer import centre_stack
from relion_racer.simulation.specimens import SHAPES

MAP = "Job/initial_model.mrc"


def run(**options):
    return centre(**{"method": None, "diameter": None} | options)


def nodes():
    return starfile.read("Job/RELION_OUTPUT_NODES.star").set_index("rlnPipeLineNodeName")


def test_the_map_is_white_centred_masked_in_the_advised_box_and_kept_by_a_continued_job(report, known_size):
    Project().add_molecules(12, noise=0.6).write()
    job = run()
    with mrcfile.open(MAP) as file:
        density, angpix = file.data.copy(), file.voxel_size.x
    assert (density.shape, angpix) == ((job.table("summary.star", "summary")["rlnImageSize"],) * 3, 4)
    centre_px = ndimage.center_of_mass(density * (density > 0.05 * density.max()))
    assert 4 * np.abs(np.subtract(centre_px, len(density) // 2)).max() < 2.5
    assert density.max() > 3 * -density.min()
    assert np.abs(density[0]).max() < 1e-3 * density.max()
    assert 15 < job.table("summary.star", "model")["rlnCurrentResolution"] < 36
    assert nodes().loc[MAP].tolist() == [6, "DensityMap.mrc.relion.initialmodel"]
    assert "hand is arbitrary" in job.log
    assert "Preferred" not in job.log
    assert starfile.read("Job/views.star").rlnClassDistribution.sum() == pytest.approx(1, abs=1e-3)
    assert "The 3D map and its views" in shell("pdftotext Job/logfile.pdf -")
    Path(MAP).unlink()
    assert "Continuing" in run().log
    np.testing.assert_array_equal(mrcfile.read(MAP), density)


def test_one_view_gives_good_centres_and_a_map_that_is_no_node(known_size):
    project = Project().add_molecules(8, noise=0.6, preferred=0.95).write()
    job = run()
    assert project.ratio(job.centres) < 0.25
    assert not job.warnings
    assert "should not be used as a reference: the particles lie in too few views" in job.log
    assert int(re.search(r"Preferred orientation: (\d+)%", job.log)[1]) > 60
    assert job.table("summary.star", "model")["rlnCurrentResolution"] == 0
    assert MAP not in nodes().index


def test_centre_stack_returns_the_map_in_its_own_box():
    Project().add_molecules(8, noise=0.5).extract(64)
    images = np.concatenate([mrcfile.read(path) for path in Path("Extract").iterdir()])
    assert centre_stack(images).volume.shape == (64, 64, 64)
    assert centre_stack(images[:10]).volume is None


def test_junk_is_flagged_shown_and_removed_only_on_request(report, known_size):
    project = Project().add_molecules(5, noise=0.6, crowding=0.15, junk=0.3).write()
    job = run()
    is_junk, is_far = job.scores.racerFlags.str.contains("junk"), project.is_far_from_particles(job.shifts)
    assert is_junk[is_far].mean() > 0.8
    assert is_junk[~is_far].mean() < 0.03
    assert "Picks flagged as junk" in shell("pdftotext Job/logfile.pdf -")
    job = run(remove_junk="yes", remove_duplicates="no")
    assert (len(job.table()), len(job.table("rejected.star"))) == ((~is_junk).sum(), is_junk.sum())
    attempt(method="scm", remove_junk="yes").was_refused("--remove_junk")


def test_class3d_starts_from_the_map_and_still_agrees_with_the_truth(relion, reference, known_size):
    Project().add_molecules(10, angpix=7.0, shape=(380, 380), noise=0.5).write_picks()
    box_px = run(**PICKS).table("summary.star", "summary")["rlnImageSize"]
    inputs = "--i Job/micrographs.star --coord_dir Job/ --coord_suffix _racer.star"
    particles = extract("Extract", inputs, box_px, f"--bg_radius {box_px * 3 // 8}")
    shell(
        f"mkdir C; relion_refine --i {particles} --o C/run --ref {MAP} --firstiter_cc --ini_high 40 --iter 2 --K 1 "
        f"--ctf {'--ctf_corrected_ref' * (not HAS_SCHEMES)} --particle_diameter 200 "
        "--flatten_solvent --zero_mask --oversampling 1 --healpix_order 1 --offset_range 1 --offset_step 2 "
        "--tau2_fudge 4 --norm --scale --pad 1 --dont_check_norm"
    )
    mrcfile.write("true.mrc", SHAPES["lopsided"]().density(64, 4.0), voxel_size=4.0)
    for path in (MAP, "C/run_it002_class001.mrc"):
        found = json.loads(shell(f"{sys.executable} {reference}/tools/compare_maps.py {path} true.mrc"))
        assert found["correlation"] > 0.85
