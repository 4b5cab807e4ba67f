"""How the material couples the longest waves of a box, which the sine transform takes to be independent.

Scaled on both sides by 1/√a, the operator is the uniform one plus a *potential* on its diagonal, Δ√a / √a. It matters
most beside the small eigenvalues, so it is enough to solve for a few dozen long waves together.
"""

import math

import numpy as np
from scipy import linalg

from nlframe.arrays import FloatArray
from nlframe.parallel.communicator import Communicator
from nlframe.solvers.matrix import Matrix

WAVES_PER_AXIS = {1: 8, 2: 8, 3: 4}  # By dimension. More save no further iteration on the fields that grids can sample.


def potential_of(matrix: Matrix) -> FloatArray:
    """For each row, relative to its size. Collective."""
    masses = matrix.operator.patch.measures.masses
    scaling = np.sqrt(masses / matrix.scales)
    apply = matrix.operator.apply
    return scaling / masses * (apply(scaling) - scaling * apply(np.ones(len(masses))))


class LongWaves:
    """`waves` has, for each axis, the longest ones at this rank's points, (count, points). `eigenvalues` are those of
    their products.
    """

    def __init__(self, comm: Communicator, waves: list[FloatArray], eigenvalues: FloatArray) -> None:
        self._comm = comm
        self._pairs = [(along[:, None] * along).reshape(len(along) ** 2, -1) for along in waves]
        self._eigenvalues = eigenvalues
        self.corner = tuple(slice(len(along)) for along in waves)
        """Where they are among all waves."""

    def _coupling(self, potential: FloatArray) -> FloatArray:
        """The sum of the potential times two waves, for every two. It is taken one axis at a time."""
        sums = potential.reshape([along.shape[1] for along in self._pairs])
        for along in self._pairs:
            sums = np.tensordot(sums, along, (0, 1))
        counts = self._eigenvalues.shape
        sums = self._comm.sum(sums).reshape(np.repeat(counts, 2))
        axes = np.arange(sums.ndim)
        return sums.transpose(*axes[::2], *axes[1::2]).reshape(math.prod(counts), -1)

    def inverse(self, potential: FloatArray) -> FloatArray | None:
        """That of the operator on these waves, or None if it is not positive definite there. Collective."""
        factor, failed = linalg.lapack.dpotrf(self._coupling(potential) + np.diag(self._eigenvalues.ravel()))
        if failed:
            return None
        root = linalg.lapack.dtrtri(factor)[0]
        return root @ root.T
