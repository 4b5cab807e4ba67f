"""`Dataset`: what the writers take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray


@dataclass(frozen=True)
class Dataset:
    """Points (n, d), blocks of cells, and fields of shape (n,) or, with `times`, (T, n).

    `extras` go to .npz alone. Each of the named `vectors` is among the fields as its `components`.
    """

    points: FloatArray
    cells: Sequence[tuple[str, IndexArray]]
    fields: dict[str, Array]
    times: FloatArray | None = None
    extras: dict[str, FloatArray] = field(default_factory=dict)
    vectors: tuple[str, ...] = ()

    def at_step(self, step: int) -> "Dataset":
        """The fields at one of the times."""
        return replace(self, fields={k: v[step] if v.ndim == 2 else v for k, v in self.fields.items()}, times=None)

    def with_vectors(self, width: int) -> dict[str, Array]:
        """The fields, with the components of each vector joined along a last axis, and padded to `width`."""
        fields = dict(self.fields)
        for name in self.vectors:
            parts = [fields.pop(f"{name}_{axis}") for axis in "xyz"[: self.points.shape[1]]]
            fields[name] = np.stack(parts + [np.zeros_like(parts[0])] * (width - len(parts)), axis=-1)
        return fields

    def flattened(self, with_vectors: bool = False) -> dict[str, Array]:
        """One (n,) array per field and time, for formats that know nothing of time, or (n, 3) `with_vectors`."""
        flat = {}
        for name, values in (self.with_vectors(3) if with_vectors else self.fields).items():
            if values.ndim == 1 + (with_vectors and name in self.vectors):
                flat[name] = values
            else:
                assert self.times is not None
                flat.update({f"{name}@{time!r}": row for time, row in zip(self.times.tolist(), values)})
        return flat

    def padded_points(self) -> FloatArray:
        """The points with three coordinates."""
        return np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))


def components(name: str, vectors: Array) -> dict[str, Array]:
    """A field for each entry of the last axis."""
    return {f"{name}_{axis}": values for axis, values in zip("xyz", np.moveaxis(vectors, -1, 0))}


def storable(values: Array) -> Array:
    """The values in a type that VTK has."""
    return values.astype(np.uint8 if values.dtype in (bool, np.uint8) else float, copy=False)
