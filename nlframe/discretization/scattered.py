"""Scattered points. Every rank has the whole cloud, but finds bonds and weights for its own points alone."""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import Array, FloatArray, IndexArray, Mask
from nlframe.discretization import accounting, lattice, obstacles, partition, patch, reflection, resolution, zones
from nlframe.discretization.bonds import ListedBonds, check_bond_count
from nlframe.discretization.cells import lattice_cells, voronoi_cells
from nlframe.discretization.collar import missing_collar
from nlframe.discretization.hazards import hazards_of
from nlframe.discretization.one_sided import bond_weights, find_neighbours, too_few, usual_neighbours
from nlframe.discretization.patch import Measures, Patch, Size, Surface, Surroundings
from nlframe.discretization.walls import walls_of
from nlframe.discretization.weights import Rule
from nlframe.discretization.whole_space import NEEDS_MESHFREE
from nlframe.discretization.window import Listed
from nlframe.domains.base import bounds_of, distance_to
from nlframe.domains.grid import Grid
from nlframe.domains.point_cloud import PointCloud
from nlframe.errors import InputError, warn
from nlframe.parallel.communicator import Communicator
from nlframe.problem.model import Model

_FACETS_PER_CELL = {1: 8, 2: 8, 3: 1}  # Along each axis, on a curved wall.
_ON_LATTICE = 1e-3  # Steps. Files round coordinates by less than this.
# How far a point's weights may cancel before they are warned of, and before they are refused.
_LOPSIDED, _USELESS = 10, 1e3


def size(model: Model, cloud: PointCloud) -> Size:
    """The counts, from a sample of the points."""
    if model.horizon == math.inf:
        raise InputError(NEEDS_MESHFREE)
    return Size(len(cloud), usual_neighbours(cloud.tree, model.horizon), len(cloud))


def discretize(model: Model, comm: Communicator, cloud: PointCloud, rule: Rule) -> Patch:
    """This rank's patch of the cloud. Collective."""
    if cloud.dim != model.domain.dim:
        raise InputError(f"{cloud.source} is {cloud.dim}-D but the domain is {model.domain.dim}-D. Make them agree.")
    estimate = size(model, cloud)
    check_bond_count(estimate.unknowns * estimate.neighbours / comm.size)
    spacing = float(np.median(cloud.cell_volumes)) ** (1 / cloud.dim)
    held = _held(model, cloud)
    fractions = reflection.cell_fractions(model, cloud.points, distance_to(model.domain, cloud.points), spacing) * ~held
    if not fractions.any():
        remedy = "Use a smaller horizon, or give the collar" if held.any() else "Check that both are in the same units"
        raise InputError(
            f"{cloud.source} has no point left to solve for: each is in the collar, or outside the domain "
            f"({' to '.join(map(checks.place, bounds_of(model.domain)))}). {remedy}."
        )
    under = _lattice_of(model, cloud, rule)
    if under is not None and (
        model.conditions.is_wall.any() or not model.conditions.conducts.all() or model.has_inner_walls
    ):
        listed = Listed(cloud.points, under.grid.sites_at(cloud.points), held, functools.partial(_label, cloud))
        return lattice.discretize_cloud(model, comm, under, listed)
    points = _Points(model, comm, cloud, fractions, held, spacing)
    built = points.scattered(rule) if under is None else points.on_lattice(rule, under.grid)
    resolution.report(model, built)
    return built


def _label(cloud: PointCloud, key: int) -> str:
    return f"{cloud.source}: {cloud.label(key) if key < len(cloud) else 'the point'}"


class _Points:
    """The cloud with the collar that it lacks, divided among the ranks."""

    def __init__(
        self, model: Model, comm: Communicator, cloud: PointCloud, fractions: FloatArray, held: Mask, spacing: float
    ) -> None:
        self._model = model
        self._comm = comm
        self._cloud = cloud
        self._spacing = spacing
        added, volume = missing_collar(model, cloud, fractions > 0)
        # The tree's order puts neighbours near each other in memory.
        self._keys = KDTree(np.concatenate([cloud.points, added]), balanced_tree=False).indices

        def extended(values: Array, filler: float) -> Array:
            return np.concatenate([values, np.full(len(added), filler, dtype=values.dtype)])[self._keys]

        self._x = np.concatenate([cloud.points, added])[self._keys]
        self._fractions = extended(fractions, 0).astype(float)
        self._held = extended(held, False)
        self._volumes = extended(cloud.cell_volumes, volume)
        self._unknown = self._fractions > 0
        self._owners = partition.owners_of(self._x, partition.bisect(self._x[self._unknown], comm.size))
        self._rows = np.flatnonzero(self._unknown & (self._owners == comm.rank))

    def on_lattice(self, rule: Rule, grid: Grid) -> Patch:
        """The patch of a cloud that lies on a lattice and has only collar data. Collective."""
        model = self._model
        rows = self._rows
        held = self._x[self._held]
        cells = lattice_cells(walls_of(model, grid, 1), grid)[0]
        keys = grid.keys(grid.sites_at(self._x))
        size = math.prod(grid.shape)
        fractions = np.zeros(size, dtype=bool)
        row_of = np.full(size, -1, dtype=np.int32)
        fractions[keys[self._unknown]] = True
        row_of[keys[rows]] = np.arange(len(rows))
        excess = accounting.whole_cell_excess(
            model, cells, grid, lambda at: fractions[grid.keys(at)], lambda at: row_of[grid.keys(at)], len(rows)
        )
        ones = np.ones(len(rows))
        uneven = np.ptp(self._volumes) > _ON_LATTICE * self._volumes.max()
        measures = Measures(
            ones > 0, self._volumes[rows], ones, grid.cell_volume * ones, excess, np.full(len(rows), uneven)
        )
        surface = accounting.surface_of(model, cells, held, np.zeros_like(held), held)
        near = replace(self._surroundings(self._bonds(rule, rows), measures, surface), grid=grid)
        return patch.build(
            model, self._comm, near, functools.partial(reflection.close_by_collar, model, near, self._held)
        )

    def scattered(self, rule: Rule) -> Patch:
        """The patch of any other cloud. Collective."""
        model = self._model
        rows = self._rows
        is_wall = self._model.conditions.is_wall
        grid = Grid.around(*bounds_of(model.domain), self._spacing)
        walls = walls_of(model, grid, _FACETS_PER_CELL[grid.dim] if is_wall.any() else 1)
        members = np.flatnonzero(self._unknown | self._held)
        cells = voronoi_cells(walls, self._x[members], model.horizon)
        surface = accounting.surface_of(model, cells, *zones.faces_to(cells, self._held[members]))
        stops, on_stops = obstacles.in_cloud(model, cells, self._spacing)
        hazards = KDTree(hazards_of(model, cells, bool(self._held.any()), on_stops), balanced_tree=False)
        zone = self._unknown & zones.in_zone(model, hazards, self._x, self._spacing)
        volumes = cells.volumes[np.searchsorted(members, rows)]
        masses = self._fractions[rows]
        excess = sparse.csr_array((len(is_wall), len(rows)))
        measures = Measures(masses > 0, volumes, masses, volumes / masses, excess, ~zone[rows])
        near = self._surroundings(self._bonds(rule, rows[~zone[rows]]), measures, surface)
        near = replace(near, obstacles=replace(stops, at_interface=zone if model.sharp else None))
        if zone.any():
            return patch.build(model, self._comm, *zones.with_zone(model, near, members, zone, rows, hazards))
        if model.domain.own_cloud() is not None:
            near = replace(near, correction="a CloudDomain that lies near a lattice now has that lattice's outline")
        elif not model.conditions.fixes_value.any():
            near = replace(near, correction="scattered points now have their cells' volumes, which fix the zero mean")
        if is_wall.any():
            close = functools.partial(reflection.close_by_mirror, model, self._comm, near, self._held, self._x)
            return patch.build(model, self._comm, near, close)
        near = replace(near, measures=replace(measures, volumes=self._volumes[rows]))
        return patch.build(
            model, self._comm, near, functools.partial(reflection.close_by_collar, model, near, self._held)
        )

    def _surroundings(self, bonds: ListedBonds, measures: Measures, surface: Surface) -> Surroundings:
        return Surroundings(
            points=self._x,
            places=self._x,
            keys=self._keys,
            owners=self._owners,
            unknown=self._unknown,
            bonds=bonds,
            measures=measures,
            surface=surface,
            spacing=self._spacing,
            label=functools.partial(_label, self._cloud),
            correction=None,
        )

    def _bonds(self, rule: Rule, rows: IndexArray) -> ListedBonds:
        """The bonds of the points numbered `rows`, each with the weights of its own quadrature rule. Collective."""
        cloud = self._cloud
        horizon = self._model.horizon
        tree = KDTree(self._x, balanced_tree=False)
        indptr, neighbours = find_neighbours(tree, rows, horizon)
        weights, cancellation = bond_weights(self._model.gamma, rule, self._x, self._volumes, rows, indptr, neighbours)
        if cancellation.max(initial=0) > _USELESS:
            worst = int(np.argmax(cancellation > _USELESS))
            raise too_few(cloud, tree, int(self._keys[rows[worst]]), indptr[worst + 1] - indptr[worst], rule, horizon)
        most_cancellation = self._comm.max(cancellation.max(initial=0))
        if most_cancellation > _LOPSIDED:
            warn(
                f"Some points of {cloud.source} have such lopsided neighbourhoods that their weights cancel to 1 part "
                f"in {most_cancellation:.0f}. The solution may be inaccurate near them: compare with a larger horizon."
            )
        if (self._fractions[rows] < 1).any():
            weights *= np.repeat(self._fractions[rows], np.diff(indptr))
        return ListedBonds(indptr, neighbours, weights, indptr[:-1])


def _lattice_of(model: Model, cloud: PointCloud, rule: Rule) -> patch.Lattice | None:
    steps = cloud.lattice_steps
    if steps is None:
        return None
    sites = (cloud.points - cloud.points.min(axis=0)) / steps
    if abs(sites - sites.round()).max() > _ON_LATTICE:
        return None
    return lattice.lattice_under(model, cloud.points, steps, float(np.median(cloud.cell_volumes)), rule)


def _held(model: Model, cloud: PointCloud) -> Mask:
    """The points inside a `CloudDomain` that carry Dirichlet data."""
    own = model.domain.own_cloud()
    conditions = model.conditions
    if own is None:
        return np.zeros(len(cloud), dtype=bool)
    if not np.array_equal(cloud.points, own.cloud.points):
        raise InputError("A CloudDomain is solved on its own points. Use Meshfree() with no points.")
    held = own.collar_mask(model.horizon).copy()
    is_open = conditions.is_wall | ~conditions.conducts
    if is_open.any():
        numbers = conditions.at(cloud.points[held])
        if not own.has_collar:
            held[held] = ~is_open[numbers]
        elif not conditions.is_dirichlet[numbers].all():
            raise InputError(
                "A CloudDomain's collar carries Dirichlet data. Give other conditions to the boundary 'free'."
            )
    return held
