"""What centring does for RELION's 2D classification: the same picks, extracted and classified with and without it.

    python -m benchmarks.downstream PROJECT PICTURE.png

PROJECT is as for `benchmarks.speed`, with truth.csv. Both arms take the box and the mask that the job measured, and
otherwise the searches that RELION's GUI starts with.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np
from matplotlib.figure import Figure

from benchmarks.projects import link_picks, linked_copy, read_truth
from relion_racer.relion.particles import ParticlesFile
from relion_racer.relion.star import find_table, read_star

SMALL_BOX_PX = 48
LARGE = 0.5
"""A large class holds at least this part of an even share of the picks."""
CENTRED = 0.1
"""In diameters: half of a centred class's true particles end nearer than this to their centres."""


class Arm(NamedTuple):
    """One classification, with its classes from the largest down."""

    averages: np.ndarray
    shares: np.ndarray
    is_good: np.ndarray
    in_good_classes: float
    """The share of the true particles that lie in large, centred classes."""
    error_angst: float
    """The mean distance of the true particles from their centres, after Class2D's own alignment."""
    wall_s: float


def _run(command: str) -> float:
    started_s = time.monotonic()
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - started_s


def _classify(name: str, picks: str, box_px: int, diameter_angst: float, args: argparse.Namespace) -> Arm:
    Path(name).mkdir()
    wall_s = _run(
        f"relion_preprocess --i micrographs_ctf.star {picks} --part_star {name}/particles.star --part_dir {name}/ "
        f"--extract --extract_size {box_px} --scale {SMALL_BOX_PX} --norm --bg_radius {3 * SMALL_BOX_PX // 8} "
        "--invert_contrast"
    )
    wall_s += _run(
        f"relion_refine --i {name}/particles.star --o {name}/run --ctf --K {args.classes} --iter {args.iterations} "
        f"--particle_diameter {1.1 * diameter_angst} --tau2_fudge 2 --flatten_solvent --zero_mask --norm --scale "
        "--oversampling 1 --psi_step 12 --offset_range 5 --offset_step 2 --pad 2 --pool 30 --preread_images "
        f"--dont_combine_weights_via_disc --random_seed {args.seed} --j 2"
    )
    last = f"{name}/run_it{args.iterations:03d}"
    classes, errors_angst = _outcome(f"{name}/particles.star", f"{last}_data.star")
    is_true, shares = np.isfinite(errors_angst), np.bincount(classes, minlength=args.classes) / len(classes)
    is_near = np.bincount(classes, errors_angst < CENTRED * diameter_angst, args.classes)
    is_good = (shares >= LARGE / args.classes) & (2 * is_near > np.bincount(classes, is_true, args.classes))
    order, averages = np.argsort(-shares), mrcfile.read(f"{last}_classes.mrcs")
    in_good_classes = is_good[classes[is_true]].mean()
    return Arm(averages[order], shares[order], is_good[order], in_good_classes, errors_angst[is_true].mean(), wall_s)


def _outcome(extracted: str, classified: str) -> tuple[np.ndarray, np.ndarray]:
    """For each pick in input order, its class and how far off it ends; NaN for junk."""

    def image_names(path: str) -> np.ndarray:
        column = find_table(read_star(path), "particles").read(names=["rlnImageName"])[1]["rlnImageName"]
        return np.array(column.values)[column.places]

    rows = np.argsort(image_names(classified))[np.argsort(np.argsort(image_names(extracted)))]
    given, found = ParticlesFile("particles.star").picks, ParticlesFile(classified).picks
    moves_angst = (found.coordinates_px[rows] - given.coordinates_px) * given.micrograph_size.angpix[:, None]
    classes = find_table(read_star(classified), "particles").read(["rlnClassNumber"])[0]["rlnClassNumber"]
    return classes[rows].astype(int) - 1, np.hypot(*(moves_angst + found.starts_angst[rows] - read_truth()).T)


def _draw(path: Path, arms: dict[str, Arm]) -> None:
    count = len(next(iter(arms.values())).shares)
    figure = Figure((1.1 * count, 1.65 * len(arms)), layout="constrained")
    for part, (name, arm) in zip(figure.subfigures(len(arms)), arms.items(), strict=True):
        part.suptitle(
            f"{name}: {arm.in_good_classes:.0%} of the particles in large, centred classes", x=0.005, ha="left"
        )
        low, high = np.percentile(arm.averages[0], [0.5, 99.9])
        for axes, image, share, is_good in zip(part.subplots(1, count), *arm[:3], strict=True):
            axes.imshow(image, cmap="gray", vmin=low, vmax=high, interpolation="bicubic")
            axes.plot(len(image) // 2, len(image) // 2, "+", color="red")
            axes.set(xticks=[], yticks=[], xlabel=f"{share:.0%}")
            axes.spines[:].set(color="limegreen", linewidth=2.5, visible=is_good)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the table, and draw the classes."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("picture", type=lambda name: Path(name).resolve())
    parser.add_argument("--classes", type=int, default=8)
    parser.add_argument("--iterations", type=int, default=16)
    parser.add_argument("--seed", type=int, default=1, help="Class2D's")
    args = parser.parse_args()
    with linked_copy(args.project):
        job = f"{sys.executable} -m relion_racer --o out --in_parts particles.star --j 2 --cpu"
        centring_s = _run(f"{job} --remove_duplicates no")  # so that both arms classify the same picks
        summary = find_table(read_star("out/summary.star"), "summary").read(["rlnImageSize", "rlnParticleDiameter"])[0]
        sizes = int(summary["rlnImageSize"][0]), float(summary["rlnParticleDiameter"][0])
        plain = _classify("plain", link_picks(), *sizes, args)
        centred = _classify("centred", "--coord_dir out/ --coord_suffix _racer.star", *sizes, args)
    arms = {"As picked": plain, "Centred first": centred._replace(wall_s=centred.wall_s + centring_s)}
    _draw(args.picture, arms)
    print("| Picks | True particles in large, centred classes | Error left, Å | Wall, s | Of the first's |")
    print("|---" * 5 + "|")
    for name, arm in arms.items():
        times = f"{arm.wall_s:.0f} | {arm.wall_s / plain.wall_s:.2f}"
        print(f"| {name} | {arm.in_good_classes:.0%} | {arm.error_angst:.1f} | {times} |")


if __name__ == "__main__":
    main()
