"""Draw the manual's pictures of the method, from simulated particles.

python -m benchmarks.pictures DIR
"""

from __future__ import annotations

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from relion_racer.centring.noise.whitening import phase_flipped
from relion_racer.engine.centrer import Centrer
from relion_racer.engine.settings import Settings
from relion_racer.engine.training import train
from relion_racer.execution.node import Node
from relion_racer.execution.team import Team
from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.specimens import lopsided

_SIDE_PX, _ANGPIX, _SHOWN = 32, 4.0, 7


def _strip(path: Path, rows: dict[str, list[np.ndarray]]) -> None:
    """Rows of boxes, each with a cross on its centre."""
    figure = Figure((1.1 * (_SHOWN + 1) + 0.3, 1.1 * len(rows) + 0.25), layout="constrained")
    grid = figure.subplots(len(rows), _SHOWN + 1, subplot_kw={"xticks": [], "yticks": []})
    for row, (label, images) in zip(grid, rows.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, image in zip(row, images, strict=True):
            axes.imshow(image, cmap="gray", interpolation="bicubic")
            axes.plot(len(image) // 2, len(image) // 2, "+", color="red")
    figure.savefig(path, dpi=90)


def _maps(path: Path, learned: np.ndarray, true: np.ndarray) -> None:
    """Three projections of each, with the learned map turned and mirrored onto the true one."""
    points = np.indices(true.shape).reshape(3, -1).T - len(true) // 2
    inside = np.linalg.norm(points, axis=1) < len(true) * 0.4

    def turned(vector: np.ndarray, hand: int, places: np.ndarray) -> np.ndarray:
        places = hand * Rotation.from_rotvec(vector).apply(places) + len(true) // 2
        return ndimage.map_coordinates(learned, places.T, order=1)

    def cost(vector: np.ndarray, hand: int) -> float:
        return -turned(vector, hand, points[inside]) @ true.ravel()[inside]

    start, hand = min(product(Rotation.random(1500, 0).as_rotvec(), (1, -1)), key=lambda pose: cost(*pose))
    best = optimize.minimize(cost, start, (hand,), "Powell").x
    figure = Figure((6.6, 1.45), layout="constrained")
    maps = {"Learned": turned(best, hand, points).reshape(true.shape), "True": true}
    for part, (title, density) in zip(figure.subfigures(1, 2), maps.items(), strict=True):
        part.suptitle(f"{title} map, from three sides", fontsize=10)
        for axis, axes in enumerate(part.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})):
            axes.imshow(density.sum(axis=axis), cmap="gray", interpolation="bicubic", vmin=0)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Write classes.png and map.png."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("directory", type=Path)
    (directory := parser.parse_args().directory).mkdir(parents=True, exist_ok=True)
    rng, conditions = np.random.default_rng(0), Conditions(crowding=0.3)
    picked = simulate_micrograph(rng, lopsided(), (2800, 2800), _ANGPIX, conditions).picked(_ANGPIX)
    with Team(Node(2)) as team:
        fit = train([picked], Settings(), team)
        (records,) = team.map(Centrer(fit), [picked])
    image, shifts_px = picked.load(fit.angpix), records["shift_angst"] / fit.angpix
    before, after = (-phase_flipped(image.windows(np.arange(len(picked)), _SIDE_PX, s))[0] for s in (0.0, shifts_px))

    classes = np.argsort(-fit.model.mixture.class_priors)[: _SHOWN + 1]
    members = [int(np.argmax(records["class"] == number + 1)) for number in classes]
    rows = {"A window": list(before[members]), "Its class": list(fit.model.averages[classes])}
    _strip(directory / "classes.png", rows | {"Centred": list(after[members])})
    _maps(directory / "map.png", fit.maps[0].density, lopsided().density(_SIDE_PX, fit.angpix))


if __name__ == "__main__":
    main()
