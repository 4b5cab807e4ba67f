"""An operator's matrix for the user to keep."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from nlframe.parallel.communicator import Communicator
from nlframe.solvers import petsc_options
from nlframe.solvers.operator import Operator

if TYPE_CHECKING:
    from petsc4py import PETSc

PetscMat: TypeAlias = "PETSc.Mat"


def as_scipy(operator: Operator) -> sparse.csr_array:
    """A copy of this rank's rows, with the columns of the whole matrix and without any extra diagonal."""
    stored = operator.stored()
    entries = stored.entries()
    assert entries is not None
    numbers = operator.patch.numbers
    index = np.int32 if operator.size <= np.iinfo(np.int32).max else np.int64
    blocks = (entries.own, entries.ghosts)
    rows = np.concatenate([np.repeat(np.arange(operator.rows, dtype=index), np.diff(b.indptr)) for b in blocks])
    columns = np.concatenate([block.indices for block in blocks])
    values = np.concatenate([block.data for block in blocks])
    on_diagonal = rows == columns
    values[on_diagonal] = stored.diagonal[rows[on_diagonal]]
    return sparse.csr_array((values, (rows, numbers.astype(index)[columns])), shape=(operator.rows, operator.size))


def as_petsc(rows: sparse.csr_array, comm: Communicator, singular: bool) -> PetscMat:
    """The AIJ matrix of the ranks' `rows`. A `singular` one is told that constants are its null space. Collective."""
    petsc = petsc_options.petsc()
    ranks = petsc_options.communicator(comm)
    arrays = (rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data)
    matrix = petsc.Mat().createAIJ((rows.shape, rows.shape), csr=arrays, comm=ranks)
    if singular:
        constants = petsc.NullSpace().create(constant=True, comm=ranks)
        matrix.setNullSpace(constants)
        constants.destroy()
    return matrix
