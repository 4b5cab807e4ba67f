"""Walls that do not fit the lattice, against a local solution in closed form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import nlframe as nl

Array = np.ndarray
ANNULUS = nl.Ball([0, 0], 1, name="outer") - nl.Ball([0, 0], 0.4, name="inner")
SHELL = nl.Ball([0, 0, 0], 1, name="outer") - nl.Ball([0, 0, 0], 0.4, name="inner")
_GAUSS = np.polynomial.legendre.leggauss(40)


class Smooth:
    """A local solution with a variable coefficient, in any dimension, with its load and flux in closed form."""

    @staticmethod
    def u(x: Array) -> Array:
        return np.sin(1.3 * x[:, 0] + 0.4) * np.exp(0.5 * x[:, 1:].sum(axis=1))

    @staticmethod
    def a(x: Array) -> Array:
        return 2 + np.sin(x.sum(axis=1))

    @classmethod
    def gradient(cls, x: Array) -> Array:
        first = 1.3 * np.cos(1.3 * x[:, 0] + 0.4) * np.exp(0.5 * x[:, 1:].sum(axis=1))
        return np.column_stack([first, *[0.5 * cls.u(x)] * (x.shape[1] - 1)])

    @classmethod
    def f(cls, x: Array) -> Array:
        laplacian = (0.25 * (x.shape[1] - 1) - 1.69) * cls.u(x)
        return -cls.a(x) * laplacian - np.cos(x.sum(axis=1)) * cls.gradient(x).sum(axis=1)

    @classmethod
    def flux(cls, normal: Any) -> nl.Flux:
        return nl.Flux(lambda x: cls.a(x) * (cls.gradient(x) * (normal(x) if callable(normal) else normal)).sum(axis=1))

    @classmethod
    def through_edge(cls, start: Array, end: Array) -> float:
        """The flow into a body that lies to the left of the edge."""
        x, along = start + (_GAUSS[0][:, None] + 1) / 2 * (end - start), end - start
        return cls.a(x) * (cls.gradient(x) @ [along[1], -along[0]]) @ _GAUSS[1] / 2

    @classmethod
    def through_sphere(cls, radius: float, dim: int) -> float:
        """The flow into a circle or a sphere about the origin."""
        normals, weights = np.column_stack([np.cos(np.pi * _GAUSS[0]), np.sin(np.pi * _GAUSS[0])]), np.pi * _GAUSS[1]
        if dim == 3:
            rings = np.sqrt(1 - _GAUSS[0] ** 2)[:, None, None] * normals
            normals = np.column_stack([rings.reshape(-1, 2), np.repeat(_GAUSS[0], len(weights))])
            weights = np.outer(_GAUSS[1], weights).ravel()
        x = radius * normals
        return cls.a(x) * (cls.gradient(x) * normals).sum(axis=1) @ weights * radius ** (dim - 1)

    @classmethod
    def solve(
        cls, domain: nl.Domain, boundary: Any, n: int, scheme: Any = nl.Meshfree, ratio: float = 2.8
    ) -> nl.Result:
        problem = nl.Problem(domain, nl.ConstantKernel(ratio / n), cls.a, source=cls.f, boundary=boundary)
        return nl.solve(problem, scheme(1 / n), rtol=1e-11)

    @classmethod
    def error(cls, result: nl.Result, floating: bool = False) -> float:
        """In the L2 norm. A `floating` solution has a mean of zero."""
        exact = cls.u(result.points)
        if floating:
            exact -= np.average(exact, weights=result.volumes)
        return np.sqrt((result.mean - exact) ** 2 @ result.volumes)

    @classmethod
    def errors(
        cls, domain: nl.Domain, boundary: Any, divisions: Sequence[int], floating: bool = False, **arguments: Any
    ) -> list[float]:
        return [cls.error(cls.solve(domain, boundary, n, **arguments), floating) for n in divisions]


def radial(sign: float) -> Callable[[Array], Array]:
    return lambda x: sign * x / np.linalg.norm(x, axis=1)[:, None]


def turn(degrees: float) -> Array:
    """The rows are the turned axes."""
    angle = np.radians(degrees)
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def turned_box(degrees: float, sides: Sequence[float] = (1, 0.5), offset: Sequence[float] = (0, 0)) -> nl.Polygon:
    """A polygon whose edges 0 to 3 are the bottom, the right, the top and the left."""
    return nl.Polygon(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * sides @ turn(degrees) + offset)


@dataclass(frozen=True)
class Case:
    """A body, its conditions, and the exact flows through them."""

    domain: nl.Domain
    boundary: Mapping[str, Any]
    flows: Mapping[str, float]
    divisions: Sequence[int] = (16, 32, 64, 128)

    def errors(self, **arguments: Any) -> Array:
        """The L2 errors and the largest errors of a flow, by spacing."""
        floating, found = all(isinstance(condition, nl.Flux) for condition in self.boundary.values()), []
        for n in self.divisions:
            result = Smooth.solve(self.domain, self.boundary, n, **arguments)
            misses = [abs(result.flows[name].mean - exact) for name, exact in self.flows.items()]
            found.append([Smooth.error(result, floating), max(misses)])
        return np.transpose(found)


GIVEN = nl.Dirichlet(Smooth.u, on="surface")


def round_case(domain: nl.Domain, outer: Any, inner: Any, **arguments: Any) -> Case:
    """An annulus or a shell. None stands for the flux."""
    boundary = {"outer": outer or Smooth.flux(radial(1)), "inner": inner or Smooth.flux(radial(-1))}
    flows = {"outer": Smooth.through_sphere(1, domain.dim), "inner": -Smooth.through_sphere(0.4, domain.dim)}
    return Case(domain, boundary, flows, **arguments)


def polygon_case(domain: nl.Polygon, *conditions: Any, **arguments: Any) -> Case:
    """A condition for each edge in turn. None stands for the flux."""
    boundary, flows = {}, {}
    for name, start, end, given in zip(domain.boundaries, domain.vertices, np.roll(domain.vertices, -1, 0), conditions):
        along = (end - start) / np.linalg.norm(end - start)
        boundary[name], flows[name] = given or Smooth.flux([along[1], -along[0]]), Smooth.through_edge(start, end)
    return Case(domain, boundary, flows, **arguments)


TURNED = turned_box(17, (1, 1), (0.013, 0.02))
CASES = {
    "Annulus, flux on the hole": round_case(ANNULUS, GIVEN, None),
    "Annulus, surface data": round_case(ANNULUS, GIVEN, GIVEN),
    "Annulus, collar data": round_case(ANNULUS, Smooth.u, Smooth.u),
    "Square turned by 17°, flux on all edges": polygon_case(TURNED, None, None, None, None),
    "The same, surface data on two opposite edges": polygon_case(TURNED, None, GIVEN, None, GIVEN),
    "The same, surface data on four edges, named apart": polygon_case(TURNED, *[GIVEN] * 4),
    "Square on the lattice, the same": polygon_case(turned_box(0, (1, 1)), *[GIVEN] * 4),
    "Shell in 3-D, flux on the hole": round_case(SHELL, GIVEN, None, divisions=(24, 32, 48, 64)),
}
