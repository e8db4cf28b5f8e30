"""Values that RELION takes from a row, or else from the row's optics group."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError
from relion_racer.images.ctf import CTF_DTYPE
from relion_racer.relion.star import find_table
from relion_racer.relion.table import Table

CTF_LABELS = {
    "defocus_u_angst": ("rlnDefocusU", 0.0),
    "defocus_v_angst": ("rlnDefocusV", 0.0),
    "defocus_angle_deg": ("rlnDefocusAngle", 0.0),
    "voltage_kv": ("rlnVoltage", 200.0),
    "spherical_aberration_mm": ("rlnSphericalAberration", 0.0),
    "amplitude_contrast": ("rlnAmplitudeContrast", 0.0),
    "phase_shift_deg": ("rlnPhaseShift", 0.0),
    "b_factor_angst2": ("rlnCtfBfactor", 0.0),
}
MICROSCOPE = ("voltage_kv", "spherical_aberration_mm", "amplitude_contrast")
"""Those of them that belong to an optics group."""
DIRECTION = ("rlnAngleRot", "rlnAngleTilt")
_PIXEL_LABELS = ("rlnMicrographPixelSize", "rlnImagePixelSize", "rlnDetectorPixelSize", "rlnMagnification")
_LABELS = (
    "rlnOpticsGroup",
    "rlnCtfDataAreCtfPremultiplied",
    "rlnMicrographOriginalPixelSize",
    "rlnImageSize",
    *_PIXEL_LABELS,
    *(label for label, _ in CTF_LABELS.values()),
)
RANGES = {"rlnVoltage": (1, 1e4), "rlnAmplitudeContrast": (0, 1), **dict.fromkeys(_PIXEL_LABELS, (1e-3, 1e9))}


class Columns:
    """The columns of a table of particles or micrographs, joined with its optics groups."""

    def __init__(self, table: Table, tables: Sequence[Table], numbers: Iterable[str], names: Iterable[str]) -> None:
        self.table = table
        self.numbers, self.names = table.read([*numbers, *_LABELS], names, images="rlnImageName")
        _check_ranges(table, self.numbers)
        optics, self.optics_rows = find_table(tables, "optics"), np.zeros(len(table), int)
        if optics is not None and len(table):
            values, _ = optics.read(_LABELS)
            _check_ranges(optics, values)
            self.optics_rows = rows = self._optics_rows(optics, values.get("rlnOpticsGroup"))
            self.numbers = {label: _by_group(column, rows) for label, column in values.items()} | self.numbers

    def _optics_rows(self, optics: Table, defined: HostArray | None) -> HostArray:
        groups = self.numbers.get("rlnOpticsGroup")
        if groups is None or defined is None:
            if len(optics) != 1:
                raise RacerError(f"{optics.path} lacks rlnOpticsGroup in one of its tables", "Add that column")
            return np.zeros(len(self.table), int)
        known, first_rows = np.unique(defined, return_index=True)
        if len(known) < len(defined):
            repeated = int(np.setdiff1d(np.arange(len(defined)), first_rows)[0])
            raise optics.refusal(repeated, "rlnOpticsGroup", "which is defined twice", "Give each group its own number")
        undefined = np.flatnonzero(~np.isin(groups, known))
        if undefined.size:
            raise self.table.refusal(int(undefined[0]), "rlnOpticsGroup", "which data_optics does not define", "Add it")
        rows: HostArray = first_rows[np.searchsorted(known, groups)]
        return rows

    def pair(self, pattern: str) -> HostArray | None:
        """The X and Y columns of `pattern`, such as "rlnCoordinate{}", as (n, 2) rows and columns."""
        labels = [pattern.format(axis) for axis in "YX"]
        missing = [label for label in labels if label not in self.numbers]
        if len(missing) == 1:
            raise RacerError(f"{self.table.path} lacks the column {missing[0]}", "Add it, or restore the file")
        return None if missing else np.stack([self.numbers[label] for label in labels], axis=1)

    def legacy_angpix(self) -> HostArray | None:
        """The pixel size as RELION 3.0 and earlier stated it."""
        detector_um, magnification = (self.numbers.get(label) for label in _PIXEL_LABELS[2:])
        return None if detector_um is None or magnification is None else 1e4 * detector_um / magnification

    @property
    def original_angpix(self) -> float | None:
        """The movies' pixel size, of which the micrographs' is a multiple."""
        return next(map(float, self.numbers.get("rlnMicrographOriginalPixelSize", ())), None)

    def ctf(self) -> HostArray | None:
        """Each row's CTF with RELION's defaults, or None without defocus values."""
        return ctf_of(self.numbers, len(self.table)) if "rlnDefocusU" in self.numbers else None


def ctf_of(numbers: Mapping[str, HostArray], count: int) -> HostArray:
    """So many CTFs from these columns, with RELION's defaults for those that are missing."""
    ctf, values = np.empty(count, CTF_DTYPE), {"rlnDefocusV": numbers["rlnDefocusU"], **numbers}
    for name, (label, default) in CTF_LABELS.items():
        ctf[name] = values.get(label, default)
    return ctf


def refined_in_3d(numbers: Mapping[str, HostArray], count: int) -> HostArray:
    """Which rows have a direction of view. A 2D classification leaves both angles at 0."""
    found: HostArray = np.any([numbers.get(label, np.zeros(count)) for label in DIRECTION], axis=0)
    return found


def _by_group(column: HostArray, rows: HostArray) -> HostArray:
    return np.broadcast_to(column, rows.shape) if len(column) == 1 else column[rows]


def _check_ranges(table: Table, values: dict[str, HostArray]) -> None:
    for label, (low, high) in RANGES.items():
        if label in values and (bad := np.flatnonzero((values[label] < low) | (values[label] > high))).size:
            raise table.refusal(int(bad[0]), label, f"outside the possible range of {low:g} to {high:g}", "Correct it")
