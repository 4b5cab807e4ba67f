"""Scattered points. Every rank has the whole cloud, but finds bonds and weights for its own points alone."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import EPS, Array, chunks, lengths
from nlframe.discretization import closure, partition, patch
from nlframe.discretization.collar import missing_collar
from nlframe.discretization.contacts import find_unknowns
from nlframe.discretization.patch import Patch, Size, Surroundings
from nlframe.discretization.weights import TOLERANCE, Rule, row_sums
from nlframe.domains.base import bounds_of
from nlframe.domains.cloud_domain import CloudDomain
from nlframe.domains.point_cloud import PointCloud
from nlframe.errors import InputError, warn
from nlframe.kernels.base import NormalisedKernel
from nlframe.parallel.communicator import Communicator
from nlframe.problem.conditions import Kind
from nlframe.problem.problem import Problem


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
    patch.check_bond_count(estimate.unknowns * estimate.neighbours / comm.size)
    spacing = float(np.median(cloud._cell_volumes)) ** (1 / cloud.dim)
    held = _held(problem, cloud)
    shares = np.where(held, 0, find_unknowns(problem, cloud.points, spacing))
    if not shares.any():
        remedy = "Use a smaller horizon, or give the collar" if held.any() else "Check that both are in the same units"
        raise InputError(
            f"{cloud.source} has no point left to solve for: each is in the collar, or outside the domain "
            f"({' to '.join(map(checks.place, bounds_of(problem.domain)))}). {remedy}."
        )
    added, volume = missing_collar(problem, cloud, shares > 0)
    # The tree's order puts neighbours near each other in memory.
    keys = KDTree(np.concatenate([cloud.points, added]), balanced_tree=False).indices

    def extended(values: Array, filler: float) -> Array:
        return np.concatenate([values, np.full(len(added), filler, dtype=values.dtype)])[keys]

    points = np.concatenate([cloud.points, added])[keys]
    shares, held, volumes = extended(shares, 0), extended(held, False), extended(cloud._cell_volumes, volume)
    owners = partition.owners_of(points, partition.bisect(points[shares > 0], comm.size))
    rows = np.flatnonzero((shares > 0) & (owners == comm.rank))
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

    def label(key: int) -> str:
        return f"{cloud.source}: {cloud.label(key)}"

    near = Surroundings(points, keys, owners, shares, held, volumes, offsets, neighbours, weights, spacing, label)
    return patch.build(problem, comm, near)


def _held(problem: Problem, cloud: PointCloud) -> Array:
    """The points inside a `CloudDomain` that carry Dirichlet data."""
    domain, conditions = problem.domain, problem._conditions
    if not isinstance(domain, CloudDomain):
        return np.zeros(len(cloud), dtype=bool)
    if not np.array_equal(cloud.points, domain.cloud.points):
        raise InputError("A CloudDomain is solved on its own points. Use Meshfree() with no points.")
    held = domain.collar_mask(problem.kernel.horizon).copy()
    if closure.reflects(problem):
        kinds = conditions.kinds[conditions.at(cloud.points[held])]
        if domain.collar is None:
            held[held] = kinds == Kind.COLLAR
        elif (kinds == Kind.FLUX).any():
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
    patch.check_bond_count(offsets[-1])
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
