"""Particles that have no stack, written as picks too: RELION cannot re-extract them, for want of a box size."""

from __future__ import annotations

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.relion.micrographs import Micrographs
from relion_racer.relion.optics import CTF_LABELS
from relion_racer.relion.pickers import writing
from relion_racer.relion.pickers.plain import MICROGRAPH
from relion_racer.relion.picks import Picks
from relion_racer.relion.publishing import Staging
from relion_racer.relion.table import Table

_OF_THE_MICROSCOPE = ("voltage_kv", "spherical_aberration_mm", "amplitude_contrast")


def picked_names(picks: Picks) -> list[str]:
    """The micrographs that get a pick file."""
    return picks.micrographs.values if picks.micrographs else []


def write_as_picks(
    staging: Staging, table: Table, picks: Picks, shifts_angst: HostArray, keep: HostArray, micrographs: Micrographs
) -> None:
    """Pick files with the particles' own columns, and the indices to them."""
    assert picks.micrographs is not None
    (names, places), priors = picks.micrographs, table.read(writing.PRIORS)[0]
    priors_angst = np.stack([priors.get(label, np.zeros(len(table))) for label in writing.PRIORS], axis=1)
    moved = writing.moved_columns(picks, shifts_angst, priors_angst)
    table = table.relabelled({label: label for label in table.labels if label != MICROGRAPH})
    parts = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places, minlength=len(names)))[:-1])
    for name, rows in zip(names, parts, strict=True):
        own = {label: column[rows] for label, column in moved.items()}
        writing.write_pick_file(staging.new / writing.pick_file(name), table.take(rows), keep[rows], own)
    writing.write_indices(staging, names, micrographs)


def micrographs_of(picks: Picks, optics: Table | None) -> Micrographs:
    """A micrographs file from what each one's first particle says, with the particles' optics table if there is one."""
    assert picks.micrographs is not None
    (names, places), ctf = picks.micrographs, picks.ctf
    first = np.unique(places, return_index=True)[1]
    angpix = (
        np.ones(len(first)) if picks.micrograph_size is None else np.nan_to_num(picks.micrograph_size.angpix[first])
    )
    columns: dict[str, HostArray] = {}
    if ctf is not None:
        columns = {label: ctf[name][first] for name, (label, _) in CTF_LABELS.items() if name not in _OF_THE_MICROSCOPE}
    if optics is None or picks.optics_rows is None or "rlnOpticsGroup" not in optics:
        shared = {"rlnMicrographPixelSize": angpix}
        for name in _OF_THE_MICROSCOPE:
            label, default = CTF_LABELS[name]
            shared[label] = np.full(len(first), default) if ctf is None else ctf[name][first]
        kinds, index = np.unique(np.stack(list(shared.values()), axis=1), axis=0, return_inverse=True)
        numbers = range(1, len(kinds) + 1)
        described = {"rlnOpticsGroupName": [f"opticsGroup{n}" for n in numbers], "rlnOpticsGroup": numbers}
        optics, own = Table.new("optics", described | dict(zip(shared, kinds.T.tolist(), strict=True))), index + 1
    else:
        defined = optics.read(["rlnOpticsGroup"])[0]["rlnOpticsGroup"].astype(int)
        own = defined[picks.optics_rows[first]]
        sizes = dict(zip(own.tolist(), angpix.tolist(), strict=True))
        changes = {"rlnMicrographPixelSize": np.array([sizes.get(group, 0.0) for group in defined.tolist()])}
        optics = optics.subset(np.isin(defined, own), changes)
    rows = {MICROGRAPH: names} | {
        label: column.tolist() for label, column in ({"rlnOpticsGroup": own} | columns).items()
    }
    return Micrographs("", names, angpix, None, [optics, Table.new("micrographs", rows)])
