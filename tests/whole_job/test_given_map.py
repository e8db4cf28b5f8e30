"""The user's map; and each particle's view and score."""

import gzip
import re
import shutil
import sys
import tracemalloc
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from scipy import ndimage
from support.jobs import attempt, centre, reference_score, shell
from support.projects import Project, link_reference_set
from support.shortfalls import falls_short, reach

import relion_racer
from relion_racer.engine.given_map import GivenMap
from relion_racer.errors import RacerError
from relion_racer.images import map_files
from relion_racer.images.map_files import read_map
from relion_racer.simulation import micrographs
from relion_racer.simulation.specimens import SHAPES

ANGPIX = 4.0


def density_of(name, side_px=64):
    specimen = SHAPES[name]()
    edges = [(np.arange(side_px + 1) - side_px // 2 - 0.5) * ANGPIX] * 3
    counts = np.histogramdd(specimen.places_angst[:, ::-1], edges, weights=specimen.daltons)[0]
    return ndimage.gaussian_filter(counts, specimen.width_angst / ANGPIX).astype(np.float32)


def write_map(density, path="map.mrc", angpix=ANGPIX, axes=(1, 2, 3)):
    with mrcfile.new(path, np.ascontiguousarray(density, np.float32), overwrite=True) as file:
        file.header.mapc, file.header.mapr, file.header.maps = axes
        file.voxel_size = angpix
    return path


def run(**options):
    return centre(**{"method": None, "diameter": None, "in_3dref": "map.mrc"} | options)


def as_from_the_emdb(density):
    write_map((900 * density[6:61, 3:, :60] + 5).transpose(2, 0, 1), "emd.map", axes=(2, 3, 1))
    Path("emd.map.gz").write_bytes(gzip.compress(Path("emd.map").read_bytes(), 1))
    return "emd.map.gz", np.array([32 - 33, 32 - 33, 32 - 30])


def with_a_solvent(density, level):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(density.shape), 1)
    solvent = density.max() * (level + 0.05 * noise / noise.std())
    return (density + solvent) * (np.linalg.norm(np.indices(density.shape) - 32, axis=0) < 31)


def with_header(path, **fields):
    with mrcfile.open(path, "r+") as file:
        for name, value in fields.items():
            file.header[name] = value
    return path


def in_unsigned_bytes(density):
    values = np.round(100 + 150 * density / density.max()).astype(np.uint8)
    mrcfile.write("map.mrc", values.view(np.int8), voxel_size=ANGPIX)
    return "map.mrc"


FORMS = {
    "plain": lambda x: (write_map(x) + ":mrc", np.zeros(3)),
    "inverted and off centre": lambda x: (write_map(-np.roll(x, 3, 2)), np.array([0, 0, 3])),
    "a noisy half map": lambda x: (
        write_map(x + np.random.default_rng(0).normal(0, x.max() / 10, x.shape)),
        np.zeros(3),
    ),
    "from the EMDB": as_from_the_emdb,
    "a noisy solvent above 0, in a sphere": lambda x: (write_map(with_a_solvent(x, 0.12)), np.zeros(3)),
    "a noisy solvent below 0, in a sphere": lambda x: (write_map(with_a_solvent(x, -0.12)), np.zeros(3)),
    "MZ of 1": lambda x: (with_header(write_map(x), mz=1), np.zeros(3)),
    "no cell along Z, and no angles": lambda x: (with_header(write_map(x), cella=(256, 256, 0), cellb=0), np.zeros(3)),
    "a stack of one volume": lambda x: (with_header(write_map(x), ispg=401), np.zeros(3)),
    "unsigned bytes": lambda x: (in_unsigned_bytes(x), np.zeros(3)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_map_as_users_have_it_gives_the_same_centred_molecule(form):
    path, centre_px = FORMS[form](density := density_of("lopsided"))
    given = GivenMap.of(read_map(path, None))
    np.testing.assert_allclose(given.centre_angst, centre_px * ANGPIX, atol=3 if "sphere" in form else 1)
    assert given.diameter_angst == pytest.approx(180, rel=0.12)
    inner = (np.linalg.norm(np.indices(density.shape) - 32, axis=0) < 27) | ("sphere" not in form)
    assert np.corrcoef(ndimage.gaussian_filter(given.centred(ANGPIX, 64), 1)[inner], density[inner])[0, 1] > 0.93


@pytest.mark.parametrize(
    ("fields", "phrase"),
    [
        ({"cellb": (90, 90, 120)}, "angles of 90, 90, 120"),
        ({"cella": (256, 256, 200)}, "unequal sides of 4 x 4 x 3.125"),
        ({"ispg": 401, "mz": 32}, "a stack of 2 maps"),
        ({"nz": 65}, "truncated"),
    ],
)
def test_a_header_that_cannot_be_read_rightly_is_refused(fields, phrase):
    with pytest.raises(RacerError, match=phrase):
        read_map(with_header(write_map(density_of("lopsided")), **fields), None)


def test_a_large_map_is_binned_as_it_is_read_and_keeps_its_place(monkeypatch):
    density = np.pad(np.roll(density_of("lopsided"), (3, -2), (0, 2)), [(30, 31), (33, 33), (40, 40)])
    whole = GivenMap.of(read_map(write_map(density), None))
    monkeypatch.setattr(map_files, "_BINNED_SIDE_PX", 50)
    monkeypatch.setattr(map_files, "_PIECE_VOXELS", 2**16)
    tracemalloc.start()
    binned, peak_bytes = read_map("map.mrc", None), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < density.nbytes / 3
    np.testing.assert_allclose(GivenMap.of(binned).centre_angst, whole.centre_angst, atol=0.3)
    assert GivenMap.of(binned).diameter_angst == pytest.approx(whole.diameter_angst, rel=0.04)


@pytest.mark.parametrize(
    ("density", "angpix", "phrase"),
    [
        (np.eye(64), 4, "not a 3D map"),
        (np.ones((16, 16, 16)), 4, "constant"),
        (np.pad(np.ones((8, 8, 8)), 8), 4, "a mask"),
        (np.pad(np.full((8, 8, 8), 2), 8), 0, "--ref_angpix"),
        (np.pad(np.full((8, 8, 8), 2), 8), 1, "--ref_angpix"),
        (None, 4, "cannot be read as a map"),
    ],
)
def test_what_is_no_map_or_has_no_voxel_size_is_refused(density, angpix, phrase):
    Project().add_blobs().write()
    write_map(density, angpix=angpix) if density is not None else Path("map.mrc").write_text("data_\n" * 400)
    attempt(method=None, in_3dref="map.mrc").was_refused("map.mrc", phrase)


@pytest.mark.parametrize("form", ["plain", "sharpened and of the other hand"])
def test_a_few_dozen_particles_end_on_the_maps_centre_of_mass(form):
    project, density = Project().add_molecules(noise=0.8).take(range(40)).write(), np.roll(density_of("lopsided"), 4, 0)
    write_map(density if form == "plain" else (density - 0.7 * ndimage.gaussian_filter(density, 3))[:, ::-1])
    job = run()
    assert project.ratio(job.shifts) < 0.25
    assert not job.warnings
    assert float(re.search(r"given map, moved by ([\d.]+) Å", job.log)[1]) == pytest.approx(16, abs=4)
    with mrcfile.open("Job/initial_model.mrc") as file:
        assert file.data.shape[0] == job.table("summary.star", "summary")["rlnImageSize"]
        if form == "plain":
            np.testing.assert_allclose(ndimage.center_of_mass(file.data), len(file.data) // 2, atol=0.3)


def test_a_continued_job_keeps_its_early_model_and_notices_another_map():
    project = Project().add_molecules(6, noise=0.6).write()
    write_map(density_of("lopsided"))
    assert run().table("summary.star", "final")["rlnGroupNrParticles"] == 600
    project.add_molecules().write()
    assert "6 are already done" in run().log
    write_map(np.roll(density_of("lopsided"), 1, 0))
    assert "Learning from" in run().log


@pytest.mark.parametrize(("specimen", "angpix"), [("barrel", ANGPIX), ("lopsided", 1.3 * ANGPIX)])
def test_a_wrong_map_is_named_and_the_job_does_as_well_as_without_it(specimen, angpix):
    project = Project().add_molecules(4, noise=0.6).write()
    write_map(density_of(specimen), angpix=angpix)
    job = run()
    assert "The given map was not used" in job.warnings
    assert project.ratio(job.shifts) < 0.25


def is_offered(job):
    return "initial_model" in Path("Job/RELION_OUTPUT_NODES.star").read_text() or "Reference map" in job.log


@pytest.mark.parametrize("kind", ["a ball", "low-passed", "too faint"])
def test_a_map_whose_detail_cannot_show_is_unconfirmed_and_changes_nothing(kind):
    Project().add_molecules(noise=4 if kind == "too faint" else 0.8).take(range(40)).write()
    is_coarse = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(64, ANGPIX)] * 3), axis=0) < 1 / 60
    ball = ndimage.gaussian_filter(2.0 * (np.linalg.norm(np.indices((64,) * 3) - 32, axis=0) < 16), 3)
    write_map(
        {"a ball": ball, "low-passed": np.fft.ifftn(np.fft.fftn(density_of("lopsided")) * is_coarse).real}.get(
            kind, density_of("lopsided")
        )
    )
    job, without = run(), run(in_3dref=None, o="Without")
    assert "it is unconfirmed" in job.warnings
    assert ("is the given map" in job.log, job.scores.equals(without.scores)) == (False, True)
    assert Path("Job/summary.star").read_text() == Path("Without/summary.star").read_text()


@pytest.mark.parametrize("factor", [0.88, 1.12])
def test_a_voxel_size_that_is_a_little_off_is_measured(factor):
    Project().add_molecules(noise=0.6).take(range(60)).write()
    write_map(density_of("lopsided"), angpix=factor * ANGPIX)
    measured = re.search(r"with a voxel size of about ([\d.]+\d)", run().warnings)[1]
    assert float(measured) == pytest.approx(ANGPIX, rel=0.04)
    assert is_offered(run(ref_angpix=measured))


def test_a_map_that_one_job_has_condemned_is_not_believed_by_the_next():
    Project().add_molecules(2, noise=0.6, preferred=0.95).write()
    assert "should not be used" in run(in_3dref=None, o="First").log
    job = run(in_3dref=shutil.copy("First/initial_model.mrc", "copy.mrc"))
    assert "the job that made it found that the particles lie in too few views" in job.warnings
    assert not is_offered(job)


def test_a_right_map_serves_a_grid_that_is_mostly_empty():
    project = Project().add_molecules(11, noise=0.6).add_molecules(17, (660, 400), noise=0.6, contrast=0).write()
    write_map(density_of("lopsided"))
    job = run()
    assert ("given map" in job.warnings, project.ratio(job.shifts) < 0.25) == (False, True)


def test_the_cut_and_the_yield_do_not_follow_the_defocus(monkeypatch):
    monkeypatch.setattr(micrographs, "_DEFOCUS_ANGST", (4_000, 25_000))
    project = Project().add_molecules(8, noise=1.3).write()
    write_map(density_of("lopsided"))
    job, order = run(), np.argsort([row["rlnDefocusU"] for row in project.micrographs])
    llrs, scores = (job.scores[x].to_numpy().reshape(8, -1)[order].mean(axis=1) for x in ("racerLLR", "racerScore"))
    assert llrs[:2].mean() < 0.6 * llrs[-2:].mean()
    assert scores[:2].mean() == pytest.approx(scores[-2:].mean(), rel=0.2)
    assert job.table("yields.star", "yields").rlnParticleFigureOfMerit.min() > 0.85


def test_a_map_finds_nothing_in_empty_ice():
    Project().add_molecules(3, contrast=0, blob=0.7, uneven_ice=0.5).write()
    write_map(density_of("lopsided"))
    job = run()
    assert ("was not used" in job.warnings, job.shifts.any()) == (True, False)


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
    job = run()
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


@falls_short("Four of these picks lie 50 Å off, in a tight box; the whole set's model misses them too")
def test_the_first_150_real_particles_with_the_published_map(reference):
    link_reference_set(reference, "betagal_stack")
    truth, lines = (Path(name).read_text().rstrip().splitlines() for name in ("truth.csv", "particles.star"))
    Path("few.csv").write_text("\n".join(truth[:151]))
    Path("few.star").write_text("\n".join(lines[: len(lines) - len(truth) + 151]))
    job = run(in_parts="few.star", in_3dref=reference / "maps/betagal.mrc")
    ratio = reference_score(reference, truth="few.csv")["ratio"]
    assert not job.warnings
    assert ratio < 0.5  # without a map it is 0.9
    reach(0.30, ratio)


@pytest.mark.parametrize("name", ["betagal", "proteasome", "igg", "hsp90"])
def test_sixty_real_particles_confirm_only_their_own_map(reference, name):
    link_reference_set(reference, "betagal_stack")
    lines = Path("particles.star").read_text().rstrip().splitlines()
    Path("few.star").write_text("\n".join(lines[: len(lines) - 2374 + 60]))
    job = run(in_parts="few.star", in_3dref=reference / f"maps/{name}.mrc")
    assert (is_offered(job), "given map was not used" in job.warnings) == (name == "betagal", name != "betagal")
    assert "good already" not in job.log


def test_a_wrong_map_of_the_right_size_is_found_out_by_real_particles(reference):
    link_reference_set(reference, "betagal_stack")
    job = run(in_3dref=reference / "maps/proteasome.mrc")
    assert "The given map was not used" in job.warnings
    assert reference_score(reference)["ratio"] < 0.24


def test_relion_reconstructs_the_map_from_aligned_star_and_a_local_search_keeps_it(reference, relion):
    true, sizes = reference / "maps/atp_synthase.mrc", "--size 640 --angpix 7 --micrographs 3 --noise 0.5"
    shell(f"{sys.executable} {reference}/tools/simulate.py {true} . {sizes}")
    shutil.copytree("Picks", "Pick/Micrographs")
    shell(
        "mkdir E C; relion_preprocess --i micrographs_ctf.star --coord_dir Pick/ --coord_suffix _autopick.star "
        "--extract --part_dir E/ --part_star E/particles.star --extract_size 56 --scale 40 --norm --bg_radius 17 "
        "--invert_contrast"
    )
    job = run(in_parts="E/particles.star", in_3dref=true)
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
