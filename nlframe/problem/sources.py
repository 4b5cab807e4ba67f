"""`PointSource`, and a problem's `source` in all of its forms."""

import inspect
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, read_only
from nlframe.domains.base import Domain, diameter, distance_to
from nlframe.errors import InputError
from nlframe.functions import TIME_NAMES, Data, PointFunction, bound_names, remembering
from nlframe.problem.names import ByName, by_name, region_numbers, regions_without_points

_ON_SURFACE = 1e-6  # Of the body's diameter: a source so little outside counts as on the surface.


class PointSource:
    """A well or a heater of no size. It goes in a problem's `source`, alone or in a list.

    Parameters
    ----------
    position : float or (d,) array_like
        In the body or on its surface.
    rate : float or callable
        What it delivers in unit time; a pumping well's is negative. A function may take `xi` and `t`, but no `x`.

    Examples
    --------
    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), source=nl.PointSource(0.33, rate=-4.0))
    >>> print(nl.solve(rod, nl.Meshfree(0.1)).flows["rest"])
    mean 4, std 0
    """

    def __init__(self, position: ArrayLike, rate: float | Callable[..., float]) -> None:
        self.position = checks.position("PointSource: position", position)
        self.rate = rate
        name = f"The rate of the PointSource at {checks.place(self.position)}"
        self._function = PointFunction(name, _with_x(name, rate) if callable(rate) else checks.number(name, rate))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.position.tolist()}, rate={self.rate!r})"


def _with_x(name: str, rate: Callable[..., float]) -> Callable[..., float]:
    """The rate as a function that takes points first, like all others."""
    signature = inspect.signature(rate)
    roles = {}
    for parameter in signature.parameters.values():
        is_asked = parameter.default is parameter.empty or parameter.name in ("xi", "t")
        if is_asked and parameter.name not in bound_names(rate):
            roles[parameter.name] = "t" if parameter.name in TIME_NAMES else "xi"
    if "x" in roles or len(set(roles.values())) < len(roles):
        raise InputError(f"{name} takes {signature}. Write it as a function of (xi), (t) or (xi, t), with no x.")

    def call(**given: object) -> float:
        return rate(**{parameter: given[role] for parameter, role in roles.items()})

    by_roles: dict[tuple[str, ...], Callable[..., float]] = {
        (): lambda x: call(),
        ("xi",): lambda x, xi: call(xi=xi),
        ("t",): lambda x, t: call(t=t),
        ("t", "xi"): lambda x, xi, t: call(xi=xi, t=t),
    }
    return by_roles[tuple(sorted(roles.values()))]


Source = Data | PointSource | ByName[Data]


class Sources:
    """The sum of a problem's sources: a density f, and point sources at `positions` (m, d)."""

    def __init__(self, domain: Domain, given: Source | Sequence[Source]) -> None:
        self._domain = domain
        self._densities: list[dict[str, PointFunction]] = []
        entries = _listed(given)
        wells = [entry for entry in entries if isinstance(entry, PointSource)]
        for entry in entries:
            if isinstance(entry, Mapping):
                named = by_name("region", entry, domain.regions).items()
                self._densities.append({k: PointFunction(f"The source of region {k!r}", data) for k, data in named})
            elif not isinstance(entry, PointSource):
                self._densities.append({"rest": PointFunction("The source", entry)})
        for well in wells:
            _check_position(domain, well.position)
        self.positions = np.array([well.position for well in wells]).reshape(-1, domain.dim)
        self._rates = [well._function for well in wells]
        self.functions = [*(function for named in self._densities for function in named.values()), *self._rates]

    def density_at(self, x: FloatArray) -> Callable[..., FloatArray]:
        """f at `x` as a function of (xi, t), evaluated anew only when what it depends on changes."""
        if len(self._densities) == 1 and list(self._densities[0]) == ["rest"]:
            return self._densities[0]["rest"].at(x)
        pieces = []
        for named in self._densities:
            regions = region_numbers(self._domain, list(named), x, "a source")
            pieces += [(regions == k, function.at(x[regions == k])) for k, function in enumerate(named.values())]

        def density(xi: FloatArray, t: float) -> FloatArray:
            values = np.zeros(len(x))
            for here, function in pieces:
                values[here] += function(xi, t)
            return read_only(values)

        return remembering(density, self.functions)

    def empty_regions(self, x: FloatArray, total: Callable[[IndexArray], FloatArray]) -> list[str]:
        """The named regions that have a source and none of the points. `total` sums an array over all who hold some."""
        return [
            name
            for named in self._densities
            for name in regions_without_points(self._domain, list(named), x, "a source", total)
            if not named[name].vanishes
        ]

    def rates(self, xi: FloatArray, t: float) -> FloatArray:
        """What each point source delivers."""
        return np.array([rate(x[None], xi, t)[0] for rate, x in zip(self._rates, self.positions)])


def _listed(given: Source | Sequence[Source]) -> list[Source]:
    if not isinstance(given, Sequence) or isinstance(given, str):
        return [given]  # type: ignore[list-item]
    if sum(isinstance(entry, int | float | list) for entry in given) > 1:  # Values at points, not terms of a sum.
        raise InputError(
            "The source must be a number or a function of x, not an array; a list holds sources to be added. For "
            "values at points, use PointCloud(points, data={'name': values}).field('name')."
        )
    return list(given)


def _check_position(domain: Domain, position: FloatArray) -> None:
    where = f"The PointSource at {checks.place(position)}"
    if len(position) != domain.dim:
        raise InputError(
            f"{where} is {len(position)}-D, but the domain is {domain.dim}-D. Give one coordinate an axis."
        )
    distance = float(distance_to(domain, position[None])[0])
    if distance > _ON_SURFACE * diameter(domain):
        raise InputError(f"{where} lies {distance:.3g} outside the body. Move it inside, and check its units.")
