"""A problem's coefficients, region by region, evaluated and checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from nlframe import checks
from nlframe.arrays import POINT_WIDTH, FloatArray, IndexArray, Mask, chunks, harmonic_mean, read_only
from nlframe.coefficients.base import Coefficient, Realise, Traits, as_coefficient, checked_preparation
from nlframe.domains.base import Domain, bounds_of
from nlframe.errors import InputError, warn
from nlframe.functions import Data, per_point
from nlframe.problem.names import REST, ByName, by_name, region_numbers, regions_without_points
from nlframe.reductions import ReductionCheck, may_jump
from nlframe.samplers.variables import Distribution, as_tuple

Coefficients = Coefficient | Data | ByName[Coefficient | Data]

_LEAST, _LARGEST = 1e-150, 1e150  # Of a coefficient: the product of two must still fit a float.
_OVERHANG = 0.1  # Of a field's own domain: how far the body may reach beyond that without a warning.
_HINTS = {
    "coefficient": "",
    "capacity": " For a steady state, leave out the initial value.",
    "reaction": " It takes r·u away; growth is not supported.",
}
_NO_CONDUCTION = -700.0  # Stands for the logarithm of 0.


class Ownership:
    """Which entries of xi belong to each coefficient that has variables. They follow the `first` of the problem."""

    def __init__(self, first: int) -> None:
        self._first = first
        self._entries: dict[int, slice] = {}  # One object in several places has its variables once.
        self.variables: tuple[Distribution, ...] = ()

    def entries_of(self, coefficient: Coefficient) -> slice:
        """Its own entries or, if it has none, all."""
        if id(coefficient) not in self._entries:
            own = as_tuple(coefficient.variables)
            start = self._first + len(self.variables)
            self._entries[id(coefficient)] = slice(start, start + len(own)) if own else slice(None)
            self.variables += own
        return self._entries[id(coefficient)]


@dataclass(frozen=True)
class Part:
    """The `coefficient` of the `region`, what messages call it, and the `entries` of xi that it is handed."""

    region: str
    label: str
    coefficient: Coefficient
    traits: Traits
    entries: slice
    may_vanish: bool

    @property
    def vanishes(self) -> bool:
        """Whether it is the number 0."""
        return self.traits.function is not None and self.traits.function.vanishes

    @property
    def is_smooth(self) -> bool:
        """Whether it is known to have no jump."""
        function = self.traits.function
        return self.traits.continuous or function is not None and function.constant

    @property
    def may_jump(self) -> bool:
        """Whether the user's text suggests a jump."""
        function = self.traits.function
        return (
            function.may_jump if function else not self.is_smooth and may_jump(getattr(self.coefficient, "local", None))
        )

    def checked(self, values: FloatArray, x: FloatArray) -> FloatArray:
        """Its values at the points `x`, if they are positive and finite, or exactly 0 where that is allowed."""
        if values.min() > _LEAST and values.max() < _LARGEST:
            return values
        is_bad = ~((values > _LEAST) & (values < _LARGEST))
        if self.may_vanish and self.traits.may_vanish:
            is_bad &= values != 0
        if is_bad.any():
            bad = np.flatnonzero(is_bad)
            worst = bad[np.argmin(values[bad])]
            raise InputError(
                f"{self.label} is {values[worst]:.6g} at {checks.place(x[worst])}, but must be positive and "
                f"finite everywhere, the collar included. {self.traits.remedy}."
            )
        return values

    def prepare(self, x: FloatArray) -> Realise:
        """Its diffusivity at `x`, as a function of its own entries of xi."""
        assert self.traits.diffusivity is not None
        if self.traits.has_own_preparation:
            return checked_preparation(self.traits.diffusivity, x)
        return self.traits.diffusivity.prepare_local(x)


class Material:
    """The `parts` of a body's coefficient or, by `what`, of its capacity or reaction. Only a capacity cannot be 0."""

    def __init__(self, domain: Domain, given: Coefficients, ownership: Ownership, what: str = "coefficient") -> None:
        self._domain = domain
        self._what = what
        named = by_name("region", given, domain.regions) if isinstance(given, Mapping) else {REST: given}
        self.parts: list[Part] = []
        for region, value in named.items():
            label = f"The {what}" if len(named) == 1 else f"The {what} of region {region!r}"
            may_vanish = what != "capacity"
            if isinstance(value, Real) and (value < 0 or value == 0 and not may_vanish):
                raise InputError(
                    f"{label} must be positive{' or 0' if may_vanish else ''}, not {value!r}.{_HINTS[what]}"
                )
            coefficient = as_coefficient(label, value)
            traits = coefficient.material_traits()
            if traits.domain is not None:
                _check_overlap(label, traits.domain, domain, must_cover=len(named) == 1 and traits.fades_outside)
            self.parts.append(Part(region, label, coefficient, traits, ownership.entries_of(coefficient), may_vanish))
        self.vanishes = all(part.vanishes for part in self.parts)
        self.local = all(part.traits.diffusivity is not None for part in self.parts)
        """Whether every bond takes the harmonic mean of a diffusivity at its ends."""
        self.random = any(part.traits.random for part in self.parts)
        self.centred = self.random and all(part.traits.centred for part in self.parts if part.traits.random)
        """Whether xi = 0 is known to be the typical material."""
        self.jumps_only_between_regions = all(part.is_smooth for part in self.parts)

    def regions_at(self, x: FloatArray) -> IndexArray:
        """The number of the part that holds each point."""
        return region_numbers(self._domain, [part.region for part in self.parts], x, f"a {self._what}")

    def floor_errors(self, nodes: FloatArray, weights: FloatArray) -> FloatArray | None:
        """The largest of a rule's relative errors (mean, std) for the parts that have a floor which they reach."""
        found = [part.traits.floor_errors(nodes[:, part.entries], weights) for part in self.parts]
        errors = [entry for entry in found if entry is not None]
        return np.max(errors, axis=0) if errors else None

    def empty_regions(self, x: FloatArray, total: Callable[[IndexArray], FloatArray]) -> list[str]:
        """The named regions that hold none of the points. `total` sums an array over all who hold some."""
        return regions_without_points(self._domain, [part.region for part in self.parts], x, f"a {self._what}", total)

    def unmet_regions(self, counts: FloatArray) -> list[str]:
        """The named regions whose entry in `counts` is 0."""
        return [part.region for part, count in zip(self.parts, counts) if count == 0 and part.region != REST]

    def jumps_at(self, x: FloatArray, step: float) -> Realise:
        """Values at `x`, as a function of xi, that jump where the material does. `step` is far below the spacing."""
        if self.local:
            return self._by_region(x, lambda part, points: (part.traits.prepare_jumps or part.prepare)(points))
        return self.at_pairs(x, x + step)

    def phases_at(self, x: FloatArray, regions: IndexArray, nodes: FloatArray) -> FloatArray:
        """For a `local` material: columns (n, 1 + K), at points in these `regions`, that jump wherever it does.

        They hold a number for each random part, and then log a at the K `nodes`, less what is known to be smooth.
        """
        phases = np.zeros((len(x), 1 + len(nodes)))
        for number, part in enumerate(self.parts):
            here = np.flatnonzero(regions == number)
            if len(here) == 0:
                continue
            realise = (part.traits.prepare_jumps or part.prepare)(x[here])
            if part.traits.random:
                phases[here, 0] = 1 + [other.coefficient for other in self.parts].index(part.coefficient)
            for column, xi in enumerate(nodes, 1):
                with np.errstate(divide="ignore", invalid="ignore"):
                    phases[here, column] = np.fmax(np.log(realise(xi[part.entries])), _NO_CONDUCTION)
        return phases

    def random_joints(self, x: FloatArray, pairs: IndexArray) -> Mask:
        """Which of the `pairs` of points lie in two regions whose contrast is random."""
        regions = self.regions_at(x)[pairs]
        identities = np.array([id(part.coefficient) for part in self.parts])[regions]
        is_random = np.array([part.traits.random for part in self.parts])[regions]
        return (identities[:, 0] != identities[:, 1]) & is_random.any(axis=1)

    def at_points(self, x: FloatArray) -> Realise:
        """For a `local` material: the diffusivity at `x`, as a function of xi."""
        return self._by_region(x, Part.prepare)

    def _by_region(self, x: FloatArray, prepare: Callable[[Part, FloatArray], Realise]) -> Realise:
        regions = self.regions_at(x)
        pieces = []
        for number, part in enumerate(self.parts):
            here = regions == number
            if here.any():
                chosen = slice(None) if here.all() else here
                points = x[chosen]
                pieces.append((part, chosen, points, prepare(part, points)))

        def diffusivity(xi: FloatArray) -> FloatArray:
            values = np.empty(len(x))
            for part, chosen, points, realise in pieces:
                values[chosen] = part.checked(realise(xi[part.entries]), points)
            return values

        return diffusivity

    def at_pairs(self, starts: FloatArray, ends: FloatArray) -> Realise:
        """A for the bonds from each of the (n, d) `starts` to its end, as a function of xi."""
        indptr = np.arange(len(starts) + 1, dtype=np.int32)
        return self.at_bonds(np.concatenate([starts, ends]), indptr, len(starts) + indptr[:-1])

    def at_bonds(self, x: FloatArray, indptr: IndexArray, ends: IndexArray) -> Realise:
        """A for the bonds from each point i to the points `ends[indptr[i]:indptr[i + 1]]`, as a function of xi.

        A bond between two regions takes the harmonic mean of what each region's coefficient gives it.
        """
        regions = self.regions_at(x)
        starts = np.repeat(np.arange(len(indptr) - 1, dtype=ends.dtype), np.diff(indptr))
        names = [f"{type(part.coefficient).__name__}.bond" for part in self.parts]
        reductions = [ReductionCheck(name, part.coefficient.bond, 2) for name, part in zip(names, self.parts)]

        def evaluate(number: int, i: IndexArray, j: IndexArray, xi: FloatArray) -> FloatArray:
            part = self.parts[number]
            own_xi = xi[part.entries]
            here = read_only(x.take(i, axis=0))
            there = read_only(x.take(j, axis=0))
            if part.traits.diffusivity is not None:
                # Each end that lies in the region speaks for itself; two negative ends must not cancel.
                first = np.where((regions[i] == number)[:, None], here, there)
                second = np.where((regions[j] == number)[:, None], there, here)
                at_first, at_second = (part.checked(part.prepare(end)(own_xi), end) for end in (first, second))
                return harmonic_mean(at_first, at_second)
            returned = part.coefficient.bond(here, there, own_xi)
            values = per_point(names[number], returned, here)
            reductions[number](returned, lambda a, b: part.coefficient.bond(a, b, own_xi), here, there)
            return part.checked(values, here)

        def coefficients(xi: FloatArray) -> FloatArray:
            values = np.empty(len(ends))
            for piece in chunks(len(ends), POINT_WIDTH):
                i = starts[piece]
                j = ends[piece]
                if len(self.parts) == 1:
                    values[piece] = evaluate(0, i, j, xi)
                    continue
                resistance = np.zeros(len(i))
                for number in range(len(self.parts)):
                    fraction = np.mean([regions[i] == number, regions[j] == number], axis=0)
                    touched = fraction > 0
                    if touched.any():
                        of_part = evaluate(number, i[touched], j[touched], xi)
                        with np.errstate(divide="ignore"):
                            resistance[touched] += fraction[touched] / of_part
                values[piece] = 1 / resistance
            return values

        return coefficients


def _check_overlap(label: str, own: Domain, body: Domain, must_cover: bool) -> None:
    """A field was built for the domain `own`, and must meet the `body` or, if `must_cover`, hold all of it."""
    lower, upper = bounds_of(body)
    own_lower, own_upper = bounds_of(own)
    if own.dim != body.dim or (own_lower >= upper).any() or (own_upper <= lower).any():
        raise InputError(f"{label} is a field on another domain, which does not meet this one. Build it on this.")
    slack = _OVERHANG * (own_upper - own_lower)
    if must_cover and ((lower < own_lower - slack) | (upper > own_upper + slack)).any():
        warn(f"{label} is a field on a smaller domain, and loses its variance outside that. Build it on this one.")
