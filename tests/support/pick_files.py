"""Pick files as other programs write them."""

from pathlib import Path

from support.jobs import PICKS

_CBOX = [
    "CoordinateX",
    "CoordinateY",
    "CoordinateZ",
    "Width",
    "Height",
    "Depth",
    "EstWidth",
    "EstHeight",
    "Confidence",
    "NumBoxes",
    "Angle",
]
_CBOX_HEADING = "data_global\n\n_cbox_format_version 1.0\n\ndata_cryolo\n\nloop_\n" + "".join(f"_{x}\n" for x in _CBOX)

_XMIPP_HEADING = (
    "# XMIPP_STAR_1 *\n#\ndata_header\nloop_\n _pickingMicrographState\nAutomatic\n"
    "data_particles_auto\nloop_\n _xcoor\n _ycoor\n _cost\n _enabled\n"
)

# The suffix, the heading, the line of one pick, and whether that has the score 0.75.
FORMATS = {
    "cbox": (".cbox", _CBOX_HEADING, lambda x, y: f"{x - 20} {y - 15} <NA> 40.0 30.0 <NA> 9 9 0.75 <NA> <NA>", True),
    "cbox without a header": (".cbox", "", lambda x, y: f"{x - 20}\t{y - 20}\t40\t40\t0.75\t33\t35", True),
    "box": (".box", "", lambda x, y: f"{x - 20} {y - 20} 40 40 -3", False),
    "topaz for one": (".txt", "image_name\tx_coord\ty_coord\tscore\n", lambda x, y: f"m 00\t{x}\t{y}\t0.75", True),
    "topaz without names": (".txt", "x_coord\ty_coord\tscore\n", lambda x, y: f"{x}\t{y}\t0.75", True),
    "y first": (".txt", "Y X\n", lambda x, y: f"{y} {x}", False),
    "NumPy": (".txt", "# y x\n", lambda x, y: f"{y:.6e} {x:.6e}", False),
    "bare csv": (".csv", "", lambda x, y: f"{x},{y}", False),
    "pandas": (".csv", ",Confidence,center_y,center_x\n", lambda x, y: f"7,0.75,{y},{x}", True),
    "quoted": (".csv", '"X (px)", "Y (px)","note",,\n,,,,\n', lambda x, y: f'"{x}", "{y}","a, b",,', False),
    "titled": (".csv", "Picks of grid 3,,\n,,\nx,y,score\n", lambda x, y: f"{x},{y},0.75", True),
    "empty scores": (".csv", "x,y,score\n", lambda x, y: f"{x},{y},", False),
    "Xmipp": (".pos", _XMIPP_HEADING, lambda x, y: f"  {x}  {y}  0.9  1", False),
    "SPIDER": (".spi", " ;spi/dat   01-JAN-2020\n ; /  X  Y  PEAK\n", lambda x, y: f"   7 3  {x}.0  {y}.0  0.5", False),
    "SPIDER by WEB": (".dat", " ;dat\n", lambda x, y: f"{x + y} 4 {x + y} {x} {y} 1", False),
    "German spreadsheet": (".csv", "sep=;\nx;y;score\n", lambda x, y: f"{x:.1f};{y:.1f};0.75".replace(".", ","), True),
}


def import_picks(project, suffix, heading, line):
    """Write the project's picks as RELION's Import leaves them, and return the job's options."""
    Path("Import/Micrographs").mkdir(parents=True, exist_ok=True)
    for name in (row["rlnMicrographName"] for row in project.micrographs):
        rows = [row for row in project.particles if row["rlnMicrographName"] == name]
        lines = "".join(line(row["rlnCoordinateX"], row["rlnCoordinateY"]) + "\n" for row in rows)
        Path("Import", name.removesuffix(".mrc") + suffix).write_text(heading + lines)
    Path(f"Import/coords_suffix{suffix}").write_text("micrographs.star\n")
    return PICKS | {"in_coords": f"Import/coords_suffix{suffix}"}
