"""Finding where the material jumps along straight lines."""

import copy
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import POINT_WIDTH, FloatArray, IndexArray, Mask, chunks, sum_by
from nlframe.discretization.walls import surface_tolerance
from nlframe.domains.base import distance_to
from nlframe.problem.model import Model
from nlframe.samplers.variables import probe_nodes, typical_node

SAMPLES = {1: 256, 2: 16, 3: 4}  # Along a line of one spacing. A thinner layer can slip between two of them.
_LEAST_JUMP = 0.02  # In log a.
_HALVINGS = 20
_NO_JUMP = 1e-4  # In log a: what a smooth material can still differ by after those.
_OUTSIDE = -1e4  # The phase of all that is not the body.


@dataclass(frozen=True)
class Jumps:
    """On the numbered `lines`, in order, the phases change from `before` to `after` at the fractions `along`."""

    lines: IndexArray
    along: FloatArray
    before: FloatArray
    after: FloatArray

    def take(self, chosen: Mask) -> "Jumps":
        """Some of them."""
        return Jumps(*(values[chosen] for values in vars(self).values()))

    def inner(self) -> "Jumps":
        """Those that are not the body's surface."""
        return self.take((self.before[:, 0] != _OUTSIDE) & (self.after[:, 0] != _OUTSIDE))

    def places(self, starts: FloatArray, ends: FloatArray) -> FloatArray:
        """Where they lie, on the lines from `starts` to `ends`."""
        return starts[self.lines] + self.along[:, None] * (ends[self.lines] - starts[self.lines])

    @property
    def moving(self) -> bool:
        """Whether one is there at some nodes and not at others."""
        sizes = abs(self.after - self.before)
        return bool(((sizes[:, 0] == 0) & (sizes[:, 1:].min(axis=1) < _NO_JUMP)).any())

    def barred_lines(self) -> IndexArray:
        """The lines that pass a barrier: a falls, at the first node, and then rises again."""
        changes = self.after[:, 1] - self.before[:, 1]
        return np.unique(self.lines[1:][(np.diff(self.lines) == 0) & (changes[:-1] < 0) & (changes[1:] > 0)])

    def layers(self) -> IndexArray:
        """The numbers of those that the next one, on the same line, undoes: a layer lies between the two."""
        return np.flatnonzero((np.diff(self.lines) == 0) & ~differ(self.before[:-1], self.after[1:]))


@dataclass(frozen=True)
class Segments:
    """The stretches of the numbered `lines` that lie in the body and have no jump: their middles' `places`, and their
    `fractions` of all that a line has in the body.
    """

    lines: IndexArray
    places: FloatArray
    fractions: FloatArray


def differ(first: FloatArray, second: FloatArray) -> Mask:
    """Whether phases, along the last axis, are not the same."""
    return (abs(first - second) > _LEAST_JUMP).any(axis=-1)


class Tracer:
    """Sees the material as it is at some `nodes`: by default a typical one and, if it is random, two extreme ones.

    It sees the body alone, unless it is `continued`.
    """

    def __init__(self, model: Model, spacing: float, nodes: FloatArray | None = None, samples: int = 0) -> None:
        self._model = model
        self._is_continued = False
        self._samples = samples or SAMPLES[model.domain.dim]
        self._tolerance = surface_tolerance(model.domain, spacing)
        if nodes is None:
            nodes = typical_node(model.variables)[None]
            if model.material.random:
                nodes = np.concatenate([nodes, probe_nodes(model.variables)[-2:]])
        self.nodes = nodes
        self.counts = np.zeros(len(model.material.parts))
        """How many places it has looked at in each of the material's parts."""

    def continued(self) -> "Tracer":
        """The same, but a place outside has the material of the nearest one on the surface.

        A wall's cells have their points outside. So a barrier that ends on the wall still lies between them.
        """
        twin = copy.copy(self)
        twin._is_continued = True
        return twin

    def in_body(self, x: FloatArray) -> FloatArray:
        """The places, with those outside moved to the surface."""
        outside = ~self.inside(x)
        moved = x.copy()
        if outside.any():
            moved[outside] = self._model.domain.project(x[outside])
        return moved

    def _seen(self, x: FloatArray) -> tuple[Mask, FloatArray]:
        """Which places have a material, and where that of each of those is taken."""
        if self._is_continued:
            return np.ones(len(x), dtype=bool), self.in_body(x)
        inside = self.inside(x)
        return inside, x[inside]

    def inside(self, x: FloatArray) -> Mask:
        """Which places lie in the body or on its surface."""
        return distance_to(self._model.domain, x) <= self._tolerance

    def phases(self, x: FloatArray) -> FloatArray:
        """Columns of numbers that jump where the material does, and at the surface."""
        phases = np.zeros((len(x), 1 + len(self.nodes)))
        inside, x = self._seen(x)
        phases[~inside, 0] = _OUTSIDE
        regions = self._model.material.regions_at(x)
        phases[inside] = self._model.material.phases_at(x, regions, self.nodes)
        self.counts += np.bincount(regions, minlength=len(self.counts))
        return phases

    def jumps(self, starts: FloatArray, ends: FloatArray, margin: float = 0.0) -> Jumps:
        """The jumps on the lines from `starts` to `ends`, but for the fraction `margin` at each end."""
        dim = starts.shape[1]
        steps = np.clip(np.linspace(0, 1, self._samples + 1), margin, 1 - margin)
        width = 1 + len(self.nodes)
        found = [(np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, width)), np.zeros((0, width)))]
        for part in chunks(len(starts), len(steps) * POINT_WIDTH / 4):
            arms = ends[part] - starts[part]
            x = starts[part, None] + steps[:, None] * arms[:, None]
            phases = self.phases(x.reshape(-1, dim)).reshape(len(x), len(steps), width)
            lines, first = np.nonzero(differ(phases[:, :-1], phases[:, 1:]))
            bounds = steps[first[:, None] + [0, 1]]
            sides = phases[lines[:, None], first[:, None] + [0, 1]]
            for _ in range(_HALVINGS):
                if len(lines) == 0:
                    break
                middles = bounds.mean(axis=1)
                between = self.phases(starts[part][lines] + middles[:, None] * arms[lines])
                likest = np.arange(len(lines)), abs(sides - between[:, None]).sum(axis=2).argmin(axis=1)
                bounds[likest] = middles
                sides[likest] = between
                is_jump = differ(sides[:, 0], sides[:, 1])  # A steep slope flattens out.
                lines, bounds, sides = lines[is_jump], bounds[is_jump], sides[is_jump]
            found.append((part.start + lines, bounds.mean(axis=1), sides[:, 0], sides[:, 1]))
        return Jumps(*map(np.concatenate, zip(*found)))

    def segments(self, starts: FloatArray, ends: FloatArray, jumps: Jumps) -> Segments:
        """The lines, divided at these jumps."""
        count = len(starts)
        lines = np.concatenate([np.arange(count), jumps.lines])
        lower = np.concatenate([np.zeros(count), jumps.along])
        order = np.lexsort((lower, lines))
        lines = lines[order]
        lower = lower[order]
        upper = np.where(np.diff(lines, append=-1) == 0, np.roll(lower, -1), 1)
        places = starts[lines] + ((lower + upper) / 2)[:, None] * (ends - starts)[lines]
        kept, places = self._seen(places)
        sizes = (upper - lower)[kept]
        return Segments(lines[kept], places, sizes / sum_by(lines[kept], sizes, count)[lines[kept]])
