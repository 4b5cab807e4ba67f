"""Flux data, integrated over the walls."""

import functools
import math

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, IndexArray, sum_by
from nlframe.discretization.cells import Cells
from nlframe.discretization.closure import Supply
from nlframe.domains.clipping import subdivide
from nlframe.domains.outline import simplex_areas
from nlframe.functions import PointFunction, remembering
from nlframe.problem.model import Model

# Pieces per spacing that the data are first read on, by dimension: if they are read once, and if again and again.
_FINENESS = {False: {2: 128, 3: 8}, True: {2: 16, 3: 2}}
_MOST_PIECES = {False: 500_000, True: 100_000}
_HALVINGS = {2: 20, 3: 6}  # Of a piece on which the data are rough, such as at the edge of a heater.
_ROUGH = 3e-3  # Of the data's range: a greater departure from linear makes a piece rough.
_INSET = 0.999  # The corners are read this far from the middle, since data may be ambiguous on an edge of the body.
_SMOOTH = 5e-3  # Of the largest flux. If every element's mean is this close to its middle's value, samples will do.
_LARGER = 1.01  # So that round-off does not halve a piece of just the right size.
_ROUND_OFF = 1e-9  # Of the data.


class WallMeans:
    """The mean of one condition's data over each wall element. Every rank integrates over all of them."""

    def __init__(self, cells: Cells, number: int, function: PointFunction) -> None:
        self._cells = cells
        self._function = function
        self._here = cells.elements.conditions == number
        outline = cells.walls.outline
        chosen = cells.walls.conditions == number
        corners = outline.corners[chosen]
        dim = outline.corners.shape[2]
        labels: IndexArray = np.column_stack([cells.elements.of_piece[chosen], outline.signs[chosen]]).astype(np.int64)
        repeated = function.random or function.timed
        while dim > 1:
            large = simplex_areas(corners) > _LARGER * (outline.spacing / _FINENESS[repeated][dim]) ** (dim - 1)
            if not large.any() or len(corners) + 2 ** (dim - 1) * large.sum() > _MOST_PIECES[repeated]:
                break
            halves, their_labels = _halved(corners[large], labels[large])
            corners = np.concatenate([corners[~large], halves])
            labels = np.concatenate([labels[~large], their_labels])
        self._first = corners, labels, self._places(corners), simplex_areas(corners)

    def _places(self, corners: FloatArray) -> FloatArray:
        """Each piece's middle and then its corners, on the true surface."""
        middles = corners[:, :1] + (corners - corners[:, :1]).mean(axis=1, keepdims=True)
        places = np.concatenate([middles, middles + _INSET * (corners - middles)], axis=1)
        return self._cells.walls.onto_surface(places.reshape(-1, corners.shape[2]))

    def __call__(self, xi: FloatArray, t: float) -> FloatArray:
        """By a rule that is exact for quadratics on each piece. Pieces are halved for as long as they are rough."""
        corners, labels, places, areas = self._first
        elements = self._cells.elements
        dim = corners.shape[2]
        totals = np.zeros(len(elements))
        low = math.inf
        high = -math.inf
        for halvings_left in range(_HALVINGS.get(dim, 0), -1, -1):
            values = self._function(places, xi, t).reshape(-1, dim + 1)
            low = values.min(initial=low)
            high = values.max(initial=high)
            bulges = values[:, 1:].mean(axis=1) - values[:, 0]
            rough = abs(bulges) > _ROUGH * (high - low) + _ROUND_OFF * max(high, -low)
            if halvings_left == 0 or rough.sum() > _MOST_PIECES[False]:
                rough[:] = False
            means = values[:, 0] + bulges / ((dim + 1) * _INSET**2)
            totals += sum_by(labels[:, 0], np.where(rough, 0, labels[:, 1] * areas * means), len(elements))
            if not rough.any():
                break
            corners, labels = _halved(corners[rough], labels[rough])
            places = self._places(corners)
            areas = simplex_areas(corners)
        return np.divide(totals, elements.areas, out=np.zeros(len(totals)), where=elements.areas != 0)

    def roughness(self, means: FloatArray, xi: FloatArray, t: float) -> float:
        """How far the `means` are from the values at the elements' middles. Up to 1, samples are as good as means."""
        middles = self._function(self._cells.walls.onto_surface(self._cells.elements.centroids[self._here]), xi, t)
        return float(abs(means[self._here] - middles).max() / max(_SMOOTH * abs(means).max(), TINIEST))


def _halved(corners: FloatArray, labels: IndexArray) -> tuple[FloatArray, IndexArray]:
    children = subdivide(corners)
    return children.reshape(-1, *corners.shape[1:]), np.repeat(labels, children.shape[1], axis=0)


class FluxData:
    """The flux on all walls: its mean over each element, and the values that a `Supply` takes. Not collective."""

    def __init__(self, model: Model, cells: Cells, supply: Supply) -> None:
        self._cells = cells
        self._supply = supply
        conditions = model.conditions
        present = np.unique(cells.elements.conditions)
        self._functions = {int(k): conditions.data[k] for k in present if conditions.is_flux[k]}
        self._integrals = {k: WallMeans(cells, k, data) for k, data in self._functions.items() if not data.constant}
        self._parts = [
            remembering(functools.partial(self._of_condition, number), [function])
            for number, function in self._functions.items()
        ]
        self._whole = remembering(self._of_all, self._functions.values())

    def __call__(self, xi: FloatArray, t: float) -> tuple[FloatArray, FloatArray]:
        """The elements' means and the supply's values, each worked out anew only when what it depends on changes."""
        return self._whole(xi, t)

    def _of_all(self, xi: FloatArray, t: float) -> tuple[FloatArray, FloatArray]:
        means = np.zeros(len(self._cells.elements))
        values = np.zeros(len(self._supply.elements))
        for part in self._parts:
            own_means, own_values = part(xi, t)
            means += own_means
            values += own_values
        return means, values

    def _of_condition(self, number: int, xi: FloatArray, t: float) -> tuple[FloatArray, FloatArray]:
        elements = self._cells.elements
        supply = self._supply
        function = self._functions[number]
        here = elements.conditions == number
        if function.constant:
            means = np.where(here, function(elements.points), 0)
            return means, means[supply.elements]
        means = self._integrals[number](xi, t)
        values = means[supply.elements] * supply.gains
        if supply.samples is not None:
            # The change from samples to means is gradual, so that the load stays continuous in xi and t.
            roughness = self._integrals[number].roughness(means, xi, t)
            terms = here[supply.elements]
            values[terms] += np.clip(2 - roughness, 0, 1) * (function(supply.samples[terms], xi, t) - values[terms])
        return means, values
