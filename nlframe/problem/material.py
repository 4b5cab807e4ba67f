"""A problem's coefficients, region by region, evaluated and checked."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nlframe import checks
from nlframe.arrays import Array, chunks, read_only
from nlframe.coefficients.base import Coefficient, Diffusivity, FunctionDiffusivity
from nlframe.coefficients.karhunen_loeve import KarhunenLoeve
from nlframe.domains.base import Domain, bounds_of
from nlframe.errors import InputError, warn
from nlframe.functions import per_point
from nlframe.problem.conditions import REST, by_name
from nlframe.reductions import ReductionCheck
from nlframe.samplers.variables import as_tuple


class Material:
    """The coefficients, and which part of xi each is handed.

    Their own `variables` follow the `first` of the problem.
    """

    def __init__(self, domain: Domain, coefficient: Any, first: int) -> None:
        self._domain = domain
        named = (
            by_name("region", coefficient, domain.regions) if isinstance(coefficient, Mapping) else {REST: coefficient}
        )
        self._names = list(named)
        self._labels = ["The coefficient" + ("" if len(named) == 1 else f" of region {name!r}") for name in named]
        self.parts = [
            _as_coefficient(label, given, domain, len(named) == 1) for label, given in zip(self._labels, named.values())
        ]
        self.variables: tuple[Any, ...] = ()
        shares: dict[int, slice] = {}
        for part in self.parts:
            if id(part) not in shares:
                own, start = as_tuple(part.variables), first + len(self.variables)
                shares[id(part)] = slice(start, start + len(own)) if own else slice(None)
                self.variables += own
        self._shares = [shares[id(part)] for part in self.parts]
        self.local = all(isinstance(part, Diffusivity) and type(part).bond is Diffusivity.bond for part in self.parts)
        self._varies = np.array(
            [not isinstance(part, FunctionDiffusivity) or part.function.random for part in self.parts]
        )
        varying = [part for part, varies in zip(self.parts, self._varies) if varies]
        self.random = bool(varying)
        self.centred = self.random and all(type(part) is KarhunenLoeve for part in varying)
        """Whether xi = 0 is known to be the typical material."""

    def _regions(self, x: Array) -> Array:
        numbers = np.full(len(x), -1)
        for number, name in enumerate(self._names if len(x) else []):
            numbers[(numbers < 0) & (name == REST or self._domain.in_region(name, x))] = number
        if (numbers < 0).any():
            raise InputError(
                f"The point {checks.place(x[np.argmin(numbers)])} is in no region that has a coefficient. Name its "
                f"region (the domain has: {checks.listing(self._domain.regions[:40])}), or add {REST!r}."
            )
        return numbers

    def _check(self, number: int, values: Array, x: Array) -> Array:
        if not (values.min() > 1e-150 and values.max() < 1e150):
            worst = int(np.argmax(values) if values.min() > 1e-150 else np.argmin(values))
            part, remedy = self.parts[number], "Change it, or the range of its variables, so that it stays so"
            if isinstance(part, KarhunenLoeve):
                remedy = (
                    "With log=True, mean and covariance are those of log a; see KarhunenLoeve.lognormal"
                    if part.log
                    else "A Gaussian field can fall below zero: give it log=True, or floor=, or a larger mean"
                )
            raise InputError(
                f"{self._labels[number]} is {values[worst]:.6g} at {checks.place(x[worst])}, but must be positive and "
                f"finite everywhere, the collar included. {remedy}."
            )
        return values

    def floor_errors(self, nodes: Array, weights: Array) -> Array | None:
        """The largest of a rule's relative errors (mean, std) for the parts that have a floor which they reach."""
        found = [part._floor_errors(nodes[:, share], weights) for part, share in zip(self.parts, self._shares)]
        errors = [entry for entry in found if entry is not None]
        return np.max(errors, axis=0) if errors else None

    def empty_regions(self, x: Array, total: Callable[[Array], Array]) -> list[str]:
        """The named regions that hold none of the points. `total` sums an array over all who hold some."""
        if len(self._names) == 1:
            return []
        counts = total(np.bincount(self._regions(x), minlength=len(self._names)))
        return [name for name, count in zip(self._names, counts) if count == 0 and name != REST]

    def outline_at(self, x: Array, step: float) -> Callable[[Array], Array]:
        """Values at `x`, as a function of xi, that jump where the material does. `step` is far below the spacing."""
        if self.local:
            return self._by_region(x, lambda part, points: part._outline_at(points))
        count = np.arange(len(x) + 1, dtype=np.int32)
        return self.at_bonds(np.concatenate([x, x + step]), count, len(x) + count[:-1])

    def random_joints(self, x: Array, pairs: Array) -> Array:
        """Which of the `pairs` of points lie in two regions whose contrast is random."""
        regions = self._regions(x)[pairs]
        identities = np.array([id(part) for part in self.parts])[regions]
        return (identities[:, 0] != identities[:, 1]) & self._varies[regions].any(axis=1)

    def at_points(self, x: Array) -> Callable[[Array], Array]:
        """For a `local` material: the diffusivity at `x`, as a function of xi."""
        return self._by_region(x, lambda part, points: part._at(points))

    def _by_region(
        self, x: Array, bind: Callable[[Diffusivity, Array], Callable[[Array], Array]]
    ) -> Callable[[Array], Array]:
        regions, pieces = self._regions(x), []
        for number, part in enumerate(self.parts):
            assert isinstance(part, Diffusivity)
            if (here := regions == number).any():
                points = x if here.all() else x[here]
                pieces.append((number, slice(None) if here.all() else here, points, bind(part, points)))

        def diffusivity(xi: Array) -> Array:
            values = np.empty(len(x))
            for number, here, points, field in pieces:
                values[here] = self._check(number, field(xi[self._shares[number]]), points)
            return values

        return diffusivity

    def at_bonds(self, x: Array, offsets: Array, ends: Array) -> Callable[[Array], Array]:
        """A for the bonds from each point i to the points `ends[offsets[i]:offsets[i + 1]]`, as a function of xi.

        A bond between two regions takes the harmonic mean of what each region's coefficient gives it.
        """
        regions = self._regions(x)
        starts = np.repeat(np.arange(len(offsets) - 1, dtype=ends.dtype), np.diff(offsets))

        reductions = [ReductionCheck(f"{type(part).__name__}.bond", part.bond, 2) for part in self.parts]

        def evaluate(number: int, i: Array, j: Array, xi: Array) -> Array:
            part, here, there = self.parts[number], read_only(x.take(i, axis=0)), read_only(x.take(j, axis=0))
            share = xi[self._shares[number]]
            if isinstance(part, Diffusivity) and type(part).bond is Diffusivity.bond:
                # Each end that lies in the region speaks for itself; two negative ends must not cancel.
                inside = [
                    np.where((regions[k] == number)[:, None], a, b) for k, a, b in ((i, here, there), (j, there, here))
                ]
                first, second = (self._check(number, part._at(end)(share), end) for end in inside)
                return 2 / (1 / first + 1 / second)
            name, returned = f"{type(part).__name__}.bond", part.bond(here, there, share)
            values = per_point(name, returned, here)
            reductions[number](returned, lambda a, b: part.bond(a, b, share), here, there)
            return self._check(number, values, here)

        def coefficients(xi: Array) -> Array:
            values = np.empty(len(ends))
            for piece in chunks(len(ends), 8):
                i, j = starts[piece], ends[piece]
                if len(self.parts) == 1:
                    values[piece] = evaluate(0, i, j, xi)
                    continue
                resistance = np.zeros(len(i))
                for number in range(len(self.parts)):
                    share = (regions[i] == number) / 2 + (regions[j] == number) / 2
                    if (touched := share > 0).any():
                        resistance[touched] += share[touched] / evaluate(number, i[touched], j[touched], xi)
                values[piece] = 1 / resistance
            return values

        return coefficients


def _as_coefficient(label: str, given: Any, domain: Domain, everywhere: bool) -> Coefficient:
    if isinstance(given, type):
        raise InputError(f"{label} is the class {given.__name__} itself. Pass an instance: {given.__name__}(...).")
    if isinstance(given, KarhunenLoeve):
        (lower, upper), (own_lower, own_upper) = bounds_of(domain), bounds_of(given.domain)
        if given.domain.dim != domain.dim or (own_lower >= upper).any() or (own_upper <= lower).any():
            raise InputError(f"{label} is a field on another domain, which does not meet this one. Build it on this.")
        slack = 0.1 * (own_upper - own_lower)
        if everywhere and ((lower < own_lower - slack) | (upper > own_upper + slack)).any():
            warn(f"{label} is a field on a smaller domain, and loses its variance outside that. Build it on this one.")
    return given if isinstance(given, Coefficient) else FunctionDiffusivity(label, given)
