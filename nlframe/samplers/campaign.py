"""`Campaign`: one use of a sampler, which asks for batches of nodes until it has its `Plan`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, IndexArray, Stream, noise
from nlframe.samplers.decay import Smoothness
from nlframe.samplers.ladder import Strategy
from nlframe.samplers.smolyak import Grid, Terms
from nlframe.samplers.variables import Distribution, typical_node

_BLEND_POWER = 8  # Makes a random blend of the nodes so uneven that it does not land on their centre.


@dataclass(frozen=True)
class Plan:
    """Nodes and weights, and what else is known about them.

    Moments are accumulated once for each column of `weight_sets` (K, R). Column 0 is the rule itself, up to a factor.
    `estimate` says how the error is judged: "draws" by standard errors, "blocks" by the scatter of the other columns,
    "level" by the distance to column 1. A sparse grid also gives its `level`, and what a degree of each variable
    `costs`. A sampler that has watched the solutions gives the relative `errors` of the mean and the std itself.
    Draws come with their `seed`.
    """

    nodes: FloatArray
    weights: FloatArray
    weight_sets: FloatArray
    estimate: Literal["draws", "blocks", "level"] | None = None
    grid: Grid | None = None
    terms: Terms = field(default_factory=dict)
    costs: FloatArray | None = None
    level: int = 0
    errors: FloatArray | None = None
    seed: int = 0

    @classmethod
    def plain(cls, nodes: FloatArray, weights: FloatArray) -> "Plan":
        """A rule of which nothing more is known."""
        return cls(nodes, weights, weights[:, None])


class Solutions(Protocol):
    """What a campaign may ask of whoever does the solving. `sums` needs a campaign that `reads_solutions`."""

    def solve(self, nodes: FloatArray) -> None:
        """Solve at these further nodes, which are numbered on from the earlier ones."""

    def sums(self, numbers: IndexArray, weights: FloatArray, about: FloatArray | float) -> FloatArray:
        """Σ w·(u - about) and Σ w·(u - about)² over the numbered nodes, stacked."""

    def norm(self, field: FloatArray) -> float:
        """The norm of a field."""


class Campaign(ABC):
    """`opening` is the rule that is known before any solve, and `total` the count of nodes if that is known too.

    Unless a campaign `reads_solutions`, the opening is all of it, and moments are streamed with its weights.
    """

    opening: Plan
    total: int | None
    reads_solutions: bool
    multilevel: Strategy | None = None
    """If there is one, it takes the place of `run`, and solves on other lattices too."""

    @abstractmethod
    def run(self, solutions: Solutions, rtol: float, smoothness: Smoothness) -> Plan:
        """Ask for all nodes, and return the rule over them. The solutions are good to `rtol`."""

    @abstractmethod
    def probes(self) -> list[list[float]]:
        """A few values of xi at which two problems should agree if they are to share a checkpoint."""

    @abstractmethod
    def signature(self) -> tuple[str | list[int], dict[str, FloatArray]]:
        """What a checkpoint knows the campaign by: a label that must be equal, and arrays that must be close."""

    def plain(self) -> "Campaign":
        """The same nodes and weights, without what else the sampler knows of them."""
        return self


class FixedCampaign(Campaign):
    """All nodes in one batch."""

    reads_solutions = False

    def __init__(self, plan: Plan, variables: Sequence[Distribution]) -> None:
        self.opening = plan
        self.total = len(plan.weights)
        self._variables = variables

    @classmethod
    def of_one_node(cls, variables: Sequence[Distribution]) -> "FixedCampaign":
        """A single solve, at a typical value of xi."""
        return cls(Plan.plain(typical_node(variables)[None].copy(), np.ones(1)), variables)

    def run(self, solutions: Solutions, rtol: float, smoothness: Smoothness) -> Plan:
        solutions.solve(self.opening.nodes)
        return self.opening

    def probes(self) -> list[list[float]]:
        """The nodes that reach farthest, and a blend that has no symmetry."""
        nodes = self.opening.nodes
        if len(nodes) == 1:
            return nodes.tolist()
        scaled = (nodes - nodes.mean(axis=0)) / np.maximum(np.ptp(nodes, axis=0), TINIEST)
        directions = [np.eye(nodes.shape[1])[0], noise(np.arange(nodes.shape[1]), Stream.PROBE_DIRECTION)]
        extremes = {int(pick(scaled @ direction)) for direction in directions for pick in (np.argmin, np.argmax)}
        blend = (noise(np.arange(len(nodes)), Stream.PROBE_BLEND) + 1) ** _BLEND_POWER
        return [*nodes[sorted(extremes)].tolist(), (blend @ nodes / blend.sum()).tolist()]

    def signature(self) -> tuple[str | list[int], dict[str, FloatArray]]:
        plan = self.opening
        if plan.estimate == "draws":  # More draws only add to these.
            return "draws", {"draws": plan.nodes[1] - plan.nodes[0], "seed": noise(np.array([plan.seed % 2**63]))}
        offsets = plan.nodes - typical_node(self._variables)
        return list(plan.weight_sets.shape), {"nodes": offsets, "weights": plan.weight_sets}

    def plain(self) -> Campaign:
        return FixedCampaign(Plan.plain(self.opening.nodes, self.opening.weights), self._variables)
