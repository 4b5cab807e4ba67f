"""The error of the spacing, by Richardson's extrapolation from three lattices. Collective over all ranks.

The three need not include the user's own points. Their limit is the reference, so that a cloud, or a rule that
converges to something else, is judged as well.
"""

import math
from contextlib import ExitStack, suppress
from typing import Literal

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, Stream, noise
from nlframe.discretization.schemes import Meshfree
from nlframe.errors import InputError, NlframeError, warn
from nlframe.problem.problem import Problem, model_of, with_horizon
from nlframe.results.export import Interpolator
from nlframe.results.record import Record
from nlframe.samplers.typical import TypicalNodes
from nlframe.study import groups
from nlframe.study.assembly import Assembly
from nlframe.study.levels import USUAL_HORIZON, Level, Variant, quietly
from nlframe.study.misplaced import densities_of, misplaced_share

Limit = Literal["local", "nonlocal"]

_COARSER, _FINER, _FINEST = (4.0, 2.0, 1.0), (2.0, 1.0, 0.5), (1.0, 0.5, 0.25)  # Of the user's spacing.
_MOST_TO_REFINE = 300_000  # Unknowns on a finer lattice. It is the surer guide, but beyond this it costs too much.
_SHORT = 4.0  # Spacings: a horizon that is kept in proportion on the way to the local limit.
_SHORTEST = 1.4  # Spacings: with less, a horizon is not resolved at all.
_LOWEST_ORDER, _HIGHEST_ORDER = 1.0, 2.0  # That are extrapolated with.
_ACCIDENT = 2.4  # An observed order above this is an accident of three lattices, and the lowest is taken.
_USUAL_DEGREE = 3
_PLACES = 1000  # At which the solutions are compared.
_NOTICEABLE, _FACTOR = 0.01, 3  # A jump's error is warned of from here, and from so many times the estimate.
_VANISHING = 1e-5  # A mean so much smaller than the solutions is noise.
_RTOL = 1e-7  # Enough for any error that matters.


def checked_limit(limit: object, problem: Problem) -> Limit | None:
    """The argument `spatial_error`."""
    if limit is None or limit is False:
        return None
    if checks.one_of("spatial_error", limit, ["local", "nonlocal"]) == "nonlocal":
        return "nonlocal"
    if model_of(problem).horizon == math.inf:
        raise InputError('An infinite horizon has no classical limit. Pass spatial_error="nonlocal".')
    return "local"


def spatial_error(assembly: Assembly, limit: Limit, memory: float) -> dict[str, object] | None:
    """The estimate as a result keeps it, or None, with a warning, if other lattices cannot be solved on."""
    own = Level(assembly)
    is_large = assembly.solver.patch.unknowns * 2**assembly.job.model.domain.dim > _MOST_TO_REFINE
    failure = None
    for factors in (_COARSER, _FINER, _FINEST) if is_large else (_FINER, _COARSER, _FINEST):
        try:
            with assembly.team.world.guard(), quietly():
                variants = [_variant(assembly, limit, factor) for factor in factors]
                error, order = _Comparison(own, variants, memory).estimate()
        except NlframeError as cause:
            failure = str(cause)
            continue
        if error is None:
            warn("There is no estimate of the spatial error, since the mean solution at typical values of xi is 0.")
            return None
        _check_jumps(own, error)
        return {"error": error, "order": order, "limit": limit, "spacings": [own.spacing * each for each in factors]}
    warn(f"There is no estimate of the spatial error, since the problem fails on other lattices: {failure}")
    return None


def _check_jumps(own: Level, error: float) -> None:
    """Warn if jumps of the data may cost far more than the estimated `error`."""
    assembly = own.assembly
    model = assembly.job.model
    if model.is_rough:
        return
    xi = TypicalNodes.of(model.variables).nodes[0, -1]
    for name, density in densities_of(model, xi, float(assembly.solver.times[-1])).items():
        share = 0.0
        # A function may fail between its points, or just outside the body. That must not cost the study.
        with assembly.team.world.guard(), suppress(Exception), np.errstate(all="ignore"):
            share = misplaced_share(density, model.domain, own.points[own.interior], own.spacing)
        if share > max(_NOTICEABLE, _FACTOR * error):
            warn(
                f"The {name} jumps between the points, so that its total there is off by about {share:.0%}. The "
                f"estimate of the spatial error, {error:.2g}, may not show this. Use a smaller spacing, or one that "
                "puts the jumps halfway between points."
            )


def _variant(assembly: Assembly, limit: Limit, factor: float) -> Variant | None:
    """The lattice with so many times the user's spacing, or None if that is the user's own."""
    horizon = assembly.job.model.horizon
    own_spacing = assembly.solver.patch.spacing
    spacing = factor * own_spacing
    centered = set(assembly.drawing.raster.shift) == {0.5}
    scheme = assembly.job.discretization.with_spacing(spacing)
    if limit == "nonlocal" and horizon < math.inf:
        if horizon < _SHORTEST * spacing * (1 - 1e-9):
            raise InputError(f"A spacing of {spacing:g} does not resolve the horizon.")
        # The only rule whose error at a fixed horizon falls steadily.
        degree = max(assembly.job.discretization.exact_degree(), _USUAL_DEGREE)
        return Variant(Meshfree(spacing, degree=degree, centered=True, partial_volumes=True), spacing, True, horizon)
    if scheme is not None and (horizon <= _SHORT * own_spacing or horizon == math.inf):
        return None if factor == 1 else Variant(scheme, spacing, centered, factor * horizon)
    shorter = USUAL_HORIZON * spacing if limit == "local" else horizon
    return Variant(Meshfree(spacing, centered=centered), spacing, centered, shorter)


class _Comparison:
    """Solutions on the user's `own` points and on three `variants`, from coarse to fine, at the same few places."""

    def __init__(self, own: Level, variants: list[Variant | None], memory: float) -> None:
        assembly = own.assembly
        self._team = assembly.team
        self._times = assembly.job.times
        self._typical = TypicalNodes.of(assembly.job.model.variables)
        self._partners = (own.raster, *(variant.raster(assembly) for variant in variants if variant is not None))
        self._places: FloatArray | None = None
        found = {}
        for number, variant in enumerate(variants):
            if variant is not None:
                size = variant.scheme.size(with_horizon(assembly.job.problem, variant.horizon))
                groups.check_memory(size, self._team.group.size, 0, memory)
                self._team.world.check()
                with ExitStack() as stack:
                    rtol = max(assembly.job.rtol, _RTOL)
                    found[number] = self._values(Level.of(variant, assembly, stack, flux=False, rtol=rtol))
        self._own = self._values(own)
        self._ladder = [found.get(number, self._own) for number in range(len(variants))]

    def _values(self, level: Level) -> FloatArray:
        """(rounds, times, places). The places are points of the first level, which is the coarsest."""
        if self._places is None:
            inside = np.flatnonzero(level.interior)
            chosen = inside[np.argsort(noise(inside, Stream.SAMPLED_POINTS))[:_PLACES]]
            self._places = level.points[chosen]
            self._volumes = level.volumes[chosen]
        report = {"horizon": level.assembly.job.model.horizon, "spacing": level.spacing}
        blank = dict.fromkeys(("mean", "variance", "nodes", "weights"), np.zeros(0))
        geometry = Record(**level.arrays, **blank, report=report, outputs={})  # type: ignore[arg-type]
        across = self._team.across
        nodes, weights = self._typical.nodes, self._typical.weights
        values = np.zeros((len(nodes), self._times, len(self._places)))
        with self._team.guard():
            carry = Interpolator(geometry, self._places, degree=2)
            for number, case in list(np.ndindex(nodes.shape[:2]))[across.rank :: across.size]:
                solution = level.solve(nodes[number, case], self._partners).solution
                values[number] += weights[case] * carry(solution[: self._times])
        return across.sum(values)

    def _norm(self, values: FloatArray) -> float:
        """That of the mean over the rounds. For random draws, less what their scatter adds to it."""
        square = np.sum(values.mean(axis=0) ** 2 @ self._volumes)
        if self._typical.are_draws:
            scatter = np.sum(values.var(axis=0, ddof=1) @ self._volumes) / len(values)
            square = max(square - scatter, scatter / 4)
        return math.sqrt(square)

    def estimate(self) -> tuple[float | None, float | None]:
        """The relative error unless the mean is 0, and the observed order unless the lattices agree."""
        coarse, middle, fine = self._ladder
        first, second = self._norm(coarse - middle), self._norm(middle - fine)
        order = math.log2(first / second) if min(first, second) > 10 * _RTOL * self._norm(fine) else None
        assumed = _LOWEST_ORDER
        if order is not None and order < _ACCIDENT:
            assumed = min(max(order, _LOWEST_ORDER), _HIGHEST_ORDER)
        still_to_come = 1 / (2**assumed - 1)
        limit = fine + still_to_come * (fine - middle)
        size = self._norm(limit)
        distance = self._norm(self._own - limit)
        # The limit is no surer than the finest lattice, and two lattices may agree by accident.
        doubt = still_to_come * max(second, first / 2**_HIGHEST_ORDER)
        vanishes = size <= _VANISHING * math.sqrt(np.sum(limit**2 @ self._volumes))
        return self._team.world.broadcast((None if vanishes else float(max(distance, doubt) / size), order))
