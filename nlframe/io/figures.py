"""Drawing fields at points with matplotlib."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, Mask, ranges, tensor_points
from nlframe.io import fields, notebooks, paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CANDIDATES = 12  # Points that are tried for a pixel beside a gap.


def new_figure(
    rows: int, columns: int, on_screen: bool, panel: tuple[float, float] = (4.6, 3.8)
) -> tuple["Figure", list["Axes"]]:
    """A figure and its axes, flat. One that is only to be saved stays out of pyplot, and so needs no display."""
    from matplotlib.figure import Figure

    options: dict[str, Any] = {"figsize": (panel[0] * columns, panel[1] * rows), "layout": "constrained"}
    if on_screen:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        figure = Figure(**options)
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def finish(figure: "Figure", path: Path | None, token: str) -> "Figure":
    """Save the figure or, with no path, show it if there is a screen. Returns the figure."""
    if path is not None:
        suffix = fields.suffix_of(path, [f".{kind}" for kind in figure.canvas.get_supported_filetypes()])
        paths.write_shared(path, token, lambda draft: figure.savefig(draft, format=suffix[1:], dpi=110))
    elif figure.canvas.required_interactive_framework:
        from matplotlib import pyplot

        pyplot.show()
    elif notebooks.in_notebook() and "inline" in sys.modules["matplotlib"].get_backend():
        notebooks.show_once(figure)
    return figure


def slice_plane(points: FloatArray) -> tuple[int, float]:
    """Where a 3-D body is cut: across its thinnest axis, at the level of the point that is nearest to the middle."""
    across = 2 - int(np.argmin(np.ptp(points, axis=0)[::-1] * [1, 1.01, 1.02]))
    heights = points[:, across]
    return across, float(heights[np.argmin(abs(heights - (heights.min() + heights.max()) / 2))])


def middle_slice(points: FloatArray) -> tuple[Mask, list[int], str]:
    """Which points to draw, along which two axes, and a caption."""
    if points.shape[1] == 2:
        return np.ones(len(points), dtype=bool), [0, 1], ""
    across, level = slice_plane(points)
    height = points[:, across]
    caption = f" at {'xyz'[across]} = {level:.3g}"
    return abs(height - level) < 0.6 * _spacing(points), [axis for axis in range(3) if axis != across], caption


def _spacing(points: FloatArray) -> float:
    if len(points) == 1:
        return 1.0
    return float(np.median(KDTree(points).query(points[:: len(points) // 2000 + 1], k=2)[0][:, 1]))


def _within(outline: FloatArray, xs: FloatArray, ys: FloatArray) -> Mask:
    """Which pixels (xs, ys) lie to the left of the closed segments (m, 2, 2), by the crossings along each row."""
    first, last = np.searchsorted(ys, np.sort(outline[:, :, 1], axis=1).T)
    rows = ranges(first, last - first)
    starts, ends = np.repeat(outline, last - first, axis=0).transpose(1, 0, 2)
    along = (ys[rows] - starts[:, 1]) / (ends[:, 1] - starts[:, 1])
    columns = np.searchsorted(xs, starts[:, 0] + along * (ends[:, 0] - starts[:, 0]))
    entries = np.zeros((len(xs) + 1, len(ys)))
    np.add.at(entries, (columns, rows), np.sign(starts[:, 1] - ends[:, 1]))
    return np.cumsum(entries, axis=0)[:-1] > 0


def draw_map(
    axis: "Axes",
    points: FloatArray,
    values: FloatArray,
    title: str,
    colours: str = "viridis",
    outline: FloatArray | None = None,
    separated: Callable[[FloatArray, FloatArray], Mask] | None = None,
    limits: tuple[float, float] | None = None,
    voids: FloatArray | None = None,
    cracks: FloatArray | None = None,
) -> None:
    """Colour a 2-D body, or a slice of a 3-D one, by the nearest point's value.

    It is filled to its `outline` (m, 2, 2) if that is given, and else as far as the points' cells go. A point
    does not colour a pixel where `separated(points, pixels)` says so. The colours span the `limits`, or the values.
    Pixels that are nearest to one of the `voids` stay blank, and the `cracks` (m, d, d) are drawn as lines.
    """
    from matplotlib.collections import LineCollection

    chosen, shown, caption = middle_slice(points)
    flat = points[chosen][:, shown]
    values = values[chosen]
    tree = KDTree(flat)
    spacing = _spacing(flat)
    lower = flat.min(axis=0) - spacing / 2
    upper = flat.max(axis=0) + spacing / 2
    if outline is not None and len(outline):
        lower = outline.min(axis=(0, 1))
        upper = outline.max(axis=(0, 1))
    counts = np.maximum(np.round(500 * (upper - lower) / (upper - lower).max()).astype(int), 20)
    axes = [a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(lower, upper, counts)]
    pixels = tensor_points(axes)
    distance, nearest = tree.query(pixels)
    level = points[chosen].mean(axis=0)
    in_space = np.tile(level, (len(pixels), 1))
    in_space[:, shown] = pixels
    if separated is not None:
        across = np.flatnonzero(separated(points[chosen][nearest], in_space))
        for rank in range(2, min(_CANDIDATES, len(flat)) + 1):
            nearest[across] = tree.query(pixels[across], k=[rank])[1][:, 0]
            across = across[separated(points[chosen][nearest[across]], in_space[across])]
    if outline is not None and len(outline):
        filled = _within(outline, *axes).ravel()
        axis.add_collection(LineCollection(list(outline), colors="0.2", linewidths=0.6), autolim=False)
    else:
        reach = 0.72 * tree.query(flat, k=min(5, len(flat) + 1))[0][:, -1]
        filled = distance <= np.where(reach < 1.5 * spacing, np.minimum(reach, np.median(reach) * 1.2), reach)[nearest]
    if voids is not None and len(voids):
        filled &= KDTree(voids).query(in_space)[0] >= distance
    if cracks is not None and points.shape[1] == 2:
        axis.add_collection(LineCollection(list(cracks), colors="white", linewidths=1.0), autolim=False)
    image = np.where(filled, values[nearest], np.nan).reshape(counts).T
    box = (lower[0], upper[0], lower[1], upper[1])
    drawn = axis.imshow(image, origin="lower", extent=box, cmap=colours, interpolation="antialiased")
    if colours == "coolwarm":  # Its middle is to mean zero.
        drawn.set_clim(-abs(values).max(), abs(values).max())
    elif limits is not None:
        drawn.set_clim(*limits)
    wide = (upper - lower)[0] > 1.6 * (upper - lower)[1]
    bar = axis.figure.colorbar(drawn, ax=axis, shrink=0.85, location="bottom" if wide else "right")
    if wide:  # Side by side, more labels would run into each other.
        bar.ax.locator_params(nbins=4)
    axis.set(title=title + caption, xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
    axis.locator_params(axis="x", nbins=5)  # More labels can run into each other.
