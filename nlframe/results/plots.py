"""Pictures of a result."""

import math
from typing import TYPE_CHECKING

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.io import figures
from nlframe.results.export import gap_test
from nlframe.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRAMES = 4

Frames = list[tuple[str, FloatArray]]  # For each time that is drawn: what to add to a title, and the interior values.


def _frames(record: Record, field: FloatArray) -> Frames:
    if record.times is None:
        return [("", field[record.interior])]
    steps = np.unique(np.linspace(len(record.times) - 1, 0, _FRAMES).round().astype(int))
    by_time = np.broadcast_to(field, record.mean.shape)
    return [(f", t = {record.times[step]:.3g}", by_time[step, record.interior]) for step in steps]


def draw(record: Record, fields: dict[str, FloatArray] | None, on_screen: bool) -> "Figure":
    """The mean and the std, or the given fields. In time, up to four frames side by side."""
    if record.points.shape[1] == 1:
        return _curves(record, fields, on_screen)
    if not fields:
        is_random = len(record.nodes) > 1
        fields = {"mean": record.mean, "std": np.sqrt(record.variance)} if is_random else {"u": record.mean}
    return _maps(record, fields, on_screen)


def _curves(record: Record, fields: dict[str, FloatArray] | None, on_screen: bool) -> "Figure":
    figure, (axis,) = figures.new_figure(1, 1, on_screen, (6.5, 4))
    x = record.points[record.interior, 0]
    order = np.argsort(x)
    stds = _frames(record, np.sqrt(record.variance))
    for name, field in (fields or {"mean": record.mean}).items():
        for (when, values), (_, std) in zip(_frames(record, field), stds):
            has_band = fields is None and std.any()
            (line,) = axis.plot(x[order], values[order], label=f"{name} ± 2 std{when}" if has_band else name + when)
            if has_band:
                low, high = values - 2 * std, values + 2 * std
                axis.fill_between(x[order], low[order], high[order], color=line.get_color(), alpha=0.25, lw=0)
    axis.set(xlabel="x")
    axis.legend()
    return figure


def _maps(record: Record, fields: dict[str, FloatArray], on_screen: bool) -> "Figure":
    """A field's frames stand in one row, and share one colour scale."""
    x = record.points[record.interior]
    drawn = figures.middle_slice(x)[0]
    panels = []
    for name, field in fields.items():
        frames = _frames(record, field)
        every = np.array([values[drawn] for _, values in frames])
        finite = every[np.isfinite(every)]
        limits = (finite.min(), finite.max()) if len(frames) > 1 and len(finite) and np.ptp(finite) > 0 else None
        panels += [(name + when, values, "magma" if name == "std" else "viridis", limits) for when, values in frames]
    per_field = len(panels) // len(fields)
    columns = per_field if per_field > 1 else min(len(panels), 3)
    size = (3.6, 3.0) if columns > 2 else (4.6, 3.8)
    figure, axes = figures.new_figure(math.ceil(len(panels) / columns), columns, on_screen, size)
    separated = gap_test(record)
    voids = None if record.left_out is None else record.points[record.left_out]
    for axis, (title, values, colours, limits) in zip(axes, panels):
        figures.draw_map(axis, x, values, title, colours, record.outline, separated, limits, voids, record.cracks)
    for axis in axes[len(panels) :]:
        axis.set_visible(False)
    return figure
