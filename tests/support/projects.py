"""Small RELION projects with known centres. Vectors here are (x, y), as in RELION."""

from dataclasses import dataclass, field
from pathlib import Path

import mrcfile
import numpy as np

from relion_racer.simulation.micrographs import Conditions, simulate_micrograph
from relion_racer.simulation.specimens import SHAPES

DIAMETER = 180
OPTICS = {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}


def table_text(name, rows, labels=None):
    labels = list(labels or rows[0])
    lines = [f"_{label} #{number}" for number, label in enumerate(labels, 1)]
    lines += [" ".join(str(row[label]) for label in labels) for row in rows]
    return f"\n# version 30001\n\ndata_{name}\n\nloop_\n" + "\n".join(lines) + "\n\n"


def write_mrc(path, pixels, angpix=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, overwrite=True) as file:
        file.set_data(np.zeros_like(pixels))
        file.data[:] = pixels  # past the check for NaN
        file.voxel_size = angpix


def edit_mrc(path, change):
    write_mrc(path, change(mrcfile.read(path).copy()))


def blobs(shape, centres_px, width_px):
    """Gaussians of height 1."""
    down, across = (
        np.exp(-(((np.arange(n) - centres_px[:, [1 - a]]) / width_px) ** 2) / 2) for a, n in enumerate(shape)
    )
    return (down.T @ across).astype(np.float32)


@dataclass
class Project:
    """Rows of the three tables, and for each particle the true shift in Å."""

    optics: list = field(default_factory=list)
    micrographs: list = field(default_factory=list)
    particles: list = field(default_factory=list)
    shifts: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)

    def add(self, pixels, centres_px, picks_px, angpix, *, name=None, group=1, ctf=None):
        name = name or f"Micrographs/m{len(self.micrographs):02d}.mrc"
        write_mrc(name.strip('"'), pixels)
        if group not in [row["rlnOpticsGroup"] for row in self.optics]:
            names = {"rlnOpticsGroupName": f"opticsGroup{group}", "rlnOpticsGroup": group}
            self.optics.append(names | {"rlnMicrographPixelSize": angpix} | OPTICS)
        row = {"rlnMicrographName": name, "rlnOpticsGroup": group} | (ctf or {})
        self.micrographs.append(row)
        self.particles += [{"rlnCoordinateX": x, "rlnCoordinateY": y} | row for x, y in picks_px.tolist()]
        self.shifts = np.vstack([self.shifts, (centres_px - np.trunc(picks_px)) * angpix])
        return self

    def add_blobs(self, shape=(216, 220), angpix=6.0, contrast=-1, noise=0.02, **names):
        """Round particles far apart, which sCM centres almost exactly."""
        pitch = 1.6 * DIAMETER / angpix
        sites = np.meshgrid(*(np.arange(0.75 * pitch, n - 0.7 * pitch, pitch) for n in shape[::-1]))
        centres = np.stack(sites, axis=-1).reshape(-1, 2)
        centres += self.rng.uniform(-0.05, 0.05, centres.shape) * pitch
        picks = np.round(centres + self.rng.uniform(-0.15, 0.15, centres.shape) * DIAMETER / angpix)
        pixels = contrast * blobs(shape, centres, DIAMETER / 7 / angpix)
        pixels += noise * self.rng.standard_normal(shape, np.float32)
        return self.add(pixels, centres, picks, angpix, **names)

    def add_molecules(
        self, count=1, shape=(660, 660), angpix=4.0, name=None, specimen="lopsided", group=1, **conditions
    ):
        """Noisy asymmetric particles with a CTF, 100 to a micrograph by default."""
        for _ in range(count):
            pixels, ctf, centres, picks = simulate_micrograph(
                self.rng, SHAPES[specimen](), shape, angpix, Conditions(**conditions)
            )
            defocus = dict(zip(("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"), ctf[0].item(), strict=False))
            path = name and name.format(len(self.micrographs))
            self.add(pixels, centres[:, ::-1], picks[:, ::-1], angpix, ctf=defocus, name=path, group=group)
        return self

    def extract(self, box_px=48, name="Extract/m{}.mrcs"):
        """Cut inverted boxes as RELION does, and like RELION forget the micrographs' pixel size."""
        for number, micrograph in enumerate(self.micrographs):
            rows = [row for row in self.particles if row["rlnMicrographName"] == micrograph["rlnMicrographName"]]
            optics = next(row for row in self.optics if row["rlnOpticsGroup"] == micrograph["rlnOpticsGroup"])
            box = box_px[optics["rlnOpticsGroup"]] if isinstance(box_px, dict) else box_px
            padded = np.pad(mrcfile.read(micrograph["rlnMicrographName"]), (box // 2, box), "edge")
            corners = [(int(row["rlnCoordinateY"]), int(row["rlnCoordinateX"])) for row in rows]
            write_mrc(name.format(number), -np.array([padded[y : y + box, x : x + box] for y, x in corners]))
            for index, row in enumerate(rows, 1):
                row["rlnImageName"] = f"{index:06d}@{name.format(number)}"
            optics |= {"rlnImageSize": box, "rlnImageDimensionality": 2}
        self.write_micrographs()
        for optics in self.optics:
            optics["rlnImagePixelSize"] = optics.pop("rlnMicrographPixelSize")
        return self

    def set(self, **columns):
        for label, values in columns.items():
            for row, value in zip(self.particles, np.broadcast_to(values, len(self.particles)).tolist(), strict=True):
                row[label] = value
        return self

    def take(self, rows):
        self.particles, self.shifts = [self.particles[row] for row in rows], self.shifts[list(rows)]
        return self

    def text(self):
        return table_text("optics", self.optics) + (table_text("particles", self.particles) if self.particles else "")

    def write(self, path="particles.star"):
        Path(path).write_text(self.text())
        return self

    def write_micrographs(self):
        Path("micrographs.star").write_text(
            table_text("optics", self.optics) + table_text("micrographs", self.micrographs)
        )
        return self

    def write_picks(self):
        """The suffix form, in Pick/."""
        for micrograph in self.micrographs:
            name = micrograph["rlnMicrographName"]
            path = Path("Pick", name.split("job002/")[-1].removesuffix(".mrc") + "_pick.star")
            path.parent.mkdir(parents=True, exist_ok=True)
            rows = [row for row in self.particles if row["rlnMicrographName"] == name]
            labels = [label for label in self.particles[0] if label not in micrograph]
            path.write_text(table_text("", rows, labels))
        Path("Pick/coords_suffix_pick.star").write_text("micrographs.star\n")
        return self.write_micrographs()

    def errors(self, found):
        return np.hypot(*(found - self.shifts).T)

    def is_far_from_particles(self, found):
        """Which picks end over 0.3 diameters from every particle of their micrograph."""
        picks = np.array([[row["rlnCoordinateX"], row["rlnCoordinateY"]] for row in self.particles])
        picks = picks * self.optics[0]["rlnMicrographPixelSize"]
        names = np.array([row["rlnMicrographName"] for row in self.particles])
        gaps = np.hypot(*((picks + found)[:, None] - (picks + self.shifts)).T).T
        return np.nanmin(np.where(names[:, None] == names, gaps, np.nan), axis=1) > 0.3 * DIAMETER

    def ratio(self, found):
        return np.nanmean(self.errors(found)) / np.nanmean(self.errors(0))


def link_reference_set(reference, name):
    for entry in (reference / "data" / name).iterdir():
        Path(entry.name).symlink_to(entry)
