"""Redo the paper's synthetic test, and draw its error curves and its three landscapes.

    python -m benchmarks.paper DIR

A silhouette of radius 50 in 211 x 211 pixels is moved by 10% and 15% of the side, in noise whose power spectrum
falls as 1 / sqrt(1 + ρ²). SNR is clean energy over noise energy. The error is summed over both axes, and averaged
over ten repeats. The truth is the silhouette's centre of mass.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from benchmarks import comparisons
from relion_racer import centre_image, scm_landscape

SIDE_PX, RADIUS_PX, REPEATS = 211, 50, 10
SHIFT_PX = np.round(SIDE_PX * np.array([0.10, 0.15])).astype(int)
INVERSE_SNRS = (2, 5, 10, 20, 50, 100, 150, 200)


def silhouette() -> np.ndarray:
    """A solid, lopsided shape whose centre of mass is the middle pixel."""
    y, x = np.indices((SIDE_PX, SIDE_PX)) - SIDE_PX // 2
    angle = np.arctan2(y, x)
    outline = 0.68 + 0.14 * np.cos(2 * angle) + 0.12 * np.sin(3 * angle) + 0.05 * np.cos(7 * angle)
    shape = (np.hypot(y, x) < RADIUS_PX * outline).astype(float)
    return ndimage.shift(shape, SIDE_PX // 2 - np.array(ndimage.center_of_mass(shape)), order=1)


def noisy(clean: np.ndarray, snr: float, rng: np.random.Generator, *, coloured: bool) -> np.ndarray:
    """With ρ in radians per pixel."""
    noise = rng.standard_normal(clean.shape)
    if coloured:
        rho = 2 * np.pi * np.hypot(*np.meshgrid(fft.fftfreq(SIDE_PX), fft.fftfreq(SIDE_PX)))
        noise = fft.ifft2(fft.fft2(noise) * (1 + rho**2) ** -0.25).real
    return clean + noise * np.sqrt((clean**2).sum() / snr / (noise**2).sum())


def methods(rng: np.random.Generator) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """SCM in both forms, and cross-correlation with the paper's four templates."""
    good = noisy(silhouette(), 2.5, rng, coloured=False)
    templates = {
        "object at SNR 2.5": good,
        "object at SNR 1/2": noisy(silhouette(), 0.5, rng, coloured=False),
        "object at SNR 2.5, low-passed": ndimage.gaussian_filter(good, 5),
        "Gaussian": comparisons.gaussian(RADIUS_PX),
    }
    return {
        f"sCM, {rings} rings": lambda images, r=rings: np.array([centre_image(x, RADIUS_PX, rings=r) for x in images])
        for rings in ("exact", "prolate")
    } | {
        f"template: {name}": lambda images, t=template: comparisons.cross_correlation(
            images, t, SIDE_PX // 2 - RADIUS_PX
        )
        for name, template in templates.items()
    }


def draw_errors(path: Path) -> None:
    """Draw the curves, and print them as a table."""
    rng, clean = np.random.default_rng(0), np.roll(silhouette(), SHIFT_PX, (0, 1))
    stacks = [np.array([noisy(clean, 1 / n, rng, coloured=True) for _ in range(REPEATS)]) for n in INVERSE_SNRS]
    figure = Figure((6.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="1 / SNR", ylabel="Error, summed over both axes (px)")
    print(f"| SNR | {' | '.join(f'1/{n}' for n in INVERSE_SNRS)} |\n" + "|---" * (1 + len(INVERSE_SNRS)) + "|")
    for name, method in methods(rng).items():
        errors_px = [np.abs(method(stack) - SHIFT_PX).sum(axis=1).mean() for stack in stacks]
        axes.plot(INVERSE_SNRS, errors_px, "o-" if name.startswith("sCM") else ".--", label=name)
        print(f"| {name} | {' | '.join(f'{error:.1f}' for error in errors_px)} |")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def draw_landscapes(path: Path) -> None:
    """For one object, and for one with a partial neighbour."""
    alone = np.roll(silhouette(), -SHIFT_PX // 2, (0, 1))
    images = np.array([alone, alone + ndimage.shift(silhouette(), (80, 90), order=0)])
    valid = (..., slice(RADIUS_PX, -RADIUS_PX), slice(RADIUS_PX, -RADIUS_PX))
    landscapes = {
        "Global median": comparisons.global_median_landscape(images)[valid],
        "Local median": comparisons.local_median_landscape(images, RADIUS_PX)[valid],
        "sCM": scm_landscape(images, RADIUS_PX),
    }
    figure = Figure((8.5, 4.7), layout="constrained")
    figure.suptitle("+ the object's centre of mass      ○ the landscape's minimum", fontsize=10)
    for number, row in enumerate(figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []})):
        panels = {"Image": images[number]} | {name: both[number] for name, both in landscapes.items()}
        for axes, (name, panel) in zip(row, panels.items(), strict=True):
            axes.imshow(panel, cmap="gray" if name == "Image" else "viridis")
            axes.plot(*(len(panel) // 2 + (-SHIFT_PX // 2))[::-1], "+", color="red")
            axes.set_title(name, fontsize=10)
            if name != "Image":
                axes.plot(
                    *divmod(panel.argmin(), len(panel))[::-1], "o", color="orange", fillstyle="none", clip_on=False
                )
    figure.savefig(path, dpi=90)


def main() -> None:
    """Write paper_errors.png and paper_landscapes.png."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    directory.mkdir(parents=True, exist_ok=True)
    draw_errors(directory / "paper_errors.png")
    draw_landscapes(directory / "paper_landscapes.png")


if __name__ == "__main__":
    main()
