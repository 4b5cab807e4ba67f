"""The methods that have been corrected since earlier versions of the checkpoint, and which studies each concerns."""

import copy
import json
from dataclasses import replace

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, IndexArray, read_only
from nlframe.coefficients.base import Diffusivity
from nlframe.coefficients.covariances import Stationary
from nlframe.discretization.patch import Patch
from nlframe.domains.base import Combination, Domain
from nlframe.domains.meshed import MeshDomain
from nlframe.errors import InputError
from nlframe.solvers.linear import HARMLESS_CONTRAST
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study import pieces
from nlframe.study.assembly import Assembly
from nlframe.study.job import Job
from nlframe.study.output_reader import OutputReader
from nlframe.study.pieces import Part

_SAME_SOLUTION = 1e-3  # Of u's range, and at least these multiples of rtol and of time_tol.
_RTOLS, _TIME_TOLS = 1e3, 10
_ROUND_OFF = 1e-10  # Of u.


def refusal(folder: object, correction: str) -> InputError:
    """The error for a checkpoint whose numbers a correction has changed."""
    return InputError(
        f"The checkpoint in {folder} was computed by an earlier nlframe, whose method has since been corrected: "
        f"{correction}. Its nodes cannot be mixed with new ones. It was left untouched. Give another folder to "
        "compute the study again."
    )


def as_it_was_run(job: Job, parts: list[Part]) -> Job:
    """Up to version 2, a sampler that overrode `rule` had no error estimate. Its checkpoint goes on without one."""
    if not parts or job.keeps_solutions:
        return job
    plain = job.campaign.plain()
    stored = json.loads(parts[0].study)["exact"]["sampler"]
    if stored != plain.signature()[0]:
        return job
    has_no_samples = parts[0].reading_length == len(job.model.conditions.names) + 2
    return replace(job, campaign=plain) if has_no_samples or stored != job.campaign.signature()[0] else job


def since(version: int, assembly: Assembly) -> str | None:
    """The surest of the corrections since this version that may have changed the study, if any."""
    job = assembly.job
    found = None
    if version == 1:
        found = of_nodes(job) or of_system(job, assembly.solver.patch) or of_inputs(job, assembly.reader)
    if version <= 2:
        found = found or of_subclasses(job)
    return found


def _is_users(thing: object) -> bool:
    return not type(thing).__module__.startswith("nlframe.")


def _is_users_shape(domain: Domain) -> bool:
    """Whether the body is, or has a part that is, the user's subclass of one with flat faces."""
    if isinstance(domain, Combination):
        return any(map(_is_users_shape, domain.parts))
    return _is_users(domain) and domain.flat_facets() is not None


def of_subclasses(job: Job) -> str | None:
    """The correction for a user's subclasses that change nothing of their parents, if there may be one."""
    concerned = _is_users_shape(job.model.domain)
    for part in job.model.material.parts:
        traits = part.traits
        concerned |= traits.diffusivity is not None and type(part.coefficient).bond is not Diffusivity.bond
        concerned |= traits.domain is not None and _is_users_shape(traits.domain)
        concerned |= isinstance(traits.covariance, Stationary) and _is_users(traits.covariance)
    if concerned:
        return "a subclass now has its parent's exact modes and walls, unless it changes the methods that they rest on"
    return None


def of_nodes(job: Job) -> str | None:
    """The correction that has moved this study's nodes, if any."""
    grid = job.campaign.opening.grid
    if grid is not None and any(family.follows_the_density and family.mapped for family in grid.families):
        return "a variable whose own Gauss rules converge to a wrong limit, as a lognormal's do, now has mapped ones"
    return None


def of_system(job: Job, patch: Patch) -> str | None:
    """The correction that may have changed this study's matrix or load, if any."""
    conditions, material = job.model.conditions, job.model.material
    if patch.correction is not None:
        return patch.correction
    for part in material.parts:
        if part.traits.correction is not None:
            return part.traits.correction
    if any(is_flux and not data.constant for data, is_flux in zip(conditions.data, conditions.is_flux)):
        return "flux data that the spacing does not resolve are now integrated over the wall, and not sampled"
    if conditions.is_wall.any() and not material.local:
        return "a two-point coefficient now gives a bond to a mirror image the same value as its twin, which conserves"
    return None


def of_inputs(job: Job, reader: OutputReader) -> str | None:
    """The correction of how the user's functions or mesh are read, if any. The mesh's is the least sure sign."""
    if reader.by_name or any(function.by_name for function in job.model.functions):
        return "a function's parameters now receive what they are named for, and a partial keeps its own values"
    if isinstance(job.model.domain, MeshDomain):
        return "a mesh file is now read whole, with every part, piece and solid in its place and every set on its cells"
    return None


def _is_typical(solver: NodeSolver, xi: FloatArray, nodes: FloatArray) -> bool:
    """Whether the load at xi switches if it does so at the node that is farthest from xi."""
    distances = (((nodes - xi) / np.maximum(np.ptp(nodes, axis=0), TINIEST)) ** 2).sum(axis=1)
    stops = []
    for node in (xi, nodes[np.argmax(distances)]):
        solver.fill(read_only(node))
        stops.append(len(solver.load_stops(read_only(node))))
    return stops[0] > 0 or stops[1] == 0


def of_piece(job: Job, solver: NodeSolver, piece: list[Part], keys: IndexArray) -> str | None:
    """The correction of the solver that shows when a piece's first node is solved again, if any. Collective.

    If that node lacks the pulses of the others, as at ξ = 0, then all are solved again and their average is compared.
    """
    plan = job.campaign.opening
    numbers = piece[0].numbers
    if piece[0].version > 1 and job.schedule is not None:
        return None
    if job.keeps_solutions:
        stored = pieces.read_piece(piece, keys, ("solutions",), ("nodes",))
        nodes = stored["nodes"]
        first = stored["solutions"][0]
        weights = np.ones(len(nodes))
        total = stored["solutions"].sum(axis=0)
    elif numbers.max() < len(plan.nodes):
        stored = pieces.read_piece(piece, keys, ("shift", "sums"), ())
        nodes = plan.nodes[numbers]
        first = stored["shift"]
        weights = plan.weight_sets[numbers, 0]
        total = stored["sums"][0, 0] + weights.sum() * first
    else:
        return None
    if job.schedule is None:
        solver.fill(read_only(nodes[0]))
        had_offsets = piece[0].version == 1 and solver.loads.has_dirichlet_load
        if not had_offsets and solver.operator.contrast <= HARMLESS_CONTRAST:
            return None
    if job.schedule is None or _is_typical(solver, nodes[0], nodes):
        return _of_sum(job, solver, nodes[:1], np.ones(1), first)
    return _of_sum(job, solver, nodes, weights / abs(weights).sum(), total / abs(weights).sum())


def _of_sum(job: Job, solver: NodeSolver, nodes: FloatArray, weights: FloatArray, stored: FloatArray) -> str | None:
    """Compare the `stored` weighted sum of these nodes' solutions with a fresh one."""
    schedule = job.schedule
    comm = solver.patch.comm
    rows = solver.patch.rows
    xi = nodes[0]
    counts = copy.copy(solver.matrix.statistics)
    fresh, size = np.zeros((2, job.times, rows))
    for node, weight in zip(nodes, weights.tolist()):
        u = solver.solve(read_only(node))[0][:, :rows]
        fresh = fresh + weight * u
        size = np.where(abs(u) > abs(size), u, size)
    solver.matrix.statistics = counts
    tolerance = max(_SAME_SOLUTION, _RTOLS * job.rtol)
    if schedule is not None:
        tolerance = max(tolerance, _TIME_TOLS * schedule.tolerance)
        size = np.vstack([size, solver.initial(xi)])
    change = comm.max(abs(fresh - stored[:, :rows]).max(initial=0))
    low, high = comm.extremes(size)
    if change <= tolerance * (high - low) + _ROUND_OFF * max(high, -low):
        return None
    if schedule is None:
        return "rtol now bounds the error of the differences within u, whatever its offset and the material's contrast"
    return "time steps now stop at a load's pulses, and none that fails its error test is accepted"
