"""What a multilevel sampler and the study that solves for it ask of each other.

Depth 0 is the user's own problem, and each further depth has twice the spacing. The mean is the sum of *terms*: the
difference between each depth and the next, and the deepest by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from nlframe.arrays import FloatArray
from nlframe.samplers.variables import Distribution

PILOT = 24  # Draws from which a term is first judged, and the fewest that it gets.


@dataclass(frozen=True)
class Spread:
    """A term's `count` of draws, and the variances, integrated over the body, of its `fine` and its `coarse` solution
    and of their `difference`. The deepest term has no coarse solution.
    """

    count: int
    fine: float
    coarse: float
    difference: float


@dataclass
class Progress:
    """What has been decided: the deepest level's `depth` so far and, once that is final, each term's `targets`."""

    depth: int = 0
    targets: list[int] = field(default_factory=list)


class Ladder(Protocol):
    """What the strategy may ask of whoever does the solving. A checkpoint keeps its `progress`."""

    progress: Progress
    variables: Sequence[Distribution]
    """As the user gave them, where a sampler sees stand-ins for correlated ones."""

    def work(self, depth: int) -> float | None:
        """The work of a solve, counted and not timed, or None if there can be no such level."""

    def try_level(self, depth: int) -> Spread | None:
        """Make the pilot draws at this depth and the next. None if the next fails."""

    def settle(self, depth: int, goes_deeper: bool) -> None:
        """Keep those draws as a difference, or else as the deepest term."""

    def advance(self, targets: list[int]) -> None:
        """Bring the terms up to so many draws."""

    def spreads(self) -> list[Spread]:
        """Those of the terms that are settled."""

    def squared_size(self) -> float:
        """The square of the mean's norm, as far as it is known."""


class Strategy(Protocol):
    """How draws are spent on a ladder."""

    def nodes(self, depth: int, count: int) -> FloatArray:
        """The first draws, of the independent variables, for the term at this depth."""

    def run(self, ladder: Ladder) -> None:
        """Ask for all solves."""
