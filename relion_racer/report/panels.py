"""The report's panels. Each draws on the axes that it is given."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from relion_racer.arrays import HostArray

PICK_COLOUR, CENTRE_COLOUR, DATA_COLOUR = "#ff9500", "#00e5ff", "#31688e"
_MOST_POINTS = 500
_GAP_PX = 2
CLASS_COLUMNS = 8


def _show(axes: Axes, image: HostArray, limits: Sequence[float], pixel: float = 1.0) -> None:
    """Y runs down, as in RELION's display."""
    extent = (-pixel / 2, (image.shape[1] - 0.5) * pixel, (image.shape[0] - 0.5) * pixel, -pixel / 2)
    axes.imshow(image, cmap="gray", vmin=limits[0], vmax=limits[1], interpolation="none", extent=extent)
    axes.set_axis_off()


def _blur(length: int, width_px: float) -> HostArray:
    weights = np.exp(-(((np.arange(length)[:, None] - np.arange(length)) / width_px) ** 2) / 2)
    matrix: HostArray = weights / weights.sum(axis=1, keepdims=True)
    return matrix


def _circles(axes: Axes, centres_px: HostArray, diameter_px: float, colour: str) -> None:
    sizes = np.full(len(centres_px), diameter_px)
    circles = EllipseCollection(sizes, sizes, 0 * sizes, units="xy", offsets=centres_px[:, ::-1])
    circles.set(offset_transform=axes.transData, facecolor="none", edgecolor=colour, linewidth=0.5)
    axes.add_collection(circles, autolim=False)


def _arrows(axes: Axes, picks_px: HostArray, shifts_px: HostArray) -> None:
    axes.plot(*picks_px.T[::-1], ".", color=PICK_COLOUR, markersize=5, scalex=False, scaley=False, zorder=1)
    if len(picks_px):
        lengths = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches", "width": 0.025}
        looks = {"color": "red", "edgecolor": "white", "linewidth": 0.3, "headlength": 3, "headaxislength": 2.7}
        axes.quiver(*picks_px.T[::-1], *shifts_px.T[::-1], **lengths, **looks)  # type: ignore[arg-type]


def scale_bar(axes: Axes, angpix: float) -> None:
    """Of a round length near a working diameter, above the picture's first corner."""
    length_angst = float(f"{16 * angpix:.1g}")
    left_px, above = (
        axes.get_xlim()[0],
        axes.get_xaxis_transform() + ScaledTranslation(0, 0.07, axes.figure.dpi_scale_trans),
    )
    ends_px = left_px, left_px + length_angst / angpix
    axes.add_artist(
        Line2D(ends_px, (1, 1), linewidth=1.5, color="black", solid_capstyle="butt", transform=above, clip_on=False)
    )
    axes.text(ends_px[1], 1, f"  {length_angst:g} Å", transform=above, va="center_baseline")


def tiles(axes: Axes, images: HostArray, captions: Sequence[str], columns: int, limits: Sequence[float]) -> HostArray:
    """Square images in a grid, each above its caption. Returns their (n, 2) centres."""
    side_px = images.shape[-1]
    pitch_px = np.array([side_px + max(5, side_px * columns // 36), side_px + _GAP_PX])
    corners_px = np.stack(np.divmod(np.arange(len(images)), columns), axis=1) * pitch_px
    sheet = np.full((corners_px[-1, 0] + pitch_px[0], columns * pitch_px[1] - _GAP_PX), limits[1])
    for (top, left), image, caption in zip(corners_px, images, captions, strict=True):
        sheet[top : top + side_px, left : left + side_px] = image
        axes.text(left + side_px / 2, top + side_px + 0.5, caption, ha="center", va="top", fontsize=8)
    _show(axes, sheet, limits)
    axes.set_anchor("N")
    centres_px: HostArray = corners_px + side_px // 2
    return centres_px


def averages(axes: Axes, images: HostArray, diameter_px: float) -> None:
    """The mean window before and after, on one grey scale."""
    limits = (images.min(), images.max() + 1e-9)
    centres_px = tiles(axes, images, ["Before: on the picks", "After: on the new centres"], 2, limits)
    _circles(axes, centres_px, diameter_px, CENTRE_COLOUR)


def classes(axes: Axes, images: HostArray, numbers: HostArray, shares: HostArray) -> None:
    """Class averages, each with a cross on its centre."""
    captions = [f"{number}: {share:.0%}" for number, share in zip(numbers, shares, strict=True)]
    scaled = images / (images.max(axis=(1, 2), keepdims=True) + 1e-20)
    centres_px = tiles(axes, scaled, captions, CLASS_COLUMNS, (-0.3, 1.0))
    axes.plot(*centres_px.T[::-1], "+", color="#e00000", markersize=4, markeredgewidth=0.6, scalex=False, scaley=False)


def histogram(axes: Axes, values_angst: HostArray, label: str) -> None:
    """The spread of some lengths."""
    axes.stairs(*np.histogram(values_angst, 40, (0, max(1.0, values_angst.max()))), fill=True, color=DATA_COLOUR)
    axes.set(xlabel=f"{label} (Å)", ylabel="Particles", xlim=(0, None))
    axes.locator_params(nbins=4)


def shift_map(axes: Axes, shifts_angst: HostArray) -> None:
    """Where the shifts point. A cloud away from the cross means that the picker errs in one direction."""
    reach = max(1.0, float(np.abs(shifts_angst).max()))
    cells = np.minimum((shifts_angst / reach + 1) * 31 / 2, 30).astype(int)
    counts = np.bincount(cells @ [31, 1], minlength=31**2).reshape(31, 31)
    axes.imshow(np.sqrt(counts), cmap="Blues", extent=(-reach, reach, reach, -reach), interpolation="none")
    axes.plot(0, 0, "+", color=PICK_COLOUR)
    axes.set(xlabel="Shift in X (Å)", ylabel="Shift in Y (Å)")
    axes.locator_params(nbins=3)


def micrograph_shifts(axes: Axes, means_angst: HostArray) -> None:
    """Each micrograph's mean shift. Of a long series, bars show the range within each run of micrographs."""
    numbers = np.arange(1, len(means_angst) + 1)
    for column, label, colour in ((2, "length", DATA_COLOUR), (1, "X", PICK_COLOUR), (0, "Y", "#35b779")):
        if len(numbers) <= _MOST_POINTS:
            axes.plot(numbers, means_angst[:, column], ".", color=colour, label=label, markersize=4)
            continue
        starts = np.arange(_MOST_POINTS) * len(numbers) // _MOST_POINTS
        low, high = (extreme.reduceat(means_angst[:, column], starts) for extreme in (np.minimum, np.maximum))
        bars = np.array([[numbers[starts], low], [numbers[starts], high]]).transpose(2, 0, 1)
        axes.add_collection(LineCollection(list(bars), color=colour, label=label, alpha=0.6))
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="Micrograph, in order of name", ylabel="Mean shift (Å)", xlim=(0, len(numbers) + 1))
    axes.locator_params(nbins=6, integer=True)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)


def yields(axes: Axes, shares: HostArray, declined: int) -> None:
    """Each micrograph's, against the median of those before a decline."""
    numbers, split = np.arange(1, len(shares) + 1), len(shares) - declined
    for own, colour in ((slice(split), DATA_COLOUR), (slice(split, None), "#b00020")):
        axes.plot(numbers[own], 100 * shares[own], ".", color=colour, markersize=4, clip_on=False)
    axes.axhline(100 * np.median(shares[:split]), color="grey", linewidth=0.5)
    axes.set(xlabel="Micrograph, in the input's order", ylabel="Fit well (%)", xlim=(0, len(shares) + 1), ylim=(0, 100))
    axes.locator_params(nbins=6, integer=True)


def micrograph(axes: Axes, overview: HostArray, arrows_px: HostArray, diameter_px: float) -> None:
    """Arrows from the picks to the centres, on a micrograph at half the working resolution.

    The eye finds particles best between a tenth of their size and twice it, so only that band is shown.
    """
    fine, coarse = (_blur(len(overview), x) @ overview @ _blur(overview.shape[1], x).T for x in (0.5, 5))
    _show(axes, fine - coarse, np.percentile(fine - coarse, [1, 99]) + np.array([0, 1e-9]), pixel=2.0)
    axes.images[0].set_interpolation("bicubic")
    axes.set_autoscale_on(False)
    _circles(axes, arrows_px.sum(axis=1), diameter_px, CENTRE_COLOUR)
    _arrows(axes, arrows_px[:, 0], arrows_px[:, 1])


def _particles(axes: Axes, windows: HostArray, captions: Sequence[str]) -> HostArray:
    """Single windows, smoothed so that the eye finds a particle. Returns their centres."""
    smooth = _blur(windows.shape[-1], 1.3) @ windows @ _blur(windows.shape[-1], 1.3).T
    picks_px = tiles(axes, smooth / (smooth.std(axis=(1, 2), keepdims=True) + 1e-20), captions, 6, (-2.5, 3.5))
    axes.set_autoscale_on(False)
    return picks_px


def gallery(axes: Axes, windows: HostArray, shifts_px: HostArray, angpix: float, diameter_px: float) -> None:
    """Single particles around their picks, with their moves."""
    picks_px = _particles(axes, windows, [f"{length_px * angpix:.0f} Å" for length_px in np.hypot(*shifts_px.T)])
    _circles(axes, picks_px + shifts_px, diameter_px, CENTRE_COLOUR)
    _arrows(axes, picks_px, shifts_px)


def junk(axes: Axes, windows: HostArray, diameter_px: float) -> None:
    """Windows in which no particle was found."""
    _circles(axes, _particles(axes, windows, [""] * len(windows)), diameter_px, PICK_COLOUR)


def map_sides(axes: Axes, density: HostArray) -> None:
    """A map's projections along its three axes."""
    images = np.array([density.sum(axis=axis) for axis in (2, 1, 0)])
    tiles(axes, images, [f"Along {axis}" for axis in "XYZ"], 3, (images.min(), images.max() + 1e-9))


def views(axes: Axes, distribution: HostArray) -> None:
    """The particles' directions, as RELION's rot and tilt."""
    rot_deg, tilt_deg, shares = distribution.T
    both = np.append(rot_deg, rot_deg % 360 - 180), np.append(tilt_deg, 180 - tilt_deg)
    axes.scatter(
        *both,
        s=np.tile(shares / (shares.sum() + 1e-20), 2) * 900,
        color=DATA_COLOUR,
        linewidths=0,
        alpha=0.8,
        clip_on=False,
    )
    axes.set(
        xlabel="Rot (°)",
        ylabel="Tilt (°)",
        xlim=(-200, 200),
        ylim=(-20, 200),
        xticks=[-180, 0, 180],
        yticks=[0, 90, 180],
    )
