"""Dependent variables. Samplers work on independent normal scores, which are mixed and then mapped to the marginals."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, read_only
from nlframe.errors import InputError
from nlframe.samplers.campaign import Campaign, Plan, Solutions
from nlframe.samplers.decay import Smoothness
from nlframe.samplers.variables import Distribution, Member, Variable, as_tuple

_ROUND_OFF = 1e-10  # In the entries and the eigenvalues of a correlation matrix.


class Correlated:
    """Several variables that depend on each other, as one entry of a problem's `variables`: a Gaussian copula.

    It takes one place in `xi` for each marginal, and functions get the physical values.

    Parameters
    ----------
    marginals : sequence of SciPy distributions
    correlation : (m, m) array_like, or a number for every pair
        That of the variables' normal scores. For normal marginals it is their own correlation, and for lognormal ones
        that of their logarithms. For a rank correlation s, give 2·sin(π·s / 6).

    Examples
    --------
    >>> pair = nl.Correlated([stats.norm(5, 1), stats.norm(0, 2)], [[1, 0.6], [0.6, 1]])
    >>> nodes, weights = nl.SparseGrid(2).rule([pair])
    >>> print(f"{weights @ ((nodes[:, 0] - 5) * nodes[:, 1]):.3f}")
    1.200
    """

    def __init__(self, marginals: Iterable[Distribution], correlation: ArrayLike) -> None:
        self.marginals = as_tuple(marginals)
        if not self.marginals or any(isinstance(marginal, Member) for marginal in self.marginals):
            raise InputError("Correlated needs a list of SciPy distributions, with no other Correlated among them.")
        if any(Variable(marginal, index).is_key for index, marginal in enumerate(self.marginals)):
            raise InputError("A RandomField cannot be a marginal of Correlated. Give SciPy distributions.")
        self.correlation = read_only(_checked_matrix(correlation, len(self.marginals)))
        factor = np.linalg.cholesky(self.correlation)
        self.members = tuple(Member(marginal, place, factor) for place, marginal in enumerate(self.marginals))

    def __repr__(self) -> str:
        names = ", ".join(Variable(marginal, index).name for index, marginal in enumerate(self.marginals))
        return f"{type(self).__name__}([{names}], {self.correlation.round(6).tolist()})"


def _checked_matrix(given: ArrayLike, count: int) -> FloatArray:
    name = "Correlated: correlation"
    matrix = checks.floats(name, given).copy()
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise InputError(f"{name} has shape {matrix.shape}. For these marginals give shape ({count}, {count}).")
    if not (abs(matrix) <= 1 + _ROUND_OFF).all() or abs(matrix.diagonal() - 1).max() > _ROUND_OFF:
        raise InputError(
            f"{name} must have ones on its diagonal, and all entries from -1 to 1. If it is a covariance matrix, "
            "divide each entry by the two standard deviations."
        )
    if abs(matrix - matrix.T).max() > _ROUND_OFF:
        raise InputError(f"{name} is not symmetric. Give entry (i, j) the value of entry (j, i).")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < _ROUND_OFF:
        raise InputError(
            f"{name} is not positive definite: its least eigenvalue is {least:.3g}. Weaken the correlations that "
            "contradict each other; a variable that others determine is a function of those, and no variable."
        )
    return matrix


class Copula:
    """How the `independent` variables, which samplers see, give xi.

    A correlated variable's stand-in is standard normal. Its own score is its row of `mixing` times the stand-ins.
    """

    def __init__(self, variables: Sequence[Distribution]) -> None:
        members = {index: entry for index, entry in enumerate(variables) if isinstance(entry, Member)}
        self.marginals = {index: Variable(member, index) for index, member in members.items()}
        self.independent = tuple(stats.norm() if index in members else entry for index, entry in enumerate(variables))
        self.mixing = np.eye(len(variables)) if members else np.zeros((0, 0))
        for index, member in members.items():
            first = index - member.place
            if getattr(members.get(first), "factor", None) is not member.factor:
                raise InputError("Only a part of a Correlated's variables was given. Give the Correlated itself.")
            self.mixing[index, first : index + 1] = member.factor[member.place, : member.place + 1]

    def physical(self, nodes: FloatArray) -> FloatArray:
        """xi for these values (K, N) of the independent variables."""
        if not self.marginals:
            return nodes
        mapped = nodes.copy()
        for index, marginal in self.marginals.items():
            # Term by term, since the round-off of a matrix product would depend on the number of nodes.
            score = np.zeros(len(nodes))
            for other in np.flatnonzero(self.mixing[index]):
                score += self.mixing[index, other] * nodes[:, other]
            mapped[:, index] = marginal.physical(marginal.standard_at_score(score))
        if not np.isfinite(mapped).all():
            raise InputError("A node lies too far out for the marginals of Correlated. Use a lower level.")
        return mapped

    def plan(self, plan: Plan) -> Plan:
        """A plan for the independent variables, with values of xi as its nodes."""
        for marginal in self.marginals.values():
            if marginal.is_discrete and plan.grid is not None:
                raise InputError(
                    f"{marginal.label} is discrete and correlated, so it jumps between the nodes of any grid. Use "
                    "MonteCarlo, QuasiMonteCarlo or MultilevelMonteCarlo."
                )
        return replace(plan, nodes=self.physical(plan.nodes))

    def campaign(self, campaign: Campaign) -> Campaign:
        """The same for a campaign."""
        return _Coupled(campaign, self) if self.marginals else campaign


class _Coupled(Campaign):
    """Stands between a campaign for the independent variables and whoever solves, and maps the nodes that pass."""

    def __init__(self, inner: Campaign, copula: Copula) -> None:
        self._inner = inner
        self._copula = copula
        self.opening = copula.plan(inner.opening)
        self.total = inner.total
        self.multilevel = inner.multilevel
        self.reads_solutions = inner.reads_solutions

    def run(self, solutions: Solutions, rtol: float, smoothness: Smoothness) -> Plan:
        return self._copula.plan(self._inner.run(_MappedSolutions(solutions, self._copula), rtol, smoothness))

    def probes(self) -> list[list[float]]:
        return self._copula.physical(np.array(self._inner.probes())).tolist()

    def signature(self) -> tuple[str | list[int], dict[str, FloatArray]]:
        return self._inner.signature()


class _MappedSolutions:
    def __init__(self, solutions: Solutions, copula: Copula) -> None:
        self._solutions = solutions
        self._copula = copula

    def solve(self, nodes: FloatArray) -> None:
        self._solutions.solve(self._copula.physical(nodes))

    def sums(self, numbers: IndexArray, weights: FloatArray, about: FloatArray | float) -> FloatArray:
        return self._solutions.sums(numbers, weights, about)

    def norm(self, field: FloatArray) -> float:
        return self._solutions.norm(field)
