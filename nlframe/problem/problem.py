"""`Problem`."""

import copy
import inspect
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Literal

from nlframe import checks
from nlframe.domains.base import Domain, bounds_of
from nlframe.domains.cracks import Crack
from nlframe.domains.cuts import enters
from nlframe.errors import InputError, warn
from nlframe.functions import LINEAR_ONLY, SOLUTION_NAMES, Data, PointFunction
from nlframe.kernels.base import Kernel
from nlframe.problem.conditions import ONE_VALUE_OUTSIDE, Boundary, Conditions
from nlframe.problem.material import Coefficients, Material, Ownership
from nlframe.problem.model import Model
from nlframe.problem.sources import Source, Sources
from nlframe.samplers.variables import Distribution, as_tuple

_LIKE_TIME = re.compile(r"tau|tt|now|t\d|t_\w*|_t|\w*time\w*|seconds?", re.IGNORECASE)


class Problem:
    """-L u + r u = f in the domain or, with `initial`, c du/dt = L u - r u + f, where::

        L u(x) = 2 ∫ A(x, y) γ(|y - x|) (u(y) - u(x)) dy

    A function takes the (n, d) points `x`, then `xi` if it is random; a parameter named `t` or `time` receives the
    time. It returns (n,) or a scalar, and is evaluated once if it takes neither. A problem cannot be changed.

    Parameters
    ----------
    domain : Domain
    kernel : Kernel
        Gives γ and the horizon.
    coefficient : float, callable, Coefficient, or a dict of those by region name
        Gives A. A number or a function is the local diffusivity, of which a bond takes the harmonic mean.
        Exactly 0 means no conduction.
    source : float, callable, dict of those by region name, PointSource, or a list of those
        The load f. The entries of a list are added.
    boundary : Dirichlet, Flux, Robin, FreeSurface, float, callable, or a dict of those by boundary name
        A number or a function is u on the collar. The name "rest" takes what is left.
    variables : sequence of SciPy distributions and Correlated
        The random variables, continuous or discrete, which functions receive in `xi`. The entries are independent.
    initial : float or callable, optional
        u at t = 0.
    capacity, reaction : float, callable, Diffusivity, or a dict of those by region name
        c > 0 and r >= 0.
    cracks : sequence of Crack
    interfaces : {"nonlocal", "sharp"}
        With "sharp", jumps of the coefficient behave as in the classical equation, and no bond leaps a thin layer.

    Attributes
    ----------
    variables : tuple
        All of xi: the problem's own variables, then those of its coefficient, capacity and reaction.

    Examples
    --------
    >>> walls = {"xmin": nl.Dirichlet(1.0, on="surface"), "rest": nl.Flux(0.0)}
    >>> nl.Problem(nl.Box([0, 0], [1, 1]), nl.ConstantKernel(0.1), lambda x, xi: xi[0], boundary=walls,
    ...            variables=[stats.uniform(1, 2)])
    <steady Problem in 2-D, ConstantKernel(horizon=0.1), 1 random variable>
    """

    def __init__(
        self,
        domain: Domain,
        kernel: Kernel,
        coefficient: Coefficients = 1.0,
        *,
        source: Source | Sequence[Source] = 0.0,
        boundary: Boundary = 0.0,
        variables: Distribution | Iterable[Distribution] | None = (),
        initial: Data | None = None,
        capacity: Coefficients = 1.0,
        reaction: Coefficients = 0.0,
        cracks: Crack | Iterable[Crack] = (),
        interfaces: Literal["nonlocal", "sharp"] = "nonlocal",
    ) -> None:
        checks.instance("The domain", domain, Domain, "Box([0, 0], [1, 1])")
        checks.instance("The kernel", kernel, Kernel, "ConstantKernel(horizon=0.05)")
        self.domain = domain
        self.kernel = kernel
        self.coefficient = coefficient
        self.source = source
        self.boundary = boundary
        self.initial = initial
        gamma = kernel.in_dimension(domain.dim)
        own = as_tuple(variables)
        ownership = Ownership(len(own))
        material = Material(domain, coefficient, ownership)
        if material.vanishes:
            raise InputError("The coefficient must be positive, not 0 everywhere. Use 0 only for a region of pores.")
        is_sharp = checks.one_of("interfaces", interfaces, ["nonlocal", "sharp"]) == "sharp"
        if is_sharp and not material.local:
            raise InputError('interfaces="sharp" needs a local diffusivity. Give numbers, functions or a Diffusivity.')
        capacities = _by_point("capacity", capacity, 1.0, domain, ownership)
        reactions = _by_point("reaction", reaction, 0.0, domain, ownership)
        self.variables = own + ownership.variables
        self._model = Model(
            domain=domain,
            gamma=gamma,
            material=material,
            capacity=capacities,
            reaction=reactions,
            conditions=Conditions(domain, boundary),
            sources=Sources(domain, source),
            cracks=_checked_cracks(domain, cracks),
            sharp=is_sharp,
            initial=None if initial is None else PointFunction("The initial value", initial),
            variables=self.variables,
        )
        if gamma.horizon == math.inf:
            _check_infinite_horizon(self._model)
        # A subclass may have set attributes of these names for itself.
        settings = {"capacity": capacity, "reaction": reaction, "cracks": self._model.cracks, "interfaces": interfaces}
        vars(self).update({name: value for name, value in settings.items() if not hasattr(self, name)})
        for function in self._model.functions:
            self._check_xi(function)
            if function.timed and initial is None:
                raise InputError(f"{function.name} takes t, but the problem is steady. Give it an initial value.")
            if function.keeps_own_time and initial is not None and not function.timed:
                warn(f"{function.name} has a parameter `time` that keeps its default. To receive the time, name it t.")
        self._frozen = True

    def _check_xi(self, function: PointFunction) -> None:
        """A parameter of any name receives xi, but some names say that something else was meant."""
        name = function.xi_name or ""
        limit = f" {LINEAR_ONLY}" if name in SOLUTION_NAMES else ""
        if function.random and not self.variables:
            raise InputError(
                f"{function.name} takes a second argument, xi, but the problem has no random variables.{limit} "
                "Pass variables=[scipy.stats.norm(), ...], or drop the argument; the time must be named t."
            )
        if limit or self.initial is not None and _LIKE_TIME.fullmatch(name):
            hint = limit or " The time goes to a parameter named t."
            warn(
                f"{function.name} has a parameter {name!r}, which receives the random variables.{hint} "
                "If that is meant, name it xi."
            )

    def __setattr__(self, name: str, value: object) -> None:
        is_frozen = getattr(self, "_frozen", False)
        # A subclass may go on to set attributes of its own.
        if is_frozen and (type(self) is Problem or name in inspect.signature(Problem).parameters):
            raise AttributeError(f"A Problem cannot be changed. Build a new one with the other {name}.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        kind = "steady" if self.initial is None else "transient"
        variables = checks.counted(len(self.variables), "random variable")
        return f"<{kind} {type(self).__name__} in {self.domain.dim}-D, {self.kernel!r}, {variables}>"


def _by_point(what: str, given: Coefficients, default: float, domain: Domain, ownership: Ownership) -> Material | None:
    """The capacity or the reaction, or None if it is the `default`."""
    if isinstance(given, Real) and given == default:
        return None
    material = Material(domain, given, ownership, what)
    if not material.local:
        raise InputError(f"The {what} belongs to a point, not to a bond. Give a number, a function or a Diffusivity.")
    return None if material.vanishes else material


def _check_infinite_horizon(model: Model) -> None:
    conditions = model.conditions
    if len(conditions.names) > 1 or conditions.is_wall.any() or not conditions.is_dirichlet.all():
        raise InputError(f"{ONE_VALUE_OUTSIDE} Give one such as boundary=0.0, or use a finite horizon.")
    if model.has_inner_walls or not model.material.local:
        raise InputError(
            "With an infinite horizon there can be no cracks, sharp interfaces or two-point coefficients. Give a "
            "local diffusivity alone, or use a finite horizon."
        )


def _checked_cracks(domain: Domain, given: Crack | Iterable[Crack]) -> tuple[Crack, ...]:
    cracks = tuple(given) if isinstance(given, Iterable) else (given,)
    for crack in cracks:
        checks.instance("Each of the cracks", crack, Crack, "Crack([[0, 0], [1, 0]])")
        if crack.corners.shape[2] != domain.dim:
            raise InputError(f"{crack!r} is not {domain.dim}-D, as the domain is. Give one coordinate an axis.")
        if not enters(crack, domain):
            extent = " to ".join(map(checks.place, bounds_of(domain)))
            raise InputError(
                f"{crack!r} lies on or outside the body, which spans {extent}. Move it, and check its units."
            )
    return cracks


def model_of(problem: Problem) -> Model:
    """The problem as the rest of nlframe sees it."""
    return problem._model


def with_horizon(problem: Problem, horizon: float) -> Problem:
    """A copy whose model has the kernel stretched to another horizon."""
    gamma = copy.copy(problem._model.gamma)
    gamma.horizon = horizon
    other = copy.copy(problem)
    vars(other)["_model"] = replace(problem._model, gamma=gamma)
    return other
