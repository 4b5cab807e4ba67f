"""The neighbours of scattered points, and each point's own quadrature weights for them."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import EPS, SMALL_BUDGET, FloatArray, IndexArray, chunks, lengths
from nlframe.discretization.bonds import check_bond_count
from nlframe.discretization.weights import TOLERANCE, Rule, row_sums
from nlframe.domains.point_cloud import PointCloud
from nlframe.errors import InputError
from nlframe.kernels.base import NormalisedKernel

_SAMPLE = 64  # Points.
_LEAST_WIDENING = 1.2  # Of the horizon, in the advice to raise it.


def usual_neighbours(tree: KDTree, radius: float) -> float:
    """About how many of the tree's points lie within the radius of one."""
    return float(np.mean(tree.query_ball_point(tree.data[:: tree.n // _SAMPLE + 1], radius, return_length=True)))


def find_neighbours(tree: KDTree, rows: IndexArray, horizon: float) -> tuple[IndexArray, IndexArray]:
    """For the tree's points `rows`: the others strictly within the horizon, as CSR `indptr` and `indices`."""
    radius = horizon * (1 - TOLERANCE) - 4 * EPS * abs(tree.data).max()
    width = usual_neighbours(tree, radius)
    counts = [np.zeros(1, dtype=np.int64)]
    numbers = [np.zeros(0, dtype=np.int32)]
    for part in chunks(len(rows), width):
        pairs = KDTree(tree.data[rows[part]], balanced_tree=False).sparse_distance_matrix(
            tree, radius, output_type="ndarray"
        )
        apart = pairs["v"] > 0
        ends = (pairs["i"][apart], pairs["j"][apart])
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=np.int8), ends), shape=(part.stop - part.start, tree.n))
        counts.append(np.diff(graph.indptr))
        numbers.append(graph.indices.astype(np.int32))
    indptr = np.cumsum(np.concatenate(counts))
    check_bond_count(indptr[-1])
    return indptr.astype(np.int32), np.concatenate(numbers)


def bond_weights(
    gamma: NormalisedKernel,
    rule: Rule,
    points: FloatArray,
    volumes: FloatArray,
    rows: IndexArray,
    indptr: IndexArray,
    neighbours: IndexArray,
) -> tuple[FloatArray, FloatArray]:
    """The weights 2·γ·w, and for each row how far they cancel: Σ |γ w| z² over its exact value; infinite if unmet."""
    weights, cancellation = np.empty(len(neighbours)), np.empty(len(rows))
    for part in chunks(len(rows), len(neighbours) / max(len(rows), 1), SMALL_BUDGET):
        starts = indptr[part.start : part.stop + 1] - indptr[part.start]
        bonds = slice(indptr[part.start], indptr[part.stop])
        z = points.take(neighbours[bonds], axis=0) - np.repeat(points[rows[part]], np.diff(starts), axis=0)
        z /= gamma.horizon
        strengths, met = rule.strengths(gamma, starts, z, volumes.take(neighbours[bonds]) / gamma.horizon**gamma.dim)
        weights[bonds] = strengths * (2 / gamma.horizon**2)
        cancellation[part] = np.where(met, row_sums(starts, abs(strengths) * lengths(z) ** 2) / gamma.dim, np.inf)
    return weights, cancellation


def too_few(cloud: PointCloud, tree: KDTree, number: int, count: int, rule: Rule, horizon: float) -> InputError:
    """The error for a point whose `count` neighbours cannot meet the rule."""
    x = cloud.points[number]
    wanted = min(2 * len(fitting.exponents(cloud.dim, rule.degree)), tree.n)
    enough = max(float(tree.query(x, k=[wanted])[0][0]), _LEAST_WIDENING * horizon)
    lack = (
        "no neighbours" if count == 0 else f"{count} neighbours, too few or too badly placed for degree {rule.degree}"
    )
    return InputError(
        f"{cloud.source}: {cloud.label(number)} at {checks.place(x)} has {lack}. Raise the horizon to about "
        f"{enough:.3g}, {'remove the point' if count == 0 else 'lower the degree'}, or add points there."
    )
