"""Checking that all ranks were handed the same job."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nlframe.arrays import IndexArray, Stream, noise, read_only
from nlframe.domains.base import bounds_of
from nlframe.domains.point_cloud import PointCloud
from nlframe.domains.sampling import inner_sample
from nlframe.errors import InputError
from nlframe.parallel.communicator import Communicator
from nlframe.samplers.variables import typical_node
from nlframe.solvers.stepping import Schedule
from nlframe.study.drawing import trial_drawing
from nlframe.study.job import Job

Checksum = tuple[float, float]

_ROUND_OFF = 1e-9  # Of a checksum's norm.
_DOMAIN_POINTS, _FUNCTION_POINTS = 256, 16  # At which the body, and the user's functions, are compared.


def checksum(values: ArrayLike, keys: IndexArray | None = None, comm: Communicator | None = None) -> Checksum:
    """A random projection of the values, and their norm. With `keys` it is the same however ranks divide them."""
    flat = np.asarray(values, dtype=float).ravel()
    sums = np.array([flat @ noise(np.arange(len(flat)) if keys is None else keys, Stream.CHECKSUM), flat @ flat])
    projection, square = sums if comm is None else comm.sum(sums)
    return float(projection), float(np.sqrt(square))


def differ(first: Sequence[float] | None, second: Sequence[float] | None) -> bool:
    """Whether two checksums differ by more than round-off. A missing one differs from none."""
    if first is None or second is None:
        return False
    return bool(abs(np.subtract(first, second)).max() > _ROUND_OFF * max(first[1], second[1]))


def _attempt(evaluate: Callable[[], ArrayLike]) -> Checksum | None:
    try:
        return checksum(evaluate())
    except Exception:  # The solve itself will meet this error, and can say at which node.
        return None


def _figures_of(schedule: Schedule | None) -> list[float]:
    if schedule is None:
        return []
    return [*schedule.times, schedule.step or 0, schedule.tolerance, schedule.searched, *schedule.switches]


def _profile(job: Job) -> dict[str, Checksum | None]:
    model = job.model
    plan = job.campaign.opening
    # An adaptive grid opens at xi = 0, where a random field shows none of its modes.
    xi = typical_node(model.variables) if job.campaign.reads_solutions else read_only(plan.nodes[0])
    inside = inner_sample(model.domain, _DOMAIN_POINTS)
    x = inside[:_FUNCTION_POINTS]
    settings = list(vars(job.discretization).values())
    clouds = [value for value in settings if isinstance(value, PointCloud)]
    own = model.domain.own_cloud()
    if own is not None:
        clouds.append(own.cloud)

    def material() -> ArrayLike:
        realise = model.material.at_points(x) if model.material.local else model.material.at_pairs(x[:-1], x[1:])
        return realise(xi)

    return {
        "domain": checksum([*np.ravel(bounds_of(model.domain)), *inside.ravel()]),
        "kernel": checksum(
            [model.horizon if model.horizon < np.inf else 0, *model.gamma.unit_values(np.array([0.3, 0.7]))]
        ),
        "discretization": checksum([value for value in settings if isinstance(value, int | float)]),
        "points": checksum(np.concatenate([np.zeros(0), *(cloud.points.ravel() for cloud in clouds)])),
        "sampler": checksum([*checksum(plan.nodes), *checksum(plan.weights), *xi]),
        "times": checksum(_figures_of(job.schedule)),
        "settings": checksum(
            [
                np.log(job.rtol),
                len(job.outputs),
                job.surrogate,
                job.gather,
                job.checkpoint is None,
                job.flux,
                model.sharp,
                len(job.spatial_error or ""),
                job.campaign.multilevel is None,
            ]
        ),
        "coefficient": _attempt(material),
        "source": _attempt(lambda: [*model.sources.density_at(x)(xi), *model.sources.rates(xi, 0.0)]),
        "point sources": checksum(model.sources.positions),
        "cracks": checksum(np.concatenate([np.zeros(0), *(crack.corners.ravel() for crack in model.cracks)])),
        "resistances": _attempt(lambda: [function(model.domain.project(x), xi) for function in model.resistances]),
        "capacity or reaction": _attempt(lambda: [other.at_points(x)(xi) for other in model.materials[1:]]),
        "initial value": _attempt(lambda: model.initial(x, xi) if model.initial else 0),
        "boundary data": _attempt(lambda: [data(model.domain.project(x), xi) for data in model.conditions.data]),
    }


def check_same_job(job: Job, ranks_per_solve: int | None, world: Communicator) -> None:
    """Refuse to mix the answers to different problems. The user's functions are tried at a few points. Collective."""
    if world.size == 1:
        return
    with trial_drawing(job.model).active():
        mine = _profile(job) | {"ranks_per_solve": _attempt(lambda: ranks_per_solve or 0)}
    first = world.broadcast(mine)
    for name in mine:
        if differ(mine[name], first[name]):
            raise InputError(
                f"Ranks 0 and {world.rank} were handed different problems: they differ in the {name}. Every rank must "
                "build the same one, so seed any random numbers (numpy.random.default_rng(0)). For a separate problem "
                "on each rank, pass comm=MPI.COMM_SELF."
            )
