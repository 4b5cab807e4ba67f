"""Points on a lattice. Each rank looks at its own block of sites and a margin, never at the whole."""

import math
from dataclasses import replace

import numpy as np

from nlframe import checks
from nlframe.arrays import (
    POINT_WIDTH,
    Array,
    FloatArray,
    IndexArray,
    ball_volume,
    chunks,
    lengths,
    spread,
    tensor_points,
)
from nlframe.discretization import partition, whole_space
from nlframe.discretization.bonds import check_bond_count
from nlframe.discretization.patch import Lattice, Patch, Size
from nlframe.discretization.weights import TOLERANCE, Rule
from nlframe.discretization.window import Listed, Window
from nlframe.domains.base import bounds_of, distance_to
from nlframe.domains.grid import Grid
from nlframe.domains.outline import simplex_areas
from nlframe.domains.sampling import inner_sample
from nlframe.errors import InputError
from nlframe.kernels.base import NormalisedKernel
from nlframe.kernels.profiles import ConstantKernel
from nlframe.parallel.communicator import Communicator
from nlframe.problem.model import Model

_SPARSEST = 100  # Sites for each point of a cloud, beyond which it is cheaper to treat the points as scattered.
_FEW_SITES = 1e6  # So many cost little, however few of them are points.
_SIZE_SAMPLE = 2048  # Points of the bounds, for the fraction that the body fills.
_LEAST_SAMPLE, _SAMPLE_PER_RANK = 20_000, 200  # The same, for dividing the body evenly.
_WAVES = 4000  # On which a stencil with negative weights is tried.
_WIDEST_ADVICE = 12  # Spacings: the horizon up to which a better one is sought, in tenths.
_FARTHEST = 1e11  # Spacings from the origin. Beyond, floats cannot place a point to 1e-5 spacings.
_AT_INTERFACES = 0.25  # The fraction of the bonds that sharp interfaces leave to be listed, in a fine microstructure.
_CRACK_HORIZONS = 4  # The rows within a horizon on either side are listed, and tracing their bonds takes as much again.
_SHOWN_COLLAR = 2.5  # Spacings: what a result has of an infinite one.
_INSIDE = 1e-3  # Spacings: a vacant site that is deeper lies in the body, whatever a file has rounded.


def size(model: Model, spacing: float) -> Size:
    """The counts, from a sample of the domain."""
    lower, upper = bounds_of(model.domain)
    ratio = model.horizon / spacing
    filled = max(len(inner_sample(model.domain, _SIZE_SAMPLE)), 1) / _SIZE_SAMPLE
    with np.errstate(over="ignore"):
        sides = (upper - lower) / spacing
        unknowns = float(filled * np.prod(sides))
        if ratio == math.inf:
            return Size(unknowns, unknowns, float(np.prod(2 * sides)), 0, box=True, irregular=0, on_lattice=True)
        neighbours = ball_volume(len(sides)) * np.float64(ratio) ** len(sides)
        outward = 1 - float(np.prod(1 / (1 + ratio / sides)))
        points = float(np.prod(sides + 2 * ratio + 3))
    irregular = 0.0
    if model.has_inner_walls or model.conditions.is_wall.any() and not _may_be_mirrored(model, spacing):
        areas = sum(simplex_areas(crack.corners).sum() for crack in model.cracks)
        at_cracks = _CRACK_HORIZONS * model.horizon * areas / (filled * np.prod(upper - lower))
        irregular = max(min(2 * outward + at_cracks, 1), _AT_INTERFACES if model.sharp else 0)
    return Size(unknowns, float(neighbours), points, outward, filled == 1, irregular, on_lattice=True)


def _may_be_mirrored(model: Model, spacing: float) -> bool:
    halves = 2 * np.array(bounds_of(model.domain)) / spacing
    is_aligned = bool(abs(halves - halves.round()).max() < _INSIDE)
    return is_aligned and model.domain.fills_bounds() and model.conditions.can_be_mirrored


def stencil_of(ratio: float, steps: FloatArray) -> IndexArray:
    """The integer offsets k with 0 < |k·steps| < ratio."""
    offsets = tensor_points([np.arange(-reach, reach + 1) for reach in (ratio / steps).astype(int)])
    distance = lengths(offsets * steps)
    return offsets[(distance > 0) & (distance < ratio * (1 - TOLERANCE))]


def cells_within(ratio: float, dim: int) -> IndexArray:
    """The integer offsets, but for 0, whose cells reach into the ball of this radius."""
    reach = math.ceil(ratio)
    offsets = tensor_points([np.arange(-reach, reach + 1)] * dim)
    return offsets[offsets.any(axis=1) & (lengths(np.maximum(abs(offsets) - 0.5, 0)) < ratio * (1 - TOLERANCE))]


def _stable(stencil: IndexArray, strengths: FloatArray) -> bool:
    """Whether the operator damps every wave. Only negative weights can spoil that."""
    if strengths.min() >= 0:
        return True
    waves = np.pi * np.concatenate(
        [spread(_WAVES, stencil.shape[1]), tensor_points([np.arange(2)] * stencil.shape[1])[1:]]
    )
    return all(
        ((1 - np.cos(waves[part] @ stencil.T)) @ strengths > 0).all() for part in chunks(len(waves), len(stencil))
    )


def _try_rule(gamma: NormalisedKernel, rule: Rule, ratio: float) -> tuple[IndexArray, FloatArray | None]:
    stencil = cells_within(ratio, gamma.dim) if rule.partial_volumes else stencil_of(ratio, np.ones(gamma.dim))
    strengths = rule.on_stencil(gamma, stencil / ratio, 1 / ratio) if len(stencil) else None
    if strengths is None or not strengths.any() or not _stable(stencil, strengths):
        return stencil, None
    return stencil, strengths


def stencil_weights(gamma: NormalisedKernel, rule: Rule, spacing: float) -> tuple[IndexArray, FloatArray]:
    """The stencil, and the weights 2·γ·w that all rows share."""
    ratio = gamma.horizon / spacing
    stencil, strengths = _try_rule(gamma, rule, ratio)
    if strengths is not None:
        return stencil, 2 * strengths / gamma.horizon**2
    wider = np.arange(max(math.floor(10 * ratio), 10) + 1, 10 * _WIDEST_ADVICE) / 10
    enough = next((r for r in wider if _try_rule(gamma, rule, r)[1] is not None), None)
    if enough is None and len(wider) and rule.degree == 0:
        raise InputError(
            "The weights are all 0, or so negative that some wave would grow, at this horizon and at wider ones. "
            "Return positive weights from the rule, and check the kernel's profile."
        )
    enough = enough or 2 * ratio
    other_remedy = ", or lower the degree" if rule.degree > 3 else ""
    raise InputError(
        f"Every point has {len(stencil)} neighbours at a horizon of {ratio:.4g} spacings, too few for "
        f"{f'degree {rule.degree}' if rule.degree else 'this rule'}. Raise the horizon to {enough * spacing:.4g} "
        f"({enough:g} spacings), lower the spacing to "
        f"{gamma.horizon / enough:.4g}{other_remedy}."
    )


def discretize(model: Model, comm: Communicator, spacing: float, centered: bool, rule: Rule) -> Patch:
    """This rank's patch of the lattice. Collective."""
    domain = model.domain
    spacing = checks.positive("The spacing", spacing)
    own = domain.own_cloud()
    if own is not None and own.has_collar:
        raise InputError("A CloudDomain's collar is made of its own points. Use Meshfree() with no spacing.")
    estimate = size(model, spacing)
    check_bond_count(max(estimate.listed_bonds, estimate.points) / comm.size)
    if model.horizon < math.inf:
        return _on_stencil(model, comm, spacing, centered, *stencil_weights(model.gamma, rule, spacing))
    if not rule.degree:
        raise InputError(whole_space.NEEDS_MESHFREE)
    near = replace(model, gamma=ConstantKernel(_SHOWN_COLLAR * spacing).in_dimension(domain.dim))
    stencil = stencil_of(_SHOWN_COLLAR, np.ones(domain.dim))
    return whole_space.extended(model, _on_stencil(near, comm, spacing, centered, stencil, np.ones(len(stencil))))


def _on_stencil(
    model: Model, comm: Communicator, spacing: float, centered: bool, stencil: IndexArray, weights: FloatArray
) -> Patch:
    domain = model.domain
    grid = _covering(*bounds_of(domain), np.full(domain.dim, spacing), 0.5 if centered else 0.0, stencil)
    count = max(_LEAST_SAMPLE, _SAMPLE_PER_RANK * comm.size) if comm.size > 1 else 1
    sample = inner_sample(domain, count) / spacing - grid.offset
    return Window(model, comm, Lattice(grid, stencil, weights), _blocks(sample, grid, comm.size)).patch()


def _covering(
    lower: FloatArray, upper: FloatArray, steps: FloatArray, shift: FloatArray | float, stencil: IndexArray
) -> Grid:
    """The points (k + shift)·steps of a box, and of a stencil's reach around it."""
    lower = lower / steps - shift
    upper = upper / steps - shift
    reach = stencil.max(axis=0)
    if max(abs(lower).max(), abs(upper).max()) > _FARTHEST:
        raise InputError("The domain lies over 1e11 spacings from the origin, where floats are too coarse. Move it.")
    first = np.floor(lower).astype(np.int64) - reach
    return Grid(steps, first + shift, tuple((np.ceil(upper).astype(np.int64) + reach + 1 - first).tolist()))


def _blocks(sites: Array, grid: Grid, ranks: int) -> IndexArray:
    return np.clip(np.ceil(partition.bisect(sites, ranks)), 0, grid.shape).astype(np.int64)


def lattice_under(model: Model, points: FloatArray, steps: FloatArray, volume: float, rule: Rule) -> Lattice | None:
    """The lattice of a cloud that lies on one, if the rule holds on it and the cloud has all its points in the body."""
    gamma = model.gamma
    origin = points.min(axis=0)
    stencil = stencil_of(gamma.horizon, steps)
    if len(stencil) == 0 or (stencil.max(axis=0) == 0).any():
        return None
    z = stencil * steps / gamma.horizon
    volumes = np.full(len(stencil), volume / gamma.horizon**gamma.dim)
    strengths, met = rule.strengths(gamma, np.array([0, len(z)]), z, volumes)
    lower, upper = bounds_of(model.domain)
    grid = _covering(np.minimum(lower, origin), np.maximum(upper, points.max(axis=0)), steps, origin / steps, stencil)
    if not met[0] or not _stable(stencil, strengths) or math.prod(grid.shape) > _SPARSEST * len(points) + _FEW_SITES:
        return None
    if model.domain.own_cloud() is None:
        vacant = np.delete(np.arange(math.prod(grid.shape)), grid.keys(grid.sites_at(points)))
        for part in chunks(len(vacant), POINT_WIDTH):
            if (distance_to(model.domain, grid.positions(grid.sites(vacant[part]))) < -_INSIDE * grid.spacing).any():
                return None
    return Lattice(grid, stencil, 2 * strengths / gamma.horizon**2)


def discretize_cloud(model: Model, comm: Communicator, lattice: Lattice, cloud: Listed) -> Patch:
    """This rank's patch of a cloud on a lattice. Collective."""
    return Window(model, comm, lattice, _blocks(cloud.sites[~cloud.held], lattice.grid, comm.size), cloud).patch()
