"""Robin conditions: links through a film, and the heat that passes a film beside a Dirichlet wall.

A wall element of area S passes S·U·(ambient - u) to its cell, with 1/U = 1/film + depth/a. The depth of the cell's
point below the wall is signed, which makes this exact for a linear u.
"""

from collections.abc import Callable

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, IndexArray, dot, lengths, sum_by, unit_vectors
from nlframe.coefficients.base import Realise
from nlframe.discretization.cells import Cells
from nlframe.discretization.flux_data import WallMeans
from nlframe.discretization.links import Links
from nlframe.discretization.patch import Patch
from nlframe.discretization.walls import SLIVER, nearest_of
from nlframe.domains.base import distance_to
from nlframe.functions import PointFunction, check_not_negative, product_of, remembering
from nlframe.problem.model import Model

_INSET = 1e-3  # Spacings. A link ends so near to its cell's place, and so has that cell's material.
_OFF_THE_WALL = 1e-3  # Spacings. A foot that is farther from the surface has missed the wall's edge.
_LEAST_DEPTH = 1e-9  # Spacings. Keeps the conductance finite under a film of no resistance.
_SERIES_TERMS, _MOST_BIOT = 5, 100.0  # Of the series for 1 / (1 - Biot number), which has no pole.
_SHORT_BOND = 1e-4  # Spacings: the bond at which a two-point coefficient is looked at.


def film_links(model: Model, cells: Cells, places: FloatArray, homes: IndexArray) -> Links:
    """A link for each element that has a film, from its cell in `homes`, which has its material at `places`.

    Its conductance is the element's area, and its data are read at the foot of the cell's point.
    """
    elements = cells.elements
    spacing = elements.spacing
    is_real = elements.areas > SLIVER * spacing ** (places.shape[1] - 1)
    chosen = np.flatnonzero(model.conditions.has_film[elements.conditions] & (homes >= 0) & is_real)
    owners = homes[chosen]
    normals = unit_vectors(elements.vectors[chosen])
    depths = dot(elements.centroids[chosen] - cells.points[owners], normals)
    feet = cells.points[owners] + depths[:, None] * normals
    if len(chosen):
        feet = cells.walls.onto_surface(feet)
        missed = abs(distance_to(model.domain, feet)) > _OFF_THE_WALL * spacing
        feet[missed] = cells.walls.onto_surface(elements.points[chosen[missed]])
    ends = places[owners] - _INSET * spacing * normals
    factors = np.tile([1.0, 0.0], (len(chosen), 1))
    sites = np.stack([feet, feet], axis=1)
    return Links(owners, ends, elements.areas[chosen], elements.conditions[chosen], sites, factors, depths, chosen)


def films_at(model: Model, x: FloatArray, conditions: IndexArray) -> Callable[[FloatArray], FloatArray]:
    """The film coefficients of the numbered `conditions` at the places `x`, as a function of xi."""
    parts = [(conditions == k, film.name, film.at(x[conditions == k])) for k, film in model.conditions.films.items()]

    def films(xi: FloatArray) -> FloatArray:
        values = np.empty(len(x))
        for here, name, film in parts:
            values[here] = check_not_negative(name, film(xi), x[here])
        return values

    return films


def _where_rough(cells: Cells, number: int, function: PointFunction) -> Callable[..., tuple[FloatArray, float]]:
    """As a function of (xi, t): the means over the elements, and the share, from 0 to 1, that is to be taken of them.

    Smooth data are read at the feet, which keeps the second order. The change is gradual, as for a flux.
    """
    integrate = WallMeans(cells, number, function)

    def means_and_share(xi: FloatArray, t: float) -> tuple[FloatArray, float]:
        means = integrate(xi, t)
        return means, float(np.clip(integrate.roughness(means, xi, t) - 1, 0, 1))

    return remembering(means_and_share, [function])


def film_coefficients(model: Model, cells: Cells, feet: FloatArray, elements: IndexArray) -> Realise:
    """Those of the links to these elements, as a function of xi."""
    numbers = cells.elements.conditions[elements]
    at_feet = films_at(model, feet, numbers)
    varying = [
        (numbers == k, _where_rough(cells, k, film))
        for k, film in model.conditions.films.items()
        if not film.is_uniform and k in numbers
    ]

    def coefficients(xi: FloatArray) -> FloatArray:
        values = at_feet(xi)
        for here, find in varying:
            means, share = find(xi, 0.0)
            values[here] += share * (np.maximum(means[elements[here]], 0) - values[here])
        return values

    return coefficients


class RoughAmbients:
    """Replaces ambient values that vary within a wall's elements by their means, weighted by the film coefficient."""

    def __init__(self, model: Model, patch: Patch) -> None:
        self._films = patch.closure.films
        self._parts = []
        cells = patch.surface.cells
        for number, film in model.conditions.films.items():
            ambient = model.conditions.data[number]
            if self._films is None or ambient.is_uniform:
                continue
            here = cells.elements.conditions[self._films.elements] == number
            if here.any():
                finders = [_where_rough(cells, number, function) for function in (film, product_of(film, ambient))]
                self._parts.append((self._films.sites[here], self._films.elements[here], *finders))

    def replace(self, values: FloatArray, xi: FloatArray, t: float) -> None:
        """Change the `values` at the closure's sites."""
        for sites, elements, of_film, of_product in self._parts:
            films = of_film(xi, t)[0][elements]
            products, share = of_product(xi, t)
            means = np.divide(products[elements], films, out=values[sites], where=films > 0)
            values[sites] += share * (means - values[sites])


def transmittances(films: FloatArray, diffusivities: FloatArray, depths: FloatArray, spacing: float) -> FloatArray:
    """U. For a point outside it would have a pole, so there a few terms of its series stand for it."""
    with np.errstate(over="ignore"):
        biot = np.minimum(films * np.maximum(-depths, 0) / np.maximum(diffusivities, TINIEST), _MOST_BIOT)
    films = films * np.polyval(np.ones(_SERIES_TERMS), biot)
    return films * diffusivities / (diffusivities + films * np.maximum(depths, _LEAST_DEPTH * spacing) + TINIEST)


class Bypass:
    """Where a film meets a Dirichlet wall, some of it lies in cells that have no unknown. Its heat goes straight to
    that wall. Every rank has all of this.
    """

    def __init__(self, model: Model, patch: Patch, elements: IndexArray) -> None:
        surface = patch.surface
        cells = surface.cells
        material = model.material
        x = cells.walls.onto_surface(cells.elements.centroids[elements])
        nearest = nearest_of(surface.places, x, patch.spacing)
        outlets = cells.walls.onto_surface(surface.places[nearest])
        self._count = len(model.conditions.names)
        self._spacing = patch.spacing
        self._areas = cells.elements.areas[elements]
        self._conditions = np.array([cells.elements.conditions[elements], surface.conditions[nearest]])
        self._depths = lengths(outlets - x)
        self._films = films_at(model, x, self._conditions[0])
        inside = x - _INSET * patch.spacing * cells.elements.normals[elements]
        if material.local:
            self._diffusivities = material.at_points(inside)
        else:
            self._diffusivities = material.at_pairs(inside, inside + _SHORT_BOND * patch.spacing)
        self._data = [
            (side, numbers == k, model.conditions.data[k].at(places[numbers == k]))
            for side, (numbers, places) in enumerate(zip(self._conditions, (x, outlets)))
            for k in np.unique(numbers)
        ]

    @classmethod
    def of(cls, model: Model, patch: Patch) -> "Bypass | None":
        """The patch's bypass, if it has one."""
        elements = patch.surface.unlinked_films
        return cls(model, patch, elements) if len(elements) and len(patch.surface.places) else None

    def __call__(self, xi: FloatArray, t: float) -> FloatArray:
        """The flow into the body through each condition. They add up to zero."""
        values = np.empty(self._conditions.shape)
        for side, here, data in self._data:
            values[side, here] = data(xi, t)
        passing = transmittances(self._films(xi), self._diffusivities(xi), self._depths, self._spacing)
        heat = self._areas * passing * (values[0] - values[1])
        entering, leaving = (sum_by(numbers, heat, self._count) for numbers in self._conditions)
        return entering - leaving
