"""A domain's surface as flat pieces: its own facets where it has them, and a contour where it has not."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import FloatArray, Mask, dot
from nlframe.domains import clipping
from nlframe.domains.base import Combination, Domain, bounds_of, diameter, distance_to
from nlframe.domains.contour import contour
from nlframe.domains.grid import Grid
from nlframe.domains.outline import Outline
from nlframe.domains.surface import SimplexTree

_LEAST_STEPS = 32  # Across a curved part's bounds, however small it is beside a cell.
_ENOUGH_STEPS = 4096  # With so many, two to a cell will do.
_REFINEMENTS = 2  # Halvings of the step that are tried on a part with features that are too fine.
_MOST_FACETS_TO_REFINE = 200_000


@dataclass(frozen=True)
class Tracing:
    """An `outline` whose pieces lie in one cell each, and whether points are inside it (`contains`).

    It is the true surface unless that is `curved`. At the places `too_fine`, (n, d), it lacks some of the surface.
    """

    outline: Outline
    contains: Callable[[FloatArray], Mask]
    curved: bool
    too_fine: FloatArray


def trace(domain: Domain, grid: Grid, step: float) -> Tracing:
    """The surface within the grid. Curved parts get facets of about the size `step`."""
    if isinstance(domain, Combination):
        first, second = (trace(part, grid, step) for part in domain.parts)
        return _combine(domain, first, second, grid)
    facets = domain.flat_facets()
    if facets is None:
        return _trace_curved(domain, grid, step)
    outline = _in_cells(*facets, np.ones(len(facets[0])), grid)
    return Tracing(outline, lambda x: distance_to(domain, x) < 0, False, np.zeros((0, grid.dim)))


def _in_cells(corners: FloatArray, normals: FloatArray, signs: FloatArray, grid: Grid) -> Outline:
    fragments, parents = clipping.split_by_cells(corners, grid)
    return Outline(fragments, normals[parents], signs[parents], grid.spacing, grid.tolerance)


def _trace_curved(domain: Domain, grid: Grid, step: float) -> Tracing:
    def function(x: FloatArray) -> FloatArray:
        return distance_to(domain, x)

    lower, upper = np.clip(bounds_of(domain), *grid.bounds)
    step = max(step, min(diameter(domain) / _ENOUGH_STEPS, float(grid.steps.min()) / 2))
    step = min(step, diameter(domain) / _LEAST_STEPS)
    coarsest = min(grid.spacing, 4 * diameter(domain) / _LEAST_STEPS)
    traced = contour(function, lower, upper, step, coarsest)
    for _ in range(_REFINEMENTS):
        if len(traced.too_fine) and len(traced.corners) < _MOST_FACETS_TO_REFINE:
            step /= 2
            traced = contour(function, lower, upper, step, coarsest)
    outline = _in_cells(traced.corners, traced.normals, traced.signs, grid)

    @functools.cache
    def tree() -> SimplexTree:
        numbers = np.arange(traced.corners.size // grid.dim).reshape(-1, grid.dim)
        return SimplexTree(traced.corners.reshape(-1, grid.dim), numbers)

    def contains(x: FloatArray) -> Mask:
        """The facets decide between themselves and the true surface, so that what is cut by them still closes."""
        inside = function(x) < 0
        if grid.dim == 1:
            return inside
        close = np.unique(outline.near(x[:, None] + 0.25 * step * np.array([[-1], [1]]))[0])
        if len(close):
            facets, feet = tree().closest(x[close])
            offsets = x[close] - feet
            heights = dot(offsets, traced.normals[facets])
            clear = heights**2 > 0.8 * dot(offsets, offsets)  # Beside a sharp edge one facet cannot tell the side.
            inside[close[clear]] = heights[clear] < 0
        return inside

    return Tracing(outline, contains, True, traced.too_fine)


def _combine(domain: Combination, first: Tracing, second: Tracing, grid: Grid) -> Tracing:
    """Cut each surface by the other, and keep the fragments that have the body on just one side."""

    def contains(x: FloatArray) -> Mask:
        return domain.holds(first.contains(x), second.contains(x))

    pairs = second.outline.near(first.outline.corners)
    kept = []
    for own, other, meeting in ((first, second, pairs), (second, first, pairs[::-1])):
        fragments = own.outline.cut(other.outline, meeting)[0]
        shift = fragments.nudge * fragments.normals
        other_behind, other_ahead = (other.contains(fragments.centroids + side * shift) for side in (-1, 1))
        yes = np.ones(len(fragments), dtype=bool)
        if own is first:
            behind = domain.holds(yes, other_behind)
            ahead = domain.holds(~yes, other_ahead)
            wall = behind != ahead
        else:
            behind = domain.holds(other_behind, yes)
            ahead = domain.holds(other_ahead, ~yes)
            wall = (behind != ahead) & (other_behind == other_ahead)  # Where the surfaces coincide, the first counts.
        outward = np.where(behind[:, None], fragments.normals, -fragments.normals)
        kept.append(replace(fragments, normals=outward).take(wall))
    too_fine = np.concatenate([first.too_fine, second.too_fine])
    too_fine = too_fine[abs(distance_to(domain, too_fine)) < 1e-3 * grid.spacing]
    return Tracing(kept[0].joined(kept[1]), contains, first.curved or second.curved, too_fine)
