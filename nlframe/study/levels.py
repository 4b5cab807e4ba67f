"""A study's problem on its own points, and on other lattices that see the same draws."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe.arrays import TINIEST, FloatArray, Mask, tensor_points
from nlframe.coefficients.rasters import Raster
from nlframe.discretization.base import Discretization
from nlframe.discretization.walls import tie_breaker
from nlframe.errors import NlframeWarning
from nlframe.problem.problem import model_of, with_horizon
from nlframe.study.assembly import Assembly, Realisation
from nlframe.study.drawing import raster_beside
from nlframe.study.layout import Layout

USUAL_HORIZON = 2.8  # Spacings.


@contextmanager
def quietly() -> Iterator[None]:
    """For work on lattices that the user did not ask for. A warning of those would only mislead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NlframeWarning)
        yield


@dataclass(frozen=True)
class Variant:
    """Another lattice for a study: its `scheme`, with that one's `spacing` and centring, and the `horizon`."""

    scheme: Discretization
    spacing: float
    centered: bool
    horizon: float

    def raster(self, own: Assembly) -> Raster:
        """Where it reads rough fields."""
        model = model_of(with_horizon(own.job.problem, self.horizon))
        return raster_beside(own.drawing.raster, model, self.spacing, self.centered)


class Level:
    """An assembly whose solutions every rank gets whole, at the `points` of a result. Collective over all ranks."""

    def __init__(self, assembly: Assembly) -> None:
        self.assembly = assembly
        job = assembly.job
        patch = assembly.solver.patch
        self._layout = assembly.layout if job.gather else Layout(replace(job, gather=True), assembly.team, patch)
        self.arrays = self._layout.arrays
        self.points: FloatArray = self.arrays["points"]
        self.volumes: FloatArray = self.arrays["volumes"]
        self.interior: Mask = self.arrays["interior"]
        self.spacing = patch.spacing
        self.raster = assembly.drawing.raster

    @classmethod
    def of(cls, variant: Variant, own: Assembly, stack: ExitStack, **changes: bool | float) -> "Level":
        """The variant of a study's `own` assembly, with these `changes` to its job. The `stack` frees it."""
        problem = with_horizon(own.job.problem, variant.horizon)
        job = replace(own.job, problem=problem, discretization=variant.scheme, outputs={}, gather=True)
        drawing = replace(own.drawing, raster=variant.raster(own), home=own.drawing.raster, is_users=False, doubts={})
        with quietly():
            return cls(Assembly(replace(job, **changes), own.team, stack, drawing))  # type: ignore[arg-type]

    def solve(self, xi: FloatArray, partners: tuple[Raster, ...]) -> Realisation:
        """The solution and the readings, with the draw that the `partners` see. Collective over the group."""
        found = self.assembly.realise(xi, partners=partners, with_outputs=False)
        return replace(found, solution=self._layout.arrange_in_group(found.solution))

    @property
    def shows_data(self) -> Mask:
        """The points that are not left out, nor interior."""
        return ~self.interior & ~self.arrays.get("left_out", np.zeros(len(self.points), dtype=bool))


def prolongation(coarse: Level, fine: Level) -> sparse.csr_array:
    """The matrix that interpolates from a lattice to finer points. A multilevel estimate is unbiased with any.

    The collar takes from the collar alone, so that its data stay as certain as they are.
    """
    dim = fine.points.shape[1]
    origin = coarse.points.min(axis=0)
    sites = np.round((coarse.points - origin) / coarse.spacing).astype(np.int64) + 1
    numbers = np.full(sites.max(axis=0) + 2, -1)  # With a rim of vacant sites.
    numbers[tuple(sites.T)] = np.arange(len(sites))
    places = np.round((fine.points - origin) / coarse.spacing + 1, 9)
    corners = np.floor(places).astype(np.int64)
    fractions = places - corners
    offsets = tensor_points([np.arange(2)] * dim)
    columns = np.column_stack(
        [numbers[tuple(np.clip(corners + k, 0, np.subtract(numbers.shape, 1)).T)] for k in offsets]
    )
    weights = np.column_stack([np.where(k, fractions, 1 - fractions).prod(axis=1) for k in offsets])
    for targets, sources in (
        (fine.interior, coarse.interior | coarse.shows_data),
        (fine.shows_data, coarse.shows_data),
    ):
        weights[targets] *= np.append(sources, False)[columns[targets]]
        stranded = np.flatnonzero(targets & ~weights.any(axis=1))
        if len(stranded) and sources.any():
            tree = KDTree(coarse.points[sources])
            nearest = tree.query(fine.points[stranded] + tie_breaker(dim, coarse.spacing))[1]
            columns[stranded, 0] = np.flatnonzero(sources)[nearest]
            weights[stranded, 0] = 1
    weights[~fine.interior & ~fine.shows_data] = 0
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), TINIEST)
    rows, entries = np.nonzero(weights)
    return sparse.csr_array((weights[rows, entries], (rows, columns[rows, entries])), (len(places), len(sites)))
