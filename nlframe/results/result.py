"""`Result`."""

import functools
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import Array, FloatArray
from nlframe.domains.meshed import MeshDomain, read_domain
from nlframe.errors import InputError, warn
from nlframe.io import collections, figures, paths
from nlframe.io import fields as field_files
from nlframe.io.dataset import components
from nlframe.parallel.communicator import Communicator
from nlframe.results import export, plots
from nlframe.results.chaos import Chaos
from nlframe.results.outputs import ByName, Output, probabilities
from nlframe.results.record import Record, restore, store
from nlframe.results.summary import summarise
from nlframe.results.tails import Tails

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ErrorEstimate:
    """Estimated sampling errors of the `mean` and the `std`, relative and in the L2 norm, and by what `method`."""

    mean: float
    std: float
    method: str


class Result:
    """What `solve` returns. Its attributes are plain arrays, whole on every rank unless `gather=False`.

    Printing it gives the summary. `result(xi)`, `sobol`, `total_sobol`, `quantile`, `exceedance` and `covariance` need
    `surrogate=True`.

    Attributes
    ----------
    points : (n, d) array
    interior : (n,) array of bool
        Which points are solved for and lie in the body.
    volumes : (n,) array
        What each of those stands for, and 0 elsewhere: `mean @ volumes` is the integral.
    mean, variance, std : (n,) or (T, n) array
    flux_mean, flux_std : (n, d) or (T, n, d) array, or None
        Of -a grad u, with `flux=True`.
    times : (T,) array or None
    nodes, weights : (K, N) and (K,) array
        The sampler's rule. In a multilevel study the coarse solve of each pair has a negative weight.
    outputs : dict of Output
        The statistics of each quantity of interest, by name.
    error : ErrorEstimate or None
        The sampling error, relative and in the L2 norm: its `mean`, its `std` and its `method`.
    mean_error, std_error : array or None
        The same by point.
    spatial_error : float or None
        With `spatial_error=`: the relative L2 distance of the mean from the limit that it names.
    statistics : dict
        The figures of the summary.

    Examples
    --------
    The examples of the methods go on from this one, whose solution is xi·(1 - x²).

    >>> rod = nl.Problem(nl.Box(-1, 1), nl.ConstantKernel(0.7), source=lambda x, xi: 2 * xi[0],
    ...                  boundary=lambda x, xi: xi[0] * (1 - x[:, 0] ** 2), variables=[stats.norm(5, 1)])
    >>> result = nl.solve(rod, nl.Meshfree(0.25), nl.SparseGrid(2), outputs={"peak": lambda x, u: u.max()},
    ...                   surrogate=True)
    >>> result.outputs["peak"]
    mean 5, std 1
    """

    def __init__(self, record: Record, token: str, comm: Communicator, gathered: bool = True) -> None:
        self._record = record
        self._token = token
        self._comm = comm
        self._gathered = gathered
        self.points = record.points
        self.interior = record.interior
        self.volumes = record.volumes
        self.mean = record.mean
        self.variance = record.variance
        self.std = np.sqrt(record.variance)
        self.flux_mean = record.flux_mean
        self.flux_std = None if record.flux_variance is None else np.sqrt(record.flux_variance)
        self.nodes = record.nodes
        self.weights = record.weights
        self.times = record.times
        self.outputs = record.outputs
        self.statistics = record.report
        self.mean_error = None if record.errors is None else record.errors[0]
        self.std_error = None if record.errors is None else record.errors[1]
        self.error = ErrorEstimate(**record.report["error"]) if record.report["error"] else None
        self.spatial_error: float | None = (record.report.get("spatial") or {}).get("error")

    @property
    def flows(self) -> ByName[Output]:
        """The statistics of the net flow into the body through each condition, by its key in `boundary`."""
        if not self._record.flows:
            warn("This result was saved in format version 1, which holds no flows. Solve it again for them.")
        for doubt in self.statistics.get("flow_doubts", []):
            warn(doubt)
        return ByName(self._record.flows)

    @property
    def imbalance(self) -> float:
        """The largest, over nodes and times, of `|flows + sources - stored|` over the gross of those terms.

        It is NaN if the result was saved in format version 1.
        """
        return float(self.statistics["imbalance"]) if self._record.flows else float("nan")

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_comm": Communicator()}

    def __repr__(self) -> str:
        return summarise(self._record)

    def report(self) -> None:
        """Print the summary once, however many ranks call this.

        Examples
        --------
        >>> result.report()
        nlframe result
          space       7 unknowns in 1-D, ...
        """
        if self._comm.rank == 0:
            print(self, flush=True)

    @functools.cached_property
    def _chaos(self) -> Chaos:
        if self._record.basis is None or self._record.coefficients is None:
            raise InputError(
                "This needs the surrogate. Call nlframe.solve with surrogate=True and a grid. With draws, the output "
                "`lambda u: u` has the quantiles and the exceedance probabilities at every interior point."
            )
        return Chaos(self._record.basis, self._record.coefficients, self.statistics.get("noise", 0.0))

    @property
    def _signs(self) -> FloatArray:
        return np.zeros(self.mean.shape) if self._record.signs is None else self._record.signs

    def _need_whole(self, what: str) -> None:
        if not self._gathered:
            raise InputError(
                f"{what} needs the whole result, and with gather=False each rank has a part. Write a .pvtu."
            )

    def __call__(self, xi: ArrayLike) -> FloatArray:
        """The field at any values of the variables, from the surrogate.

        Parameters
        ----------
        xi : (N,) or (M, N) array_like

        Returns
        -------
        array
            Shaped like `mean`, or M of those.

        Examples
        --------
        >>> print(f"{result([7.0]).max():.3f}")
        7.000
        """
        values = np.atleast_1d(checks.floats("xi", xi))
        count = self.nodes.shape[1]
        if values.ndim > 2 or values.shape[-1] != count or not np.isfinite(values).all():
            raise InputError(f"xi must be finite, of shape ({count},) or (M, {count}); it has shape {values.shape}.")
        return self._chaos(values) if values.ndim == 2 else self._chaos(values[None])[0]

    @property
    def sobol(self) -> FloatArray:
        """Each variable's own share of the variance at each point, (N, n) or (T, N, n), from the surrogate."""
        self._chaos.warn_of_groups()
        return np.moveaxis(self._chaos.sobol[0], 0, -2)

    @property
    def total_sobol(self) -> FloatArray:
        """Each variable's share of the variance, interactions included, shaped like `sobol`."""
        self._chaos.warn_of_groups()
        return np.moveaxis(self._chaos.sobol[1], 0, -2)

    def quantile(self, q: ArrayLike, *, samples: int = 8192) -> FloatArray:
        """The field that u stays below with a given probability, from samples of the surrogate.

        Parameters
        ----------
        q : float or (m,) array_like
        samples : int

        Returns
        -------
        array
            Shaped like `mean`, or m of those.

        Examples
        --------
        >>> print(f"{result.quantile(0.95).max():.1f}")
        6.6
        """
        levels = probabilities(q)
        Tails(self._chaos, self._signs).check_quantiles(levels)
        return self._chaos.quantile(levels, checks.whole("samples", samples, 2))

    def exceedance(self, threshold: ArrayLike, *, samples: int = 8192) -> FloatArray:
        """The probability at each point that u is above a threshold, from samples of the surrogate.

        Parameters
        ----------
        threshold : float or field
        samples : int
            The result resolves 1 / `samples`.

        Returns
        -------
        array
            Shaped like `mean`.

        Examples
        --------
        >>> print(f"{result.exceedance(6.0).max():.2f}")
        0.16
        """
        limit = checks.floats("threshold", threshold)
        if limit.shape not in ((), self.mean.shape, self.mean.shape[-1:]) or np.isnan(limit).any():
            raise InputError(f"threshold must be a number, or a field of shape {self.mean.shape}.")
        Tails(self._chaos, self._signs).check_exceedance(limit)
        return self._chaos.exceedance(limit, checks.whole("samples", samples, 2))

    def covariance(self, points: ArrayLike) -> FloatArray:
        """The covariance of u between places, from the surrogate.

        Parameters
        ----------
        points : (m, d) array_like

        Returns
        -------
        (m, m) or (T, m, m) array

        Examples
        --------
        >>> result.covariance([0.0, 0.5]).round(2)
        array([[1.  , 0.75],
               [0.75, 0.56]])
        """
        terms = self.interpolate(self._chaos.coefficients[1:], points)
        return np.einsum("p...i,p...j->...ij", terms, terms, optimize=True)

    def interpolate(self, field: ArrayLike, points: ArrayLike) -> FloatArray:
        """A field at any places in the body, with second order.

        Parameters
        ----------
        field : (..., n) array_like
            Such as `mean`.
        points : (m, d) array_like

        Returns
        -------
        (..., m) array

        Examples
        --------
        >>> result.interpolate(result.mean, [0.5]).round(2)
        array([3.75])
        """
        self._need_whole("Interpolation")
        values = checks.floats("The field", field)
        if values.shape[-1:] != (len(self.points),):
            raise InputError(f"The field has shape {values.shape}; its last axis must have {len(self.points)} entries.")
        return export.Interpolator(self._record, checks.positions("points", points, self.points.shape[1]))(values)

    def _checked(self, fields: Mapping[str, ArrayLike]) -> dict[str, FloatArray]:
        if not isinstance(fields, Mapping):
            raise InputError("fields must be a dict of arrays by name, such as {'p95': result.quantile(0.95)}.")
        field_files.check_names(fields)
        found = {name: checks.floats(f"The field {name!r}", values) for name, values in fields.items()}
        for name, values in found.items():
            if values.shape not in (self.mean.shape, self.mean.shape[-1:]):
                raise InputError(
                    f"The field {name!r} has shape {values.shape}, not {self.mean.shape}: one value per point."
                )
        return found

    def _fields(self, extra: Mapping[str, ArrayLike] | None) -> dict[str, Array]:
        fields = {"mean": self.mean, "std": self.std, "variance": self.variance, "interior": self.interior}
        if self.flux_mean is not None and self.flux_std is not None:
            fields |= components("flux_mean", self.flux_mean) | components("flux_std", self.flux_std)
        if self._record.coefficients is not None:
            groups = self._chaos.basis.groups
            labels = ["_".join(map(str, np.flatnonzero(groups == group))) for group in groups]
            for name, indices in zip(("sobol", "total_sobol"), self._chaos.sobol):
                fields |= {f"{name}_{label}": values for label, values in zip(labels, indices)}
        return fields | self._checked({} if extra is None else extra)

    def write(
        self,
        path: paths.PathLike,
        fields: Mapping[str, ArrayLike] | None = None,
        *,
        mesh: MeshDomain | paths.PathLike | None = None,
    ) -> None:
        """Write mean, std, variance, interior, any flux, a surrogate's Sobol indices, and any further fields.

        Call it on every rank, or on just one. With `gather=False` it is collective, and writes a .pvtu or a .pvd.

        Parameters
        ----------
        path : str or Path
            The extension picks the format: .vtu, .vtk, .xdmf, .csv, .npz, .pvd (a time series) or .pvtu.
        fields : dict of arrays, optional
        mesh : str, Path or what `read_domain` gave, optional
            Puts the fields on that mesh's nodes.

        Examples
        --------
        >>> result.write("rod.csv", {"p95": result.quantile(0.95)})
        >>> "p95" in nl.read_points("rod.csv").data
        True
        """
        if not self._gathered:
            self._write_piece(path, fields, mesh)
            return
        if mesh is None:
            dataset = export.whole(self._record, self._fields(fields))
        else:
            dataset = export.on_mesh(
                self._record, self._fields(fields), mesh if isinstance(mesh, MeshDomain) else read_domain(mesh)
            )
        collections.write_whole(paths.as_path(path), dataset, self._token)

    def _write_piece(self, path: paths.PathLike, fields: Mapping[str, ArrayLike] | None, mesh: object) -> None:
        with self._comm.duplicate() as comm:
            file = paths.as_path(path)
            if mesh is not None or file.suffix.lower() not in (".pvtu", ".pvd"):
                self._need_whole(f"Writing {file.name}" if mesh is None else "Writing onto a mesh")
            dataset = export.piece(self._record, self._fields(fields), comm)
            holders = [rank for rank, count in enumerate(comm.allgather(len(dataset.points))) if count]
            collections.write_piece(file, dataset, comm.rank, holders, comm.check)

    def plot(self, path: paths.PathLike | None = None, fields: Mapping[str, ArrayLike] | None = None) -> "Figure":
        """Draw the mean and the std: a band in 1-D, maps in 2-D, a slice in 3-D. Frames share one colour scale.

        Parameters
        ----------
        path : str or Path, optional
            The picture file to write. Without it the figure is shown.
        fields : dict of arrays, optional
            Drawn instead.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot("rod.png")
        """
        self._need_whole("A plot")
        on_screen = path is None and self._comm.rank == 0
        figure = plots.draw(self._record, None if fields is None else self._checked(fields), on_screen)
        return figures.finish(figure, None if path is None else paths.as_path(path), self._token)

    def save(self, path: paths.PathLike) -> None:
        """Store the whole result, surrogate and outputs included, for `load_result`.

        Parameters
        ----------
        path : str or Path
            The file is a versioned .npz.

        Examples
        --------
        >>> result.save("rod.npz")
        """
        self._need_whole("Saving")
        paths.write_shared(paths.as_path(path), self._token, lambda draft: store(draft, self._record))


def load_result(path: paths.PathLike) -> Result:
    """The result that `Result.save` stored.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Result

    Examples
    --------
    >>> nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28)), nl.Meshfree(0.1)).save("rod.npz")
    >>> nl.load_result("rod.npz").statistics["unknowns"]
    9
    """
    return Result(restore(paths.existing(path)), uuid.uuid4().hex, Communicator())
