"""Scattered points. Every rank has the whole cloud, but finds bonds and weights for its own points alone."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import EPS, Array, chunks, lengths
from nlframe.discretization import accounting, lattice, partition, patch, reflection, resolution, zones
from nlframe.discretization.bonds import Bonds, check_bond_count
from nlframe.discretization.cells import Cells, lattice_cells, voronoi_cells
from nlframe.discretization.collar import missing_collar
from nlframe.discretization.patch import Measures, Patch, Size, Surroundings
from nlframe.discretization.walls import Walls, surface_tolerance, walls_of
from nlframe.discretization.weights import TOLERANCE, Rule, row_sums
from nlframe.discretization.window import Listed
from nlframe.domains.base import bounds_of, distance_to
from nlframe.domains.cloud_domain import CloudDomain
from nlframe.domains.grid import Grid
from nlframe.domains.point_cloud import PointCloud
from nlframe.errors import InputError, warn
from nlframe.kernels.base import NormalisedKernel
from nlframe.parallel.communicator import Communicator
from nlframe.problem.problem import Problem

_FACETS_PER_CELL = {1: 8, 2: 8, 3: 1}  # Along each axis, on a curved wall.
_ON_LATTICE = 1e-3  # Steps. Files round coordinates by less than this.


def size(problem: Problem, cloud: PointCloud) -> Size:
    """The counts, from a sample of the points."""
    sample = cloud.points[:: len(cloud) // 64 + 1]
    neighbours = np.mean(cloud.tree.query_ball_point(sample, problem.kernel.horizon, return_length=True))
    return Size(len(cloud), float(neighbours), len(cloud))


def discretize(problem: Problem, comm: Communicator, cloud: PointCloud, rule: Rule) -> Patch:
    """This rank's patch of the cloud. Collective."""
    if cloud.dim != problem.domain.dim:
        raise InputError(f"{cloud.source} is {cloud.dim}-D but the domain is {problem.domain.dim}-D. Make them agree.")
    estimate = size(problem, cloud)
    check_bond_count(estimate.unknowns * estimate.neighbours / comm.size)
    spacing, held = float(np.median(cloud._cell_volumes)) ** (1 / cloud.dim), _held(problem, cloud)
    depths = distance_to(problem.domain, cloud.points)
    inside = ~held & (depths < -surface_tolerance(problem.domain, spacing))
    if not inside.any():
        remedy = "Use a smaller horizon, or give the collar" if held.any() else "Check that both are in the same units"
        raise InputError(
            f"{cloud.source} has no point left to solve for: each is in the collar, or outside the domain "
            f"({' to '.join(map(checks.place, bounds_of(problem.domain)))}). {remedy}."
        )

    def label(key: int) -> str:
        return f"{cloud.source}: {cloud.label(key) if key < len(cloud) else 'the point'}"

    under = _lattice_of(problem, cloud, rule)
    if under is None:
        grid = Grid.around(*bounds_of(problem.domain), spacing)
    else:
        grid = under.grid
        if problem._conditions.is_wall.any():
            listed = Listed(cloud.points, grid.sites_at(cloud.points), held, label)
            return lattice.discretize_cloud(problem, comm, under, listed)
    walls = walls_of(problem, grid, _FACETS_PER_CELL[cloud.dim] if problem._conditions.is_wall.any() else 1)
    unknown = inside | ~held & _on_flux_wall(problem, walls, cloud.points, depths)
    added, volume = missing_collar(problem, cloud, unknown)
    # The tree's order puts neighbours near each other in memory.
    keys = KDTree(np.concatenate([cloud.points, added]), balanced_tree=False).indices

    def extended(values: Array, filler: float) -> Array:
        return np.concatenate([values, np.full(len(added), filler, dtype=values.dtype)])[keys]

    points = np.concatenate([cloud.points, added])[keys]
    unknown, held, volumes = extended(unknown, False), extended(held, False), extended(cloud._cell_volumes, volume)
    owners = partition.owners_of(points, partition.bisect(points[unknown], comm.size))
    rows = np.flatnonzero(unknown & (owners == comm.rank))
    members = np.flatnonzero(unknown | held)
    zone = np.zeros(len(points), dtype=bool)
    if under is None:
        cells = voronoi_cells(walls, points[members], problem.kernel.horizon)
        zone[members] = zones.zone_of(problem, cells) & unknown[members]
        surface = accounting.surface_of(problem, cells, *zones.faces_to(cells, held[members]))
        scales, excess = (
            cells.volumes[np.searchsorted(members, rows)],
            sparse.csr_array((len(problem._conditions.names), len(rows))),
        )
    else:
        cells = lattice_cells(walls, grid)[0]
        surface = accounting.surface_of(problem, cells, points[held], 0 * points[held], points[held])
        scales, excess = (
            np.full(len(rows), grid.cell_volume),
            _lattice_excess(problem, cells, grid, points, unknown, rows),
        )
    far = rows[~zone[rows]]
    bonds = _one_sided(problem, comm, cloud, rule, points, keys, volumes, far)
    one_sided = np.full(len(rows), under is None or np.ptp(volumes) > 1e-3 * volumes.max()) & ~zone[rows]
    measures = Measures(np.ones(len(rows), dtype=bool), volumes[rows], np.ones(len(rows)), scales, excess, one_sided)
    near = Surroundings(points, points, keys, owners, unknown, bonds, measures, surface, spacing, label, None)
    if zone.any():
        near, close = zones.with_zone(problem, near, members, zone, rows)
    else:
        close = functools.partial(reflection.close_by_collar, problem, near, held)
        if isinstance(problem.domain, CloudDomain) and under is None:
            near = replace(near, correction="a CloudDomain near a lattice now has that lattice's outline")
    built = patch.build(comm, near, close)
    resolution.report(problem, built)
    return built


def _lattice_of(problem: Problem, cloud: PointCloud, rule: Rule) -> patch.Lattice | None:
    steps = cloud._lattice_steps
    if steps is None:
        return None
    sites = (cloud.points - cloud.points.min(axis=0)) / steps
    if abs(sites - sites.round()).max() > _ON_LATTICE:
        return None
    return lattice.lattice_under(problem, cloud.points, steps, float(np.median(cloud._cell_volumes)), rule)


def _lattice_excess(problem: Problem, cells: Cells, grid: Grid, points: Array, unknown: Array, rows: Array) -> Any:
    keys = grid.keys(grid.sites_at(points))
    shares, row_of = np.zeros(math.prod(grid.shape), dtype=bool), np.full(math.prod(grid.shape), -1, dtype=np.int32)
    shares[keys[unknown]], row_of[keys[rows]] = True, np.arange(len(rows))
    return accounting.whole_cell_excess(
        problem, cells, grid, lambda sites: shares[grid.keys(sites)], lambda sites: row_of[grid.keys(sites)], len(rows)
    )


def _on_flux_wall(problem: Problem, walls: Walls, x: Array, depths: Array) -> Array:
    """Which points lie on the surface, and touch no Dirichlet data there."""
    fixes_value, spacing = problem._conditions.fixes_value, walls.outline.spacing
    found = (abs(depths) <= surface_tolerance(problem.domain, spacing)) & (not fixes_value.all())
    numbers = np.flatnonzero(found)
    point, piece = walls.outline.near(x[numbers, None] + 1e-6 * spacing * np.array([[-1], [1]]))
    found[numbers] = ~fixes_value[problem._conditions.at(x[numbers])]
    found[numbers[point[fixes_value[walls.conditions[piece]]]]] = False
    return found


def _one_sided(
    problem: Problem,
    comm: Communicator,
    cloud: PointCloud,
    rule: Rule,
    points: Array,
    keys: Array,
    volumes: Array,
    rows: Array,
) -> Bonds:
    """The bonds of the points numbered `rows`, each with the weights of its own quadrature rule. Collective."""
    tree = KDTree(points, balanced_tree=False)
    offsets, neighbours = find_neighbours(tree, rows, problem.kernel.horizon)
    weights, excess = bond_weights(problem._gamma, rule, points, volumes, rows, offsets, neighbours)
    if excess.max(initial=0) > 1e3:
        worst = int(np.argmax(excess > 1e3))
        raise _too_few(
            cloud, tree, int(keys[rows[worst]]), offsets[worst + 1] - offsets[worst], rule, problem.kernel.horizon
        )
    if (worst_excess := comm.max(excess.max(initial=0))) > 10:
        warn(
            f"Some points of {cloud.source} have such lopsided neighbourhoods that their weights cancel to 1 part in "
            f"{worst_excess:.0f}. The solution may be inaccurate near them: compare with a larger horizon."
        )
    return Bonds(offsets, neighbours, weights, offsets[:-1])


def _held(problem: Problem, cloud: PointCloud) -> Array:
    """The points inside a `CloudDomain` that carry Dirichlet data."""
    domain, conditions = problem.domain, problem._conditions
    if not isinstance(domain, CloudDomain):
        return np.zeros(len(cloud), dtype=bool)
    if not np.array_equal(cloud.points, domain.cloud.points):
        raise InputError("A CloudDomain is solved on its own points. Use Meshfree() with no points.")
    held = domain.collar_mask(problem.kernel.horizon).copy()
    if conditions.is_wall.any():
        numbers = conditions.at(cloud.points[held])
        if domain.collar is None:
            held[held] = ~conditions.is_wall[numbers]
        elif not conditions.fixes_value[numbers].all():
            raise InputError("A CloudDomain's collar carries Dirichlet data. Give the Flux to the boundary 'free'.")
    return held


def find_neighbours(tree: KDTree, rows: Array, horizon: float) -> tuple[Array, Array]:
    """For the tree's points `rows`: the others strictly within the horizon, as offsets and numbers."""
    radius = horizon * (1 - TOLERANCE) - 4 * EPS * abs(tree.data).max()
    width = np.mean(tree.query_ball_point(tree.data[:: tree.n // 64 + 1], radius, return_length=True))
    counts, numbers = [np.zeros(1, dtype=np.int64)], [np.zeros(0, dtype=np.int32)]
    for part in chunks(len(rows), width):
        pairs = KDTree(tree.data[rows[part]], balanced_tree=False).sparse_distance_matrix(
            tree, radius, output_type="ndarray"
        )
        apart = pairs["v"] > 0
        ends = (pairs["i"][apart], pairs["j"][apart])
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=np.int8), ends), shape=(part.stop - part.start, tree.n))
        counts.append(np.diff(graph.indptr))
        numbers.append(graph.indices.astype(np.int32))
    offsets = np.cumsum(np.concatenate(counts))
    check_bond_count(offsets[-1])
    return offsets.astype(np.int32), np.concatenate(numbers)


def bond_weights(
    gamma: NormalisedKernel, rule: Rule, points: Array, volumes: Array, rows: Array, offsets: Array, neighbours: Array
) -> tuple[Array, Array]:
    """The weights 2·γ·w, and for each row how far they cancel: Σ |γ w| z² over its exact value; infinite if unmet."""
    weights, excess = np.empty(len(neighbours)), np.empty(len(rows))
    for part in chunks(len(rows), len(neighbours) / max(len(rows), 1), 1 << 16):
        starts = offsets[part.start : part.stop + 1] - offsets[part.start]
        bonds = slice(offsets[part.start], offsets[part.stop])
        z = points.take(neighbours[bonds], axis=0) - np.repeat(points[rows[part]], np.diff(starts), axis=0)
        z /= gamma.horizon
        strengths, met = rule.strengths(gamma, starts, z, volumes.take(neighbours[bonds]) / gamma.horizon**gamma.dim)
        weights[bonds] = strengths * (2 / gamma.horizon**2)
        excess[part] = np.where(met, row_sums(starts, abs(strengths) * lengths(z) ** 2) / gamma.dim, np.inf)
    return weights, excess


def _too_few(cloud: PointCloud, tree: KDTree, number: int, count: int, rule: Rule, horizon: float) -> InputError:
    x = cloud.points[number]
    wanted = min(2 * len(fitting.exponents(cloud.dim, rule.degree)), tree.n)
    enough = max(float(tree.query(x, k=[wanted])[0][0]), 1.2 * horizon)
    lack = (
        "no neighbours" if count == 0 else f"{count} neighbours, too few or too badly placed for degree {rule.degree}"
    )
    return InputError(
        f"{cloud.source}: {cloud.label(number)} at {checks.place(x)} has {lack}. Raise the horizon to about "
        f"{enough:.3g}, {'remove the point' if count == 0 else 'lower the degree'}, or add points there."
    )
