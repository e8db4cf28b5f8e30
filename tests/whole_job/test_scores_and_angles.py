"""Each particle's score and view, which a given map makes quick to find."""

import json
import shutil
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from scipy import ndimage
from support.jobs import centre, shell
from support.maps import centre_with_map, density_of, write_map
from support.projects import Project

import relion_racer
from relion_racer.simulation import micrographs

pytestmark = pytest.mark.usefixtures("known_size")


def test_the_cut_and_the_yield_do_not_follow_the_defocus(monkeypatch):
    monkeypatch.setattr(micrographs, "_DEFOCUS_ANGST", (4_000, 25_000))
    project = Project().add_molecules(8, noise=1.3).write()
    write_map(density_of("lopsided"))
    job, order = centre_with_map(), np.argsort([row["rlnDefocusU"] for row in project.micrographs])
    llrs, scores = (job.scores[x].to_numpy().reshape(8, -1)[order].mean(axis=1) for x in ("racerLLR", "racerScore"))
    assert llrs[:2].mean() < 0.6 * llrs[-2:].mean()
    assert scores[:2].mean() == pytest.approx(scores[-2:].mean(), rel=0.2)
    assert job.table("yields.star", "yields").rlnParticleFigureOfMerit.min() > 0.85


def test_in_python_the_angles_are_those_of_the_projections():
    rng, density = np.random.default_rng(0), ndimage.zoom(density_of("lopsided"), 0.625, order=1)
    tilts_deg, shifts_px = rng.uniform(20, 160, 40), rng.integers(-3, 4, (40, 2))
    views = [ndimage.rotate(density, tilt, (0, 2), reshape=False, order=1).sum(axis=0) for tilt in tilts_deg]
    stack = np.array([np.roll(view, shift, (0, 1)) for view, shift in zip(views, shifts_px, strict=True)])
    centres = relion_racer.centre_stack(stack + rng.normal(0, stack.std() / 2, stack.shape), reference=density)
    assert np.median(np.abs(centres.angles_deg[:, 1] - tilts_deg)) < 3.5  # the views alone are 20° apart
    assert np.abs(centres.shifts_px - shifts_px - (centres.shifts_px - shifts_px).mean(axis=0)).mean() < 0.5
    assert centres.volume.shape == (40, 40, 40)


def test_the_cut_parts_particles_from_junk_and_all_outputs_give_the_same_figures():
    project = Project().add_molecules(4, junk=0.5, crowding=0.12, uneven_ice=0.5, noise=0.6).write()
    write_map(density_of("lopsided"))
    job = centre_with_map()
    is_kept = job.scores.racerScore >= job.table("summary.star", "cut")["rlnParticleFigureOfMerit"]
    assert is_kept[np.isfinite(project.shifts[:, 0])].mean() > 0.9
    assert is_kept[project.is_far_from_particles(job.shifts)].mean() < 0.1
    is_there = ~job.scores.racerFlags.str.contains("duplicate")
    is_good, yields, aligned = is_kept & is_there, job.table("yields.star", "yields"), job.table("aligned.star")
    assert (is_kept & ~is_there).any()
    assert f"{is_good.sum()} of {is_there.sum()} picks" in job.log
    assert job.table("summary.star", "fit_well")["rlnGroupNrParticles"] == is_good.sum()
    assert list(yields.racerFitWell) == list(is_good.groupby(job.scores.rlnMicrographName).sum())
    assert list(aligned.rlnParticleFigureOfMerit) == list(job.scores.racerScore[is_there])
    centred = job.table("summary.star", "centred")["rlnGroupNrParticles"]
    assert centred == yields.rlnGroupNrParticles.sum() == len(job.table()) == is_there.sum()


def test_from_picks_alone_relion_reconstructs_the_true_map_from_this_jobs_boxes(reference, relion):
    true, tools = reference / "maps/betagal.mrc", f"{sys.executable} {reference}/tools"
    shell(f"{tools}/simulate.py {true} . --size 1024 --angpix 3.54 --micrographs 10")
    picks = {"in_parts": None, "in_coords": "autopick.star", "in_mics": "micrographs_ctf.star"}
    centre(**picks, method=None, diameter=None, extract=80, rescale=48)
    shell("relion_reconstruct --i Job/aligned.star --o map.mrc --ctf")
    assert json.loads(shell(f"{tools}/compare_maps.py map.mrc {true}"))["resolution"] <= 21


def test_relion_reconstructs_the_map_from_aligned_star_and_a_local_search_keeps_it(reference, relion):
    true, sizes = reference / "maps/atp_synthase.mrc", "--size 640 --angpix 7 --micrographs 3 --noise 0.5"
    shell(f"{sys.executable} {reference}/tools/simulate.py {true} . {sizes}")
    shutil.copytree("Picks", "Pick/Micrographs")
    shell(
        "mkdir E C; relion_preprocess --i micrographs_ctf.star --coord_dir Pick/ --coord_suffix _autopick.star "
        "--extract --part_dir E/ --part_star E/particles.star --extract_size 56 --scale 40 --norm --bg_radius 17 "
        "--invert_contrast"
    )
    job = centre_with_map(in_parts="E/particles.star", in_3dref=true)
    assert "Job/aligned.star" in Path("Job/RELION_OUTPUT_NODES.star").read_text()
    assert ("rlnAngleRot" in job.table(), "Prior" in Path("Job/aligned.star").read_text()) == (False, False)
    shell(  # as the manual's recipe for other boxes has it
        "relion_image_handler --i Job/initial_model.mrc --o Job/rescaled.mrc --rescale_angpix 9.8 --new_box 40 "
        "--force_header_angpix 9.8"
    )
    shell(
        "relion_reconstruct --i Job/aligned.star --o map.mrc --ctf; relion_refine --i Job/aligned.star --o C/run --K 1 "
        "--ref Job/rescaled.mrc --firstiter_cc --ini_high 30 --iter 1 --ctf --particle_diameter 300 --zero_mask "
        "--flatten_solvent --healpix_order 2 --oversampling 0 --sigma_ang 6.7 --offset_range 1 --offset_step 1 "
        f"--tau2_fudge 4 {'--ctf_corrected_ref' * (shutil.which('relion_schemer') is None)}"
    )
    expected = np.fft.fftn(mrcfile.read("Job/rescaled.mrc"))
    shells = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(40, 1 / 40)] * 3), axis=0).round()
    for name in ("map.mrc", "C/run_it001_class001.mrc"):
        found = np.fft.fftn(mrcfile.read(name))
        for number in range(2, 1 + round(40 * 9.8 / (265 / 8))):
            own, other = found[shells == number], expected[shells == number]
            assert np.vdot(own, other).real > 0.5 * np.linalg.norm(own) * np.linalg.norm(other), (name, number)
    cut = job.table("summary.star", "cut")["rlnParticleFigureOfMerit"]
    shell(f"relion_star_handler --i Job/aligned.star --o good.star --select rlnParticleFigureOfMerit --minval {cut}")
    assert Path("good.star").read_text().count("@") == (job.table("aligned.star").rlnParticleFigureOfMerit >= cut).sum()
