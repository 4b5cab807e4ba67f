"""A body given as an image."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import Array, FloatArray, IndexArray, Mask, read_only
from nlframe.domains.box import Box
from nlframe.errors import InputError
from nlframe.inheritance import keeps_method
from nlframe.io import images, paths

_MOST_PHASES = 64  # More labels than this must form grains, and not vary from voxel to voxel as grey levels do.
_GRAINY = 0.3  # The most of the neighbouring voxels that then differ, along any axis.
_NUDGE = 1e-9  # Voxels. Puts every point on a face into the voxel above it, whatever its round-off.


class Voxels(Box):
    """A box from the origin, with a `Box`'s boundaries and a region for each integer label.

    Solve it with `Meshfree(voxel, centered=True)`, which has a point in the middle of each voxel.

    Parameters
    ----------
    labels : array of int, with 1, 2 or 3 axes
        `labels[i, j, k]` runs along x, y and z.
    voxel : float or (d,) array_like
        A voxel's side, or its sides.

    Examples
    --------
    >>> nl.Voxels([[0, 0], [0, 7], [7, 7]], voxel=0.5)
    <Voxels of 3 x 2, from (0, 0) to (1.5, 1); regions: '0', '7'>
    """

    def __init__(self, labels: ArrayLike, voxel: ArrayLike = 1.0) -> None:
        self.labels = read_only(_whole_numbers(labels))
        sides = [checks.positive("Voxels: voxel", side) for side in np.ravel(checks.floats("Voxels: voxel", voxel))]
        if len(sides) not in (1, self.labels.ndim):
            raise InputError(
                f"Voxels: voxel has {len(sides)} sides for {self.labels.ndim}-D. Give one, or one an axis."
            )
        self.voxel = np.broadcast_to(sides, self.labels.ndim)
        super().__init__(np.zeros(self.labels.ndim), self.voxel * self.labels.shape)
        _refuse_grey_levels(self.labels, len(self.regions))

    @functools.cached_property
    def regions(self) -> tuple[str, ...]:
        return tuple(map(str, np.unique(self.labels).tolist()))

    def in_region(self, name: str, x: FloatArray) -> Mask:
        indices = np.floor(x / self.voxel + _NUDGE).astype(np.intp)
        return self.labels.ravel()[np.ravel_multi_index(tuple(indices.T), self.labels.shape, mode="clip")] == int(name)

    def region_voxel(self) -> FloatArray | None:
        return self.voxel if keeps_method(self, Voxels.in_region) else None

    def __repr__(self) -> str:
        extent = " to ".join(map(checks.place, self.bounds))
        shape = " x ".join(map(str, self.labels.shape))
        return f"<{type(self).__name__} of {shape}, from {extent}; regions: {checks.listing(self.regions, most=12)}>"


def _whole_numbers(given: ArrayLike) -> IndexArray:
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(f"Voxels takes an array of labels. For a file, use read_voxels({str(given)!r}).")
    labels: Array = given if isinstance(given, np.ndarray) else checks.floats("Voxels: labels", given)
    if not 1 <= labels.ndim <= 3 or labels.size == 0:
        raise InputError(f"Voxels: labels has shape {labels.shape}. Give one label a voxel, on 1, 2 or 3 axes.")
    if labels.dtype.kind in "iu":
        return np.array(labels, order="C")
    values = checks.floats("Voxels: labels", labels)
    if not (np.isfinite(values) & (values == np.round(values))).all():
        raise InputError(
            "Voxels: the labels must be whole numbers. Segment the image first, as in Voxels(image > threshold)."
        )
    return np.array(values, dtype=np.int64, order="C")


def _refuse_grey_levels(labels: IndexArray, count: int) -> None:
    if count <= _MOST_PHASES:
        return
    if max(np.mean(np.diff(labels, axis=axis) != 0) for axis, n in enumerate(labels.shape) if n > 1) > _GRAINY:
        raise InputError(
            f"The image has {count:,} different values, which change from voxel to voxel: it looks like a photograph, "
            "and not like labels. Segment it first, as in Voxels(image > threshold). If they are conductivities, "
            "pass them as a function of x on a Box."
        )


def read_voxels(path: paths.PathLike, voxel: ArrayLike = 1.0) -> Voxels:
    """The labels in a picture (.png, .tif), a stack of pictures (a .tif of several pages), a .npy or a .vti file.

    A picture's top row has the largest y, and a stack's first page the least z. Grey levels and palette indices are the
    labels, and a colour is the label 0xRRGGBB. A .vti needs the extra [vtk].

    Parameters
    ----------
    path : str or Path
    voxel : float or (d,) array_like
        A voxel's side, or its sides. Those of a .vti are its own spacing times this.

    Returns
    -------
    Voxels

    Examples
    --------
    >>> np.save("grains.npy", np.array([[1, 1, 2], [1, 2, 2]]))
    >>> nl.read_voxels("grains.npy", voxel=1e-3).regions
    ('1', '2')
    """
    file = paths.existing(path)
    labels, spacing = images.read_labels(file)
    try:
        sides = checks.floats("voxel", voxel)
        return Voxels(labels, sides * spacing if sides.size in (1, labels.ndim) else sides)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
