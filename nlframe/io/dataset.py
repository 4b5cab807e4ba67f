"""`Dataset`: what the writers take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray


@dataclass(frozen=True)
class Dataset:
    """Points (n, d), blocks of cells, and fields of shape (n,) or, with `times`, (T, n). `extras` go to .npz alone."""

    points: FloatArray
    cells: Sequence[tuple[str, IndexArray]]
    fields: dict[str, Array]
    times: FloatArray | None = None
    extras: dict[str, FloatArray] = field(default_factory=dict)

    def at_step(self, step: int) -> "Dataset":
        """The fields at one of the times."""
        return replace(self, fields={k: v[step] if v.ndim == 2 else v for k, v in self.fields.items()}, times=None)

    def flattened(self) -> dict[str, Array]:
        """One (n,) array per field and time, for formats that know nothing of time."""
        flat = {}
        for name, values in self.fields.items():
            if values.ndim == 1:
                flat[name] = values
            else:
                assert self.times is not None
                flat.update({f"{name}@{time!r}": row for time, row in zip(self.times.tolist(), values)})
        return flat

    def padded_points(self) -> FloatArray:
        """The points with three coordinates."""
        return np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))


def storable(values: Array) -> Array:
    """The values in a type that VTK has."""
    return values.astype(np.uint8 if values.dtype in (bool, np.uint8) else float, copy=False)
