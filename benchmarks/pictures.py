"""Draw the manual's picture of the method, from simulated particles.

python -m benchmarks.pictures DIR
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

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


def main() -> None:
    """Write classes.png."""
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


if __name__ == "__main__":
    main()
