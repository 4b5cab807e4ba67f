"""A picture of a domain, with its named boundaries and regions."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, tensor_points
from nlframe.io import figures

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SAMPLES = {1: 2000, 2: 400, 3: 56}  # Along the longest axis.
_LEAST_SAMPLES = 12  # Along any.
_MOST_NAMES = 18  # Of each kind: as many as have a colour of their own.
_UNNAMED = -1
_SHEEN = 0.55  # A solid gets this much paler towards one corner, since flat colours would show no shape.
_VIEWS = ((25, -60), (-25, 120))  # Elevation and azimuth: a solid is shown from two opposite sides.
_SLENDER = 20  # A body that is so many times longer than wide is not drawn to scale.


class Shape(Protocol):
    """What is asked of a domain."""

    @property
    def boundaries(self) -> tuple[str, ...]: ...

    @property
    def regions(self) -> tuple[str, ...]: ...

    def signed_distance(self, x: FloatArray) -> FloatArray: ...

    def project(self, x: FloatArray) -> FloatArray: ...

    def on_boundary(self, name: str, x: FloatArray) -> Mask: ...

    def in_region(self, name: str, x: FloatArray) -> Mask: ...


class _Palette:
    """Colours for the `names` that `has(name, x)` finds, and their entries in the legend."""

    def __init__(self, kind: str, names: Sequence[str], has: Callable[[str, FloatArray], Mask]) -> None:
        from matplotlib import colormaps

        self._kind = kind
        self._names = names[:_MOST_NAMES]
        self._left_out = len(names) - len(self._names)
        self._has = has
        self._seen: set[int] = set()
        if kind == "boundary":
            pairs = np.delete(colormaps["tab20"](np.arange(20)), [14, 15], axis=0)  # Grey is for what has no name.
            self._colours = np.vstack([pairs[::2], pairs[1::2], [0.3, 0.3, 0.3, 1]])
        else:
            pale = np.vstack([colormaps["Pastel1"](np.arange(8)), colormaps["Set3"]([0, 2, 3, 4, 5, 6, 7, 9, 10, 11])])
            self._colours = np.vstack([pale, [0.88, 0.88, 0.88, 1]])

    def _numbers(self, x: FloatArray) -> IndexArray:
        """Where names overlap, the one that covers least is shown, so that none is hidden."""
        masks = [np.broadcast_to(self._has(name, x), len(x)) for name in self._names] if len(x) else []
        numbers = np.full(len(x), _UNNAMED)
        for number in np.argsort([-np.count_nonzero(mask) for mask in masks], kind="stable"):
            numbers[masks[number]] = number
        return numbers

    def colours(self, x: FloatArray) -> FloatArray:
        """RGBA (n, 4) for the points."""
        numbers = self._numbers(x)
        self._seen.update(np.unique(numbers).tolist())
        return self._colours[numbers]

    def legend(self) -> list["Artist"]:
        """A handle for each name, and one for the rest if the picture has any."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        labels = {}
        for number, name in enumerate(self._names):
            labels[number] = name if number in self._seen else f"{name} (not in view)"
        if labels and _UNNAMED in self._seen:
            labels[_UNNAMED] = f"rest, and {self._left_out} more names" if self._left_out else "rest"
        labels = {number: f"{self._kind}: {label}".replace("$", r"\$") for number, label in labels.items()}
        if self._kind == "boundary":
            return [Line2D([], [], color=self._colours[k], linewidth=3, label=label) for k, label in labels.items()]
        return [Patch(color=self._colours[k], label=label) for k, label in labels.items()]


class Drawing:
    """A `shape` within the box from `lower` to `upper`, seen through a lattice of samples.

    The `held` points (n, d) belong to boundaries although they lie inside, as the collar of a cloud does.
    """

    def __init__(self, shape: Shape, lower: FloatArray, upper: FloatArray, held: FloatArray) -> None:
        self._held = held
        self._shape = shape
        self._lower = lower
        self._upper = upper
        self._boundaries = _Palette("boundary", shape.boundaries, shape.on_boundary)
        self._regions = _Palette("region", shape.regions, shape.in_region)

    def _axes(self, samples: int) -> list[FloatArray]:
        sides = self._upper - self._lower
        counts = np.maximum(np.ceil(samples * sides / sides.max()), _LEAST_SAMPLES)
        return [low + (np.arange(n) + 0.5) * side / n for low, side, n in zip(self._lower, sides, counts)]

    def _surface(self) -> FloatArray:
        """Points all over the surface: those nearest to the samples beside it, so that a thin slit shows too."""
        axes = self._axes(_SAMPLES[len(self._lower)])
        step = max(axis[1] - axis[0] for axis in axes)
        x = tensor_points(axes)
        return self._shape.project(x[abs(self._shape.signed_distance(x)) < step])

    def _region_colours(self, x: FloatArray) -> FloatArray:
        """RGBA, clear outside the body."""
        inside = self._shape.signed_distance(x) < 0
        colours = np.zeros((len(x), 4))
        colours[inside] = self._regions.colours(x[inside])
        return colours

    def figure(self, on_screen: bool) -> "Figure":
        """A bar in 1-D and a map in 2-D. A solid gets two views of its surface and a slice."""
        dim = len(self._lower)
        if dim == 3:
            figure, axes = figures.new_figure(1, len(_VIEWS) + 1, on_screen)
            surface = self._surface()
            self._solid(axes[:-1], surface)
            self._slice(axes[-1], surface)
        else:
            figure, (axis,) = figures.new_figure(1, 1, on_screen, (7.5, 2 if dim == 1 else 4.2))
            if dim == 1:
                self._bar(axis)
            else:
                self._map(axis)
        handles = self._boundaries.legend() + self._regions.legend()
        if handles:
            figure.legend(handles=handles, loc="outside right center", ncols=1 + len(handles) // _MOST_NAMES)
        return figure

    def _bar(self, axis: "Axes") -> None:
        colours = self._region_colours(tensor_points(self._axes(_SAMPLES[1])))
        axis.imshow(colours[None], extent=(self._lower[0], self._upper[0], -1, 1), aspect="auto")
        ends = np.concatenate([self._surface(), self._held])
        axis.vlines(ends[:, 0], -1.5, 1.5, colors=self._boundaries.colours(ends), linewidths=3)
        axis.use_sticky_edges = False
        axis.autoscale()
        axis.set(xlabel="x", yticks=[], ylim=(-3, 3))

    def _fill(self, axis: "Axes", axes: list[FloatArray], shown: list[int]) -> None:
        colours = self._region_colours(tensor_points(axes)).reshape(*(len(axes[k]) for k in shown), 4)
        extent = tuple(corner[k] for k in shown for corner in (self._lower, self._upper))
        axis.imshow(colours.transpose(1, 0, 2), origin="lower", extent=extent, interpolation="nearest")
        axis.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
        sides = (self._upper - self._lower)[shown]
        if sides.max() > _SLENDER * sides.min():
            axis.set_aspect("auto")

    def _map(self, axis: "Axes") -> None:
        self._fill(axis, self._axes(_SAMPLES[2]), [0, 1])
        x = np.concatenate([self._surface(), self._held])
        axis.scatter(*x.T, c=self._boundaries.colours(x), s=7, linewidths=0)
        axis.use_sticky_edges = False
        axis.autoscale()

    def _slice(self, axis: "Axes", surface: FloatArray) -> None:
        axes = self._axes(_SAMPLES[2])
        across, level = figures.slice_plane(np.array([self._lower, (self._lower + self._upper) / 2, self._upper]))
        axes[across] = np.array([level])
        shown = [k for k in range(3) if k != across]
        self._fill(axis, axes, shown)
        x = surface[abs(surface[:, across] - level) < np.ptp(self._axes(_SAMPLES[3])[across][:2])]
        axis.scatter(*x[:, shown].T, c=self._boundaries.colours(x), s=12, linewidths=0)
        axis.set(title=f"at {'xyz'[across]} = {level:.3g}")

    def _solid(self, panels: list["Axes"], x: FloatArray) -> None:
        if len(self._held) > 1:  # The surface would hide them.
            tree = KDTree(self._held)
            spacing = np.median(tree.query(self._held, k=2)[0][:, 1])
            x = np.concatenate([x[tree.query(x)[0] > spacing], self._held])
        colours = self._boundaries.colours(x)
        heights = ((x - self._lower) / (self._upper - self._lower)).mean(axis=1)
        colours[:, :3] += _SHEEN * heights[:, None] * (1 - colours[:, :3])
        for panel, (elevation, azimuth) in zip(panels, _VIEWS):
            figure = panel.figure
            place = panel.get_subplotspec()
            panel.remove()
            view = figure.add_subplot(place, projection="3d", elev=elevation, azim=azimuth)
            view.scatter(*x.T, c=colours, s=20, linewidths=0, depthshade=False)
            view.set(xlabel="x", ylabel="y", zlabel="z")
            view.set_box_aspect(self._upper - self._lower, zoom=0.8)
            view.locator_params(nbins=3)
