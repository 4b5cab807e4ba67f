"""`NodeSolver`: the solution at one value of xi after another."""

from abc import ABC, abstractmethod

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, Mask, Stream, noise
from nlframe.discretization.connectivity import is_floating
from nlframe.discretization.rare_jumps import JumpWatch
from nlframe.discretization.thin_layers import leapt_layer, may_leap, unseen_layer
from nlframe.problem.model import Model
from nlframe.solvers.balance import NET, Balance
from nlframe.solvers.linear import LinearSolver
from nlframe.solvers.loads import Loads
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.ties import Ties

_LITTLE = 0.5  # Of the data's size.
_LAYER_CHECKS = 9  # The first nodes are a central one and the extremes.


class NodeSolver(ABC):
    """Solves a problem on one group of ranks, carrying what it learns from node to node. Collective throughout.

    A *reading* holds the flows, then u at a few sampled points, then the balance's net and gross.
    """

    times: FloatArray
    """The output times. A steady problem has one."""

    def __init__(self, model: Model, matrix: Matrix, rtol: float) -> None:
        self.model = model
        self.matrix = matrix
        self.operator = matrix.operator
        self.patch = matrix.operator.patch
        self.loads = Loads(model, self.operator)
        self.floating = is_floating(model, self.patch)
        """Whether nothing ties the level of u: no Dirichlet data, film or reaction."""
        # A steady floating body's solution is the difference of two, and their residuals add.
        self.linear = LinearSolver(model, matrix, rtol / 4 if self.floating and model.initial is None else rtol)
        self.one_sided = self.patch.comm.any(self.patch.measures.one_sided.any())
        self._balance = Balance(model, matrix, self.loads)
        self.uncorrected_flows = self._balance.uncorrected
        self._ties = Ties(self.operator, self.floating and model.initial is None)
        own = self.patch.places[: self.patch.rows]
        self._capacity = None if model.capacity is None else model.capacity.at_points(own)
        self._reaction = None if model.reaction is None else model.reaction.at_points(own)
        self.cut_off = {"pores": 0, "cut_off": 0}
        """How many points in the body are not solved for: those in pores, and those that conduct but are not tied."""
        self.findings: dict[str, str] = {}
        """Warnings by topic, which this group has found so far."""
        self._layer_checks = _LAYER_CHECKS if may_leap(model, self.patch) else 0
        self._jump_watch = None if self.patch.obstacles.moving else JumpWatch.of(model, self.patch.spacing)
        self._is_filled = False
        self.sample(0)

    @abstractmethod
    def solve(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The solution at the points that this rank reports, (times, n), and the readings, (k, times)."""

    def solve_single(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The same outside a study: the `findings` are its own, and its difference from a recent one may matter."""
        return self.solve(xi)

    @abstractmethod
    def _rate(self, u: FloatArray, xi: FloatArray, t: float) -> FloatArray | None:
        """storage·du/dt, or None in a steady state."""

    def rhs(self, xi: FloatArray, t: float) -> FloatArray:
        """The right-hand side for the operator last filled."""
        return self.loads.total(xi, t)

    def initial(self, xi: FloatArray) -> FloatArray:
        """The initial value at the unknowns."""
        return np.zeros(self.operator.rows)

    def load_stops(self, xi: FloatArray) -> FloatArray:
        """The times at which the load switches or varies fast, for the matrix last filled."""
        return np.zeros(0)

    def fill(self, xi: FloatArray) -> None:
        """Make the matrix that of this node."""
        if self._is_filled and not self.model.has_random_matrix:
            self.patch.comm.check()
            return
        self._is_filled = False
        matrix = self.matrix
        masses = self.patch.measures.masses
        self.operator.refill(xi)
        if self._capacity is not None:
            matrix.storage = masses * self._capacity(xi)
        if self._reaction is not None:
            matrix.reaction = masses * self._reaction(xi)
            self.operator.add_sinks(matrix.reaction)
        pins = self._pin_loose_rows()
        self.loads.unfed = self._unfed_rows()
        self._look_for_layers(xi)
        self._look_for_dry_wells()
        self._refilled()
        self.linear.anchoring = self.loads.anchoring() if self.loads.has_dirichlet_load else None
        matrix.refilled(not self.model.material.local, pins)
        self._is_filled = True

    def _pin_loose_rows(self) -> FloatArray | None:
        """Tie to 0 the rows that nothing else ties, which keeps the matrix regular. Returns what that adds to it."""
        comm = self.patch.comm
        reaction = self.matrix.reaction
        self.loads.loose = None
        if reaction is None and not comm.any(len(self.operator.breaks)):
            return None
        anchored = self.loads.anchored()
        if reaction is not None:
            anchored |= reaction > 0
        if self.model.initial is not None:
            anchored |= self.matrix.storage > 0
        self.loads.loose = self._ties.loose(anchored)
        if self.loads.loose is None:
            return None
        pins = self.loads.loose * (comm.max(self.operator.row_sums.max(initial=0)) or 1.0)
        self.operator.add_sinks(pins)
        return pins

    def _unfed_rows(self) -> Mask | None:
        """At a sharp interface a cell conducts a little though its point lies in a pore. A whole cell's load would
        swamp it, unless it has a capacity too.
        """
        loose = self.loads.loose
        if not self.model.sharp or self.model.initial is not None or self.operator.diffusivities is None:
            return loose
        in_pores = self.operator.diffusivities[: self.operator.rows] == 0
        if self.matrix.reaction is not None:
            in_pores &= self.matrix.reaction == 0
        if not self.patch.comm.any(in_pores.any()):
            return loose
        return in_pores if loose is None else loose | in_pores

    def _look_for_layers(self, xi: FloatArray) -> None:
        complaint = self._jump_watch and self._jump_watch.complaint(xi)
        if complaint:
            self.findings.setdefault("rare jump", complaint)
        if self._layer_checks == 0 or self.operator.diffusivities is None:
            return
        message = leapt_layer(self.patch, self.model.horizon, self.operator.diffusivities)
        if message is None and self._layer_checks == _LAYER_CHECKS:
            message = unseen_layer(self.model, self.patch, xi)
        self._layer_checks -= 1
        if message is not None:
            self.findings["layer"] = message
            self._layer_checks = 0

    def _look_for_dry_wells(self) -> None:
        """In time, a point source in a pore only heats its own cells. A steady problem refuses it."""
        diffusivities = self.operator.diffusivities
        if self.model.initial is None or not self.loads.has_wells or diffusivities is None:
            return
        is_dry = self.patch.comm.sum(self.loads.well_shares(diffusivities[: self.patch.rows] == 0)) > 1 / 2
        if is_dry.any():
            self.findings["dry well"] = (
                f"The PointSource at {checks.place(self.model.sources.positions[np.argmax(is_dry)])} lies in a pore, "
                "so what it delivers stays in the nearest cells, where u grows as the spacing shrinks. Move it."
            )

    def prepare(self) -> None:
        """The set-up that needs the whole solver. Call it once, before anything else."""
        self.loads.place_wells(np.zeros(self.patch.rows, dtype=bool))

    def release(self) -> None:
        """Free what only makes further solves faster."""
        self.linear.release()
        self.operator.release()
        self._is_filled = False

    def _refilled(self) -> None:  # noqa: B027
        """Called after each refill of the operator."""

    def _offset(self, data: list[FloatArray]) -> float:
        """The level of data that vary little beside it, as temperatures in kelvin do, or else 0.

        It is taken off before the solve. A good conductor would magnify its round-off by the contrast.
        """
        if self.model.reaction is not None:  # It draws u to 0.
            return 0.0
        low, high = self.patch.comm.extremes(np.concatenate(data))
        spread = high - low
        return float(high - spread / 2) if 0 <= spread < _LITTLE * abs(high) else 0.0

    def sample(self, count: int) -> None:
        """Put u at so many interior points into every reading. They are the same on any ranks."""
        self._sample_count = count
        if count == 0:
            return
        patch = self.patch
        lots = np.where(patch.measures.interior, noise(patch.keys[: patch.rows], Stream.SAMPLED_POINTS), np.inf)
        drawn = np.sort(np.concatenate(patch.comm.allgather(np.sort(lots)[:count])))[:count]
        self._sampled_rows = np.flatnonzero(np.isin(lots, drawn[np.isfinite(drawn)]))
        self._sample_slots = np.searchsorted(drawn, lots[self._sampled_rows])

    @property
    def reading_length(self) -> int:
        """How many numbers a reading has."""
        return self._balance.length + self._sample_count

    def readings(self, solution: FloatArray, xi: FloatArray) -> FloatArray:
        """The readings for a solution that `solve` gave earlier."""
        self.fill(xi)
        states = np.ascontiguousarray(solution[:, : self.patch.rows])
        return np.column_stack([self._reading(u, xi, t) for u, t in zip(states, self.times.tolist())])

    def _reading(self, u: FloatArray, xi: FloatArray, t: float) -> FloatArray:
        reading = self._balance(u, xi, t, self._rate(u, xi, t))
        if self._sample_count == 0:
            return reading
        samples = self.patch.comm.sum(np.bincount(self._sample_slots, u[self._sampled_rows], self._sample_count))
        return np.concatenate([reading[:NET], samples, reading[NET:]])
