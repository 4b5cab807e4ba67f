"""Which preconditioner a solve starts with, and in what order it falls back on others."""

import math

from nlframe.problem.model import Model
from nlframe.solvers.banded import Banded
from nlframe.solvers.classical import Classical
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.multigrid import ClassicalMultigrid, KeptFactorisation, Multigrid
from nlframe.solvers.preconditioners import WEAK_LIMIT, Direct, Jacobi, Preconditioner, Transform
from nlframe.solvers.sine import sine_inverse

# Past so many of the transform's cheap iterations, multigrid is the better bet: on a stored matrix, and without one.
_TRANSFORM_LIMIT, _BEFORE_CLASSICAL = 120, 40
NARROW_BAND = 24  # Bonds a row. Up to this, a factorisation is the fastest in 1-D.
_FEW_UNKNOWNS = 64  # So it is in any dimension, up to this many.
_MOST_TO_STORE = 3e7  # Bonds a rank, about 2 GB, that an operator with no matrix may list as a fallback.
# Iterations of multigrid on the nearest neighbours. It needs more only where the contrast is high and the grain fine.
_BEFORE_STORING, _BEFORE_ALGEBRAIC = 50, 150
_MOST_REDUNDANT = 4  # Ranks that may each do all of a geometric cycle.
_MOST_TO_FACTORISE = 5e6  # Bonds, as a last resort.


def _general_ones(model: Model, matrix: Matrix) -> list[Preconditioner]:
    """Those that need no box, from the cheapest to the surest."""
    operator = matrix.operator
    bonds = matrix.width * operator.size
    found: list[Preconditioner] = []
    if operator.entries() is not None or operator.can_store and bonds < _MOST_TO_STORE * matrix.comm.size:
        found.append(Multigrid(matrix))
        if bonds < _MOST_TO_FACTORISE and not matrix.engine.requests.any:
            found.append(KeptFactorisation(matrix))
    classical = Classical.of(model, operator)
    is_small_group = matrix.comm.size <= _MOST_REDUNDANT
    if classical is not None and found:
        found.insert(0, ClassicalMultigrid(matrix, classical, geometric=is_small_group, limit=_BEFORE_STORING))
    elif classical is not None:
        found.append(ClassicalMultigrid(matrix, classical, geometric=False, limit=None))
        if is_small_group:
            found.insert(0, ClassicalMultigrid(matrix, classical, geometric=True, limit=_BEFORE_ALGEBRAIC))
    return found or [Jacobi(matrix)]


def preconditioners_for(model: Model, matrix: Matrix) -> tuple[Preconditioner, list[Preconditioner]]:
    """The preconditioner to start with, and those that a solve falls back on, in order, when it fails."""
    operator = matrix.operator
    requests = matrix.engine.requests
    if requests.no_iteration:
        direct = Direct(matrix)
        return direct, [direct]
    fallbacks = _general_ones(model, matrix)
    is_cheap = model.domain.dim == 1 and matrix.width <= NARROW_BAND or operator.size <= _FEW_UNKNOWNS
    may_factorise = operator.entries() is not None and matrix.comm.size == 1 and not requests.any
    if is_cheap and may_factorise:
        return Direct(matrix), fallbacks
    if (
        may_factorise
        and matrix.is_unrelated
        and operator.patch.grid is not None
        and matrix.width * operator.size < _MOST_TO_FACTORISE
    ):
        banded = Banded(matrix)
        if banded.is_cheap:
            return banded, fallbacks
    sine = None if requests.preconditioner else sine_inverse(model, operator.patch)
    if sine is None:
        return fallbacks[0], fallbacks
    limit = _TRANSFORM_LIMIT if operator.entries() is not None else _BEFORE_CLASSICAL
    return Transform(matrix, sine, limit if model.horizon < math.inf else WEAK_LIMIT), fallbacks
