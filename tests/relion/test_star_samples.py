"""STAR files as other programs wrote them, with stand-in images."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from support.jobs import attempt, centre
from support.projects import blobs, table_text, write_mrc

from relion_racer.relion.pickers.formats import PickReader

PARTICLES = [
    "relion1_images",
    "relion21_unnamed_block",
    "relion30_from_cryosparc",
    "relion31_extract",
    "relion31_particles_before_optics",
    "relion31_six_optics_groups",
    "relion5_refined",
    "sphire",
]


@pytest.fixture
def samples(reference, monkeypatch):
    Path("project").mkdir()  # one file names images above the project
    monkeypatch.chdir("project")
    return reference / "data/star_samples"


def particles_of(path):
    return next(table for table in starfile.read(path, always_dict=True).values() if "rlnCoordinateX" in table)


@pytest.mark.parametrize("name", PARTICLES)
def test_particle_files(samples, name):
    """Each stand-in particle lies at (2, -3) px from its box centre."""
    path = samples / f"{name}.star"
    table, optics = particles_of(path), starfile.read(path, always_dict=True).get("optics")
    if optics is None:
        angpix = 1e4 * table.rlnDetectorPixelSize / table.rlnMagnification
    else:
        angpix = table.rlnOpticsGroup.map(optics.set_index("rlnOpticsGroup").rlnImagePixelSize)
    numbers, files = zip(*(image.split("@") for image in table.rlnImageName), strict=True)
    side = 128 if optics is None else int(optics.rlnImageSize[0])
    image = (100 * blobs((side, side), side // 2 + np.array([[2, -3]]), 12)).astype(np.int8)
    for file in set(files):
        used = [int(number) - 1 for number, other in zip(numbers, files, strict=True) if other == file]
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        with mrcfile.new_mmap(file, (max(used) + 1, side, side)) as stack:
            stack.data[used] = image
    job = centre(
        "--ctf_phase_flipped",
        "--move_refined",
        in_parts=path,
        diameter=int(min(70, side) * angpix.max()),
        contrast="white",
    )
    written = particles_of(job.directory / "particles.star")
    labels = ["rlnOriginX", "rlnOriginY"] if optics is None else ["rlnOriginXAngst", "rlnOriginYAngst"]
    origins_px = written[labels].to_numpy() / (1 if optics is None else angpix.to_numpy()[:, None])
    near = (
        np.hypot(
            *(
                table.reindex(columns=labels, fill_value=0).to_numpy()
                / (1 if optics is None else angpix.to_numpy()[:, None])
                - [-2, 3]
            ).T
        )
        < 30
    )
    assert near.mean() > 0.5
    assert np.abs(origins_px - [-2, 3])[near].max() < 0.7
    assert written.drop(columns=labels).equals(table.drop(columns=labels, errors="ignore"))


def stand_in_micrograph(name, table):
    centres = table[["rlnCoordinateX", "rlnCoordinateY"]].to_numpy(float) + np.array([12, -7])
    write_mrc(name, (-100 * blobs((4200, 4200), centres, 12)).astype(np.int8))


def test_coordinates_only(samples):
    path = samples / "coordinates_only.star"
    for name, table in particles_of(path).groupby("rlnMicrographName"):
        stand_in_micrograph(name, table)
    attempt(in_parts=path, diameter=80).was_refused("--angpix")
    written = centre(in_parts=path, diameter=80, angpix=1).table()
    assert np.median(written[["rlnOriginX", "rlnOriginY"]], axis=0) == pytest.approx([-12, 7], abs=0.3)


@pytest.mark.parametrize("name", ["coords_suffix_autopick", "relion5_autopick_list", "apple_picker"])
def test_picks(samples, name):
    micrograph, stem = "MotionCorr/job002/Movies/20170629_00021_frameImage.mrc", "Movies/20170629_00021_frameImage"
    Path("AutoPick/job008/Movies").mkdir(parents=True)
    shutil.copyfile(samples / "apple_picker.star", f"AutoPick/job008/{stem}_autopick.star")
    shutil.copyfile(samples / f"{name}.star", f"AutoPick/job008/{name}.star")
    picks = particles_of(samples / "apple_picker.star")
    stand_in_micrograph(micrograph, picks)
    Path("mics.star").write_text(table_text("", [{"rlnMicrographName": micrograph}]))
    centre(in_parts=None, in_coords=f"AutoPick/job008/{name}.star", in_mics="mics.star", angpix=1, diameter=80)
    assert np.median(particles_of(f"Job/{stem}_racer.star") - picks, axis=0).tolist() == [12, -7]


def test_the_refusals_and_that_no_sample_is_left_out(samples):
    attempt(in_parts=samples / "warp_subtomograms.star").was_refused("tomography", "rlnCoordinateZ")
    attempt(in_parts=samples / "relion5_extract_job.star").was_refused("holds no particles")
    attempt(in_parts=samples / "warp_tilt_series.star").was_refused("tilt-series")
    Path("mics.star").write_text(table_text("", [{"rlnMicrographName": "a.mrc"}]))
    attempt(in_parts=None, in_coords=samples / "cryolo_filament.cbox", in_mics="mics.star").was_refused("filaments")
    assert len(list(samples.iterdir())) == len(PARTICLES) + 9


def test_cryolos_own_file(samples):
    table = PickReader().picks(str(samples / "cryolo.cbox"))
    first = [column[0] for column in table.read(table.labels)[0].values()]
    assert first == pytest.approx([3700.367 + 110, 3874.456 + 110, 0.6578], abs=1e-3)
    assert table.labels == ["rlnCoordinateX", "rlnCoordinateY", "rlnAutopickFigureOfMerit"]
