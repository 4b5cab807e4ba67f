"""Points with volumes and data."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import Array, FloatArray, IndexArray, Mask, ball_volume, chunks, lengths, read_only
from nlframe.errors import InputError


class PointCloud:
    """Points with volumes and data, which become its attributes of the same names.

    Parameters
    ----------
    points : (n, d) array_like
    volumes : float or (n,) array_like, optional
        Estimated if they are needed and missing.
    data : dict of arrays, optional
        A value per point, by name.

    Examples
    --------
    >>> nl.PointCloud([0.0, 1.0, 2.0], data={"k": [1.0, 3.0, 5.0]})
    <PointCloud of 3 points in 1-D; data: 'k'>
    """

    def __init__(
        self, points: ArrayLike, volumes: ArrayLike | None = None, data: Mapping[str, ArrayLike] | None = None
    ) -> None:
        self._setup(points, volumes, data or {}, "The point cloud", None)

    def _setup(
        self,
        points: ArrayLike,
        volumes: ArrayLike | None,
        data: Mapping[str, ArrayLike],
        source: str,
        lines: IndexArray | None,
    ) -> None:
        self.source = source
        self._lines = lines
        self._constants = np.zeros(0)  # The last coordinates in its file, which are the same for all points.
        points = checks.floats(f"{source}: the points", points)
        if points.ndim == 2:
            self._refuse(~np.isfinite(points).all(axis=1), "has a coordinate that is not finite. Correct or remove it.")
        self.points = read_only(checks.positions(source, points).copy())
        if len(self.points) == 0:
            raise InputError(f"{source} has no points.")
        self._refuse(abs(self.points).max(axis=1) > 1e100, "has an absurdly large coordinate. Correct or remove it.")
        self.volumes: FloatArray | None = None
        if volumes is not None:
            volumes = checks.floats(f"{source}: the volumes", volumes)
            if volumes.shape not in ((), (len(self),)):
                raise InputError(
                    f"{source} has {len(self)} points but volumes of shape {volumes.shape}. Give one each."
                )
            self.volumes = np.broadcast_to(volumes.copy(), len(self))
            self._refuse(~((self.volumes > 0) & np.isfinite(self.volumes)), "needs a positive, finite volume.")
        self.data = {name: np.asarray(values) for name, values in data.items()}
        for name, values in self.data.items():
            if len(self) not in values.shape[:2] + values.shape[-1:]:
                raise InputError(
                    f"{source} has {len(self)} points but {name!r} has shape {values.shape}. Give one each."
                )
        self.tree = KDTree(self.points, balanced_tree=False)
        distances, nearest = self.tree.query(self.points, k=2)
        self._gaps = distances[:, 1]
        twins = self._gaps <= 1e-12 * np.ptp(self.points, axis=0).max()
        if twins.any():
            first = int(np.argmax(twins))
            other = next(int(k) for k in nearest[first] if k != first)
            raise InputError(
                f"{source}: {self.label(first)} and {self.label(other)} are duplicates, both at "
                f"{checks.place(self.points[first])}. Remove one."
            )

    def _refuse(self, bad: Mask, complaint: str) -> None:
        if bad.any():
            raise InputError(f"{self.source}: {self.label(int(np.argmax(bad)))} {complaint}")

    def label(self, number: int) -> str:
        """A point as messages name it."""
        return f"point {number}" + ("" if self._lines is None else f" (line {self._lines[number]})")

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return int(self.points.shape[1])

    @functools.cached_property
    def cell_volumes(self) -> FloatArray:
        """The volumes in `dim` dimensions: the given ones, less a thickness or a section, or estimates."""
        if self.volumes is None:
            volumes = self._estimate(np.arange(len(self)), mend_edges=True)
            steps = self.lattice_steps
            return volumes if steps is None else np.where(self._gaps < 1.02 * steps.min(), np.prod(steps), volumes)
        sample = np.arange(0, len(self), len(self) // 2000 + 1)
        ratio = np.median(self._estimate(sample, mend_edges=False) / self.volumes[sample])
        return self.volumes if self.dim == 3 or 0.7 < ratio < 1.4 else self.volumes * ratio

    @functools.cached_property
    def lattice_steps(self) -> FloatArray | None:
        """The spacing along each axis, if the points lie on a lattice to the digits that files usually keep."""
        typical = float(np.median(self._gaps))
        steps = []
        for column in self.points.T:
            gaps = np.diff(np.sort(column))
            gaps = gaps[gaps > 0.01 * typical]
            step = np.ptp(column) / round(np.ptp(column) / np.median(gaps)) if len(gaps) else typical
            position = (column - column.min()) / step
            if step < 0.9 * typical or abs(position - position.round()).max() > 0.01:
                return None
            steps.append(step)
        return np.array(steps)

    def _estimate(self, numbers: IndexArray, mend_edges: bool) -> FloatArray:
        """One over the density of points under a bell that reaches to the twenty-odd nearest."""
        count = min({1: 7, 2: 22, 3: 58}[self.dim], len(self))
        if count < 3:
            raise InputError(f"{self.source} has too few points ({len(self)}) to stand for a body.")
        bell = ball_volume(self.dim) * 8 / ((self.dim + 2) * (self.dim + 4))
        volumes = np.empty(len(numbers))
        lopsided = np.empty(len(numbers), dtype=bool)
        for part in chunks(len(numbers), count * self.dim):
            x = self.points[numbers[part]]
            distances, nearest = self.tree.query(x, k=count)
            weights = (1 - (distances / distances[:, -1:]) ** 2) ** 2
            volumes[part] = bell * distances[:, -1] ** self.dim / weights.sum(axis=1)
            centroids = (weights[:, None] @ self.points[nearest])[:, 0] / weights.sum(axis=1)[:, None]
            lopsided[part] = lengths(centroids - x) > 0.0813 * distances[:, -1]
        if mend_edges and lopsided.any() and not lopsided.all():
            # At the edge of the cloud half the bell is empty. Borrow from the nearest point whose bell is full.
            donors = KDTree(self.points[~lopsided]).query(self.points[lopsided])[1]
            volumes[lopsided] = np.minimum(volumes[lopsided], volumes[~lopsided][donors])
        return volumes

    def column(self, name: str) -> Array:
        """`data[name]`, in any letter case, with an error that lists the names."""
        matches = [key for key in self.data if key == name] or [k for k in self.data if k.lower() == str(name).lower()]
        if not matches:
            raise InputError(f"{self.source} has no data named {name!r}. It has: {checks.listing(self.data)}.")
        return self.data[matches[0]]

    def field(self, name: str, method: str = "linear") -> Callable[[FloatArray], FloatArray]:
        """Data as a function of x: a coefficient, a load, or the mean of a random field. It is exact at the points.

        Parameters
        ----------
        name : str
        method : {"linear", "nearest"}
            Between the points: a local linear fit, held within the range of the nearby values so that a positive field
            stays positive, or the nearest value.

        Returns
        -------
        callable
            From (n, d) points to (n,) values.

        Examples
        --------
        >>> nl.PointCloud([0.0, 1.0, 2.0], data={"k": [1.0, 3.0, 5.0]}).field("k")([0.5]).round(6)
        array([2.])
        """
        checks.one_of("method", method, ["linear", "nearest"])
        values = checks.floats(f"{self.source}: {name!r}", self.column(name))
        if values.shape != (len(self),):
            raise InputError(
                f"{self.source}: {name!r} has shape {values.shape}, and a field needs one number per point."
            )
        self._refuse(~np.isfinite(values), f"has no finite value of {name!r}. Fill it in.")
        size = float(lengths(np.ptp(self.points, axis=0)))

        def at(x: FloatArray) -> FloatArray:
            x = checks.positions(f"x, for the data of {self.source},", x, self.dim)
            distance, nearest = self.tree.query(x)
            if distance.max(initial=0) > 0.5 * size:
                raise InputError(
                    f"{self.source} has no data near {checks.place(x[np.argmax(distance)])}. Check that it covers the "
                    "domain, in the same units."
                )
            found = values[nearest]
            between = distance > 1e-12 * size
            if method == "linear" and between.any():
                numbers, factors = fitting.interpolation(self.tree, x[between])
                nearby = values[numbers]
                found[between] = np.clip((nearby * factors).sum(axis=1), nearby.min(axis=1), nearby.max(axis=1))
            return found

        return at

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self):,} points in {self.dim}-D; data: {checks.listing(self.data)}>"


def as_cloud(points: PointCloud | ArrayLike) -> PointCloud:
    """A `PointCloud`, or an (n, d) array as one."""
    if isinstance(points, str) or hasattr(points, "__fspath__"):
        raise InputError(f"Points must be an array or a PointCloud. For a file, pass read_points({str(points)!r}).")
    return points if isinstance(points, PointCloud) else PointCloud(points)


def coordinates_of(name: str, points: PointCloud | ArrayLike, dim: int) -> FloatArray:
    """Points as an (n, `dim`) array. A cloud from a file gets back the coordinates that all of its points share."""
    if isinstance(points, PointCloud):
        missing = points._constants[: max(dim - points.points.shape[1], 0)]
        points = np.column_stack([points.points, np.tile(missing, (len(points), 1))])
    return checks.positions(name, points, dim)
