"""Checking that all ranks were handed the same job."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlframe.arrays import Array, noise, read_only
from nlframe.domains.base import bounds_of
from nlframe.domains.point_cloud import PointCloud
from nlframe.domains.sampling import inner_sample
from nlframe.errors import InputError
from nlframe.parallel.communicator import Communicator
from nlframe.samplers.variables import at_levels
from nlframe.study.job import Job

Checksum = tuple[float, float]


def checksum(values: Any, keys: Array | None = None, comm: Communicator | None = None) -> Checksum:
    """A random projection of the values, and their norm. With `keys` it is the same however ranks divide them."""
    flat = np.asarray(values, dtype=float).ravel()
    sums = np.array([flat @ noise(np.arange(len(flat)) if keys is None else keys, 3), flat @ flat])
    projection, square = sums if comm is None else comm.sum(sums)
    return float(projection), float(np.sqrt(square))


def differ(first: Any, second: Any) -> bool:
    """Whether two checksums differ by more than round-off. A missing one differs from none."""
    if first is None or second is None:
        return False
    return bool(max(abs(first[0] - second[0]), abs(first[1] - second[1])) > 1e-9 * max(first[1], second[1]))


def typical_node(job: Job, stream: int = 0) -> Array:
    """A value of xi near the middle of the distribution, with no two entries alike."""
    levels = 0.5 + 0.15 * noise(np.arange(len(job.problem.variables)), 10 + stream)
    return read_only(at_levels(job.problem.variables, levels))


def _attempt(evaluate: Callable[[], Any]) -> Checksum | None:
    try:
        return checksum(evaluate())
    except Exception:  # The solve itself will meet this error, and can say at which node.
        return None


def _profile(job: Job) -> dict[str, Checksum | None]:
    problem, material = job.problem, job.problem._material
    xi = typical_node(job) if job.plan is None else read_only(job.plan.nodes[0])
    inside = inner_sample(problem.domain, 256)
    x = inside[:16]
    settings = [*vars(job.discretization).values(), getattr(problem.domain, "cloud", None)]
    clouds = [value for value in settings if isinstance(value, PointCloud)]
    chain = np.arange(len(x), dtype=np.int32)
    schedule = (
        []
        if job.schedule is None
        else [
            *job.schedule.times,
            job.schedule.step or 0,
            job.schedule.tolerance,
            job.schedule.searched,
            *job.schedule.switches,
        ]
    )
    profile = {
        "domain": checksum([*np.ravel(bounds_of(problem.domain)), *inside.ravel()]),
        "kernel": checksum([problem.kernel.horizon, *problem._gamma.unit_values(np.array([0.3, 0.7]))]),
        "discretization": checksum([value for value in settings if isinstance(value, int | float)]),
        "points": checksum(np.concatenate([np.zeros(0), *(cloud.points.ravel() for cloud in clouds)])),
        "sampler": checksum(xi if job.plan is None else [*checksum(job.plan.nodes), *checksum(job.plan.weights)]),
        "times": checksum(schedule),
        "settings": checksum([np.log(job.rtol), len(job.outputs), job.surrogate, job.gather, job.checkpoint is None]),
        "coefficient": _attempt(
            lambda: (material.at_points(x) if material.local else material.at_bonds(x, chain, chain[1:]))(xi)
        ),
        "source": _attempt(lambda: problem._source(x, xi)),
        "initial value": _attempt(lambda: problem._initial(x, xi) if problem._initial else 0),
        "boundary data": _attempt(lambda: [g(problem.domain.project(x), xi) for g in problem._conditions.data]),
    }
    return profile


def check_same_job(job: Job, ranks_per_solve: Any, world: Communicator) -> None:
    """Refuse to mix the answers to different problems. The user's functions are tried at a few points. Collective."""
    if world.size == 1:
        return
    mine = _profile(job) | {"ranks_per_solve": _attempt(lambda: ranks_per_solve or 0)}
    first = world.broadcast(mine)
    for name in mine:
        if differ(mine[name], first[name]):
            raise InputError(
                f"Ranks 0 and {world.rank} were handed different problems: they differ in the {name}. Every rank must "
                "build the same one, so seed any random numbers (numpy.random.default_rng(0)). For a separate problem "
                "on each rank, pass comm=MPI.COMM_SELF."
            )
