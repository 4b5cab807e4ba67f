"""A two-point coefficient on a patch's bonds, those at walls included."""

from collections.abc import Callable

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, sum_by
from nlframe.discretization.patch import Patch
from nlframe.problem.model import Model

_SAME_PLACE = 0.01  # Spacings. Files round the points of a lattice by less.


def two_point_coefficients(model: Model, patch: Patch) -> Callable[[FloatArray], FloatArray]:
    """A for every bond, as a function of xi."""
    bonds = patch.bonds.listed()
    material = model.material
    is_image = np.concatenate([np.zeros(patch.columns, dtype=bool), np.diff(patch.closure.values.coupling.indptr) > 0])
    direct = material.at_bonds(patch.points, bonds.indptr, bonds.neighbours)
    if bonds.blends is not None:
        numbers = bonds.blends.bonds
        fractions = bonds.blends.fractions
        halves = bonds.blends.offsets / 2
        middles = (patch.places[bonds.rows_of(numbers)] + patch.places[bonds.neighbours[numbers]]) / 2
        starts, ends = middles - halves, middles + halves
    elif is_image.any() and not patch.measures.one_sided.any():
        numbers, starts, ends = _with_twins(patch, np.flatnonzero(is_image[bonds.neighbours]))
        fractions = np.full(len(numbers), 0.5)
    else:
        return direct
    parts = material.at_pairs(starts, ends)
    blended, labels = np.unique(numbers, return_inverse=True)

    def coefficients(xi: FloatArray) -> FloatArray:
        values = direct(xi)
        values[blended] = sum_by(labels, fractions * parts(xi), len(blended))
        return values

    return coefficients


def _with_twins(patch: Patch, reflected: IndexArray) -> tuple[IndexArray, FloatArray, FloatArray]:
    """Each bond to a mirror image, and its twin: their numbers, starts and ends. Their mean is the same both ways."""
    x = patch.points[patch.bonds.rows_of(reflected)]
    ends = patch.bonds.ends_of(reflected)
    y = patch.points[ends]
    mirrors = patch.places[ends]
    tolerance = _SAME_PLACE * patch.spacing
    # From a point on a wall, the bond to an image is the twin of the bond to its original.
    y = np.where(abs(y + mirrors - 2 * x) < tolerance, mirrors, y)
    images = np.where(abs(y - mirrors) > tolerance, y + mirrors - x, x)
    return np.tile(reflected, 2), np.concatenate([x, images]), np.concatenate([y, mirrors])
