"""Points on a lattice. Each rank looks at its own block of sites and a margin, never at the whole."""

import math

import numpy as np
from scipy import ndimage

from nlframe import checks
from nlframe.arrays import Array, chunks, lengths, spread, tensor_points
from nlframe.discretization import closure, partition, patch
from nlframe.discretization.contacts import find_unknowns
from nlframe.discretization.patch import Lattice, Patch, Size, Surroundings
from nlframe.discretization.weights import TOLERANCE, Rule
from nlframe.domains.ball import ball_volume
from nlframe.domains.base import bounds_of
from nlframe.domains.cloud_domain import CloudDomain
from nlframe.domains.sampling import inner_sample
from nlframe.errors import InputError
from nlframe.kernels.base import NormalisedKernel
from nlframe.parallel.communicator import Communicator
from nlframe.problem.problem import Problem


def size(problem: Problem, spacing: float) -> Size:
    """The counts, from a sample of the domain."""
    lower, upper = bounds_of(problem.domain)
    ratio, filled = problem.kernel.horizon / spacing, max(len(inner_sample(problem.domain, 2048)), 1) / 2048
    with np.errstate(over="ignore"):
        sides = (upper - lower) / spacing
        neighbours = ball_volume(len(sides)) * np.float64(ratio) ** len(sides)
        outward = 1 - float(np.prod(1 / (1 + ratio / sides)))
        points = float(np.prod(sides + 2 * ratio + 3))
        return Size(float(filled * np.prod(sides)), float(neighbours), points, outward, filled == 1)


def stencil_of(ratio: float, dim: int) -> Array:
    """The integer offsets k with 0 < |k| < ratio."""
    offsets = tensor_points([np.arange(-int(ratio), int(ratio) + 1)] * dim)
    distance = lengths(offsets)
    return offsets[(distance > 0) & (distance < ratio * (1 - TOLERANCE))]


def _stable(stencil: Array, strengths: Array) -> bool:
    """Whether the operator damps every wave. Only negative weights can spoil that."""
    if strengths.min() >= 0:
        return True
    waves = np.pi * np.concatenate(
        [spread(4000, stencil.shape[1]), tensor_points([np.arange(2)] * stencil.shape[1])[1:]]
    )
    return all(
        ((1 - np.cos(waves[part] @ stencil.T)) @ strengths > 0).all() for part in chunks(len(waves), len(stencil))
    )


def _try_rule(gamma: NormalisedKernel, rule: Rule, ratio: float) -> tuple[Array, Array | None]:
    stencil = stencil_of(ratio, gamma.dim)
    strengths = rule.on_stencil(gamma, stencil / ratio, 1 / ratio) if len(stencil) else None
    return stencil, strengths if strengths is not None and strengths.any() and _stable(stencil, strengths) else None


def stencil_weights(gamma: NormalisedKernel, rule: Rule, spacing: float) -> tuple[Array, Array]:
    """The stencil, and the weights 2·γ·w that all rows share."""
    ratio = gamma.horizon / spacing
    stencil, strengths = _try_rule(gamma, rule, ratio)
    if strengths is not None:
        return stencil, 2 * strengths / gamma.horizon**2
    wider = np.arange(max(math.floor(10 * ratio), 10) + 1, 120) / 10
    enough = next((r for r in wider if _try_rule(gamma, rule, r)[1] is not None), 2 * ratio)
    raise InputError(
        f"Every point has {len(stencil)} neighbours at a horizon of {ratio:.4g} spacings, too few for "
        f"{f'degree {rule.degree}' if rule.degree else 'this rule'}. Raise the horizon to {enough * spacing:.4g} "
        f"({enough:g} spacings), lower the spacing to "
        f"{gamma.horizon / enough:.4g}{', or lower the degree' * (rule.degree > 3)}."
    )


def discretize(problem: Problem, comm: Communicator, spacing: float, centered: bool, rule: Rule) -> Patch:
    """This rank's patch of the lattice. Collective."""
    domain, spacing = problem.domain, checks.positive("The spacing", spacing)
    if isinstance(domain, CloudDomain) and domain.collar is not None:
        raise InputError("A CloudDomain's collar is made of its own points. Use Meshfree() with no spacing.")
    estimate = size(problem, spacing)
    patch.check_bond_count(max(estimate.unknowns * estimate.neighbours, estimate.points) / comm.size)
    stencil, weights = stencil_weights(problem._gamma, rule, spacing)
    reach, shift = int(stencil.max()), 0.5 * centered
    lower, upper = (corner / spacing - shift for corner in bounds_of(domain))
    if max(abs(lower).max(), abs(upper).max()) > 1e11:
        raise InputError("The domain lies over 1e11 spacings from the origin, where floats are too coarse. Move it.")
    first = np.floor(lower).astype(np.int64) - reach
    shape = np.ceil(upper).astype(np.int64) + reach + 1 - first
    lattice = Lattice(spacing, shift, first, tuple(shape.tolist()), stencil)
    sample = inner_sample(domain, max(20_000, 200 * comm.size) if comm.size > 1 else 1) / spacing - shift - first
    blocks = np.clip(np.ceil(partition.bisect(sample, comm.size)), 0, shape).astype(np.int64)
    near = _surroundings(problem, lattice, blocks, comm.rank, weights)
    if not comm.any(len(near.offsets) > 1):
        raise InputError(
            f"No lattice point of spacing {spacing:g} lies inside the domain, whose bounds are "
            f"{' to '.join(map(checks.place, bounds_of(domain)))}. Use a smaller spacing, and check that "
            "signed_distance is negative inside."
        )
    return patch.build(problem, comm, near, lattice)


def _surroundings(problem: Problem, lattice: Lattice, blocks: Array, rank: int, weights: Array) -> Surroundings:
    ratio, dim = problem.kernel.horizon / lattice.spacing, len(lattice.shape)
    margin = math.ceil(ratio * (closure.REACH if closure.reflects(problem) else 1))
    corner = np.maximum(blocks[rank, 0] - margin, 0)
    window = tuple(np.minimum(blocks[rank, 1] + margin, lattice.shape) - corner)

    def sites_at(places: Array) -> Array:
        return np.column_stack(np.unravel_index(places, window)) + corner

    shares = np.empty(math.prod(window), dtype=np.float32)
    for part in chunks(len(shares), 8):
        x = lattice.positions(sites_at(np.arange(part.start, part.stop)))
        shares[part] = find_unknowns(problem, x, lattice.spacing)
        _check_bounds(problem, x[shares[part] > 0], lattice.spacing)
    places = np.flatnonzero(shares)
    if len(places):
        places = np.flatnonzero(ndimage.distance_transform_edt((shares == 0).reshape(window)) < ratio * (1 - TOLERANCE))
    sites = sites_at(places)
    owners = partition.owners_of(sites, blocks)
    numbers = np.zeros(len(shares), dtype=np.int32)
    numbers[places] = np.arange(len(places))
    rows = places[(shares[places] > 0) & (owners == rank)]
    patch.check_bond_count(len(rows) * len(weights))
    jumps = lattice.stencil @ [math.prod(window[axis + 1 :]) for axis in range(dim)]
    neighbours = np.empty((len(rows), len(jumps)), dtype=np.int32)
    for part in chunks(len(rows), len(jumps), 1 << 16):
        neighbours[part] = numbers[rows[part, None] + jumps]
    return Surroundings(
        points=lattice.positions(sites),
        keys=np.ravel_multi_index(tuple(sites.T), lattice.shape),
        owners=owners,
        shares=shares[places],
        held=np.zeros(len(places), dtype=bool),
        volumes=np.broadcast_to(lattice.spacing**dim, len(places)),
        offsets=np.arange(len(rows) + 1, dtype=np.int32) * len(jumps),
        neighbours=neighbours.ravel(),
        weights=weights,
        spacing=lattice.spacing,
        label=lambda key: f"{getattr(problem.domain, 'source', 'the domain')}: the point",
    )


def _check_bounds(problem: Problem, inside: Array, spacing: float) -> None:
    for column, lower, upper in zip(inside.T, *bounds_of(problem.domain)):
        if (beyond := (column < lower - 1e-3 * spacing) | (column > upper + 1e-3 * spacing)).any():
            raise InputError(
                f"{type(problem.domain).__name__}.signed_distance is negative at "
                f"{checks.place(inside[np.argmax(beyond)])}, outside its bounds. Widen the bounds, or check that the "
                "sign is negative inside."
            )
