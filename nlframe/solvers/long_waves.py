"""How a smooth material couples the longest waves of a box, which the sine transform takes to be independent.

Scaled on both sides by 1/√a, the operator is the uniform one plus a *potential* on its diagonal, Δ√a / √a. Beside the
eigenvalues of short waves that is small, so it is enough to solve for a few dozen long ones together.
"""

import math

import numpy as np
from scipy import linalg

from nlframe.arrays import FloatArray
from nlframe.parallel.communicator import Communicator
from nlframe.solvers.matrix import Matrix

WAVES_PER_AXIS = {1: 8, 2: 8, 3: 4}  # By dimension. More save no further iteration on the fields that grids can sample.
_MOST_POTENTIAL = (
    1.0  # Of the next wave's eigenvalue. A larger one couples short waves too, and they cancel its effect.
)


def potential_of(matrix: Matrix) -> FloatArray:
    """For each row, relative to its size. Collective."""
    masses = matrix.operator.patch.measures.masses
    scaling = np.sqrt(masses / matrix.scales)
    apply = matrix.operator.apply
    return scaling / masses * (apply(scaling) - scaling * apply(np.ones(len(masses))))


class LongWaves:
    """`waves` has, for each axis, the longest ones at this rank's points, (count, points). `eigenvalues` are those of
    their products, and `beyond` is the least of all others.
    """

    def __init__(self, comm: Communicator, waves: list[FloatArray], eigenvalues: FloatArray, beyond: float) -> None:
        self._comm = comm
        self._pairs = [(along[:, None] * along).reshape(len(along) ** 2, -1) for along in waves]
        self._eigenvalues = eigenvalues
        self._beyond = beyond
        self.corner = tuple(slice(len(along)) for along in waves)
        """Where they are among all waves."""

    def _integrals(self, values: FloatArray, pairs: list[FloatArray]) -> FloatArray:
        """The sums of the values times each product of one pair from every axis."""
        values = values.reshape([along.shape[1] for along in pairs])
        for along in pairs:
            values = np.tensordot(values, along, (0, 1))
        return self._comm.sum(values)

    def inverse(self, potential: FloatArray) -> FloatArray | None:
        """That of the operator on these waves, or None if the material is too rough for it to help. Collective."""
        mean_square = self._integrals(potential**2, [along[:1] for along in self._pairs]).item()
        if not math.sqrt(mean_square) < _MOST_POTENTIAL * self._beyond:
            return None
        counts = self._eigenvalues.shape
        axes = np.arange(2 * len(counts))
        coupling = self._integrals(potential, self._pairs).reshape(np.repeat(counts, 2))
        coupling = coupling.transpose(*axes[::2], *axes[1::2]).reshape(math.prod(counts), -1)
        factor, failed = linalg.lapack.dpotrf(coupling + np.diag(self._eigenvalues.ravel()))
        if failed:
            return None
        root = linalg.lapack.dtrtri(factor)[0]
        return root @ root.T
