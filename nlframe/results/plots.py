"""Pictures of a result."""

from typing import Any

import numpy as np

from nlframe.arrays import Array
from nlframe.io import figures
from nlframe.results.export import gap_test
from nlframe.results.record import Record

_FRAMES = 4


def draw(record: Record, fields: dict[str, Array] | None, on_screen: bool) -> Any:
    """The mean and the std, or the given fields. In time, up to four frames side by side."""
    inside = record.interior
    x = record.points[inside]
    steps: list[int | None] = [None]
    if record.times is not None:
        steps = np.unique(np.linspace(len(record.times) - 1, 0, _FRAMES).round().astype(int)).tolist()

    def frame(values: Array, step: int | None) -> Array:
        return (values if step is None or values.ndim == 1 else values[step])[inside]

    def when(step: int | None) -> str:
        return "" if step is None or record.times is None else f", t = {record.times[step]:.3g}"

    std = np.sqrt(record.variance)
    if x.shape[1] == 1:
        figure, (axis,) = figures.new_figure(1, 1, on_screen, (6.5, 4))
        order = np.argsort(x[:, 0])
        for step in steps:
            for name, values in (fields or {"mean": record.mean}).items():
                centre, half = frame(values, step)[order], 2 * frame(std, step)[order]
                band = fields is None and half.any()
                (line,) = axis.plot(x[order, 0], centre, label=name + " ± 2 std" * bool(band) + when(step))
                if band:
                    axis.fill_between(
                        x[order, 0], centre - half, centre + half, color=line.get_color(), alpha=0.25, lw=0
                    )
        axis.set(xlabel="x")
        axis.legend()
        return figure
    shown = fields or ({"mean": record.mean, "std": std} if record.nodes.shape[1] else {"u": record.mean})
    panels = [(name, values, step) for name, values in shown.items() for step in steps]
    columns = len(steps) if len(steps) > 1 else min(len(panels), 3)
    size = (3.6, 3.0) if columns > 2 else (4.6, 3.8)
    figure, axes = figures.new_figure(-(-len(panels) // columns), columns, on_screen, size)
    for axis, (name, values, step) in zip(axes, panels):
        colours = "magma" if name == "std" else "viridis"
        figures.draw_map(
            axis, x, frame(values, step).astype(float), name + when(step), colours, record.outline, gap_test(record)
        )
    for axis in axes[len(panels) :]:
        axis.set_visible(False)
    return figure
