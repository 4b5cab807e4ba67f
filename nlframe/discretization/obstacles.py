"""Where cracks and sharp interfaces lie among the points."""

import numpy as np

from nlframe import checks
from nlframe.arrays import POINT_WIDTH, FloatArray, IndexArray, Mask, chunks
from nlframe.discretization import thin_conductors
from nlframe.discretization.cells import Cells
from nlframe.discretization.interfaces import SAMPLES, Tracer, differ
from nlframe.discretization.patch import Obstacles
from nlframe.discretization.rare_jumps import JumpWatch
from nlframe.domains.base import bounds_of, distance_to
from nlframe.domains.cuts import Cuts
from nlframe.domains.grid import Grid
from nlframe.errors import warn
from nlframe.parallel.communicator import Communicator
from nlframe.problem.model import Model

_ON_FACE = 1e-3  # Steps. An interface so near the face between two cells is in both.
_GRAZING = 1e-4  # Steps. A line that only touches a round grain finds a layer so thin.
_ALIGNED = 1e-6  # Steps.
_MOST_THIN = 0.5  # The fraction of the layers found that may be thinner than a sample's step, as at a wedge's tip.


def on_lattice(
    model: Model, comm: Communicator, grid: Grid, corner: IndexArray, unknown: Mask
) -> tuple[Obstacles, Mask]:
    """The obstacles of a window shaped like `unknown`, from the site `corner`, and their cells. Collective."""
    marked = np.zeros(unknown.shape, dtype=bool)
    at_interface = None
    moving = False
    if model.sharp and _follows_the_voxels(model, grid):  # The mean of a bond's ends is exact already.
        marked = _between_voxels(model, grid, corner, unknown)
    elif model.sharp:
        marked, moving = _at_interfaces(model, comm, grid, corner, unknown)
        at_interface = marked.flatten()
    cuts = Cuts.of(model.cracks, model.domain, grid) if model.cracks else None
    if cuts is not None:
        sites = grid.sites_at(cuts.outline.centroids) - corner
        marked[tuple(sites[((sites >= 0) & (sites < unknown.shape)).all(axis=1)].T)] = True
    return Obstacles(cuts, at_interface, moving), marked


def _follows_the_voxels(model: Model, grid: Grid) -> bool:
    """Whether the material jumps only on the faces between cells."""
    voxel = model.domain.region_voxel()
    if voxel is None:
        return False
    counts = np.concatenate([voxel / grid.steps, grid.offset + 0.5])
    return model.material.jumps_only_between_regions and abs(counts - counts.round()).max() < _ALIGNED


def _between_voxels(model: Model, grid: Grid, corner: IndexArray, unknown: Mask) -> Mask:
    tracer = Tracer(model, grid.spacing)
    sites = np.argwhere(unknown)
    phases = np.full((*unknown.shape, 1 + len(tracer.nodes)), np.nan, dtype=np.float32)  # NaN differs from nothing.
    for part in chunks(len(sites), POINT_WIDTH):
        phases[tuple(sites[part].T)] = tracer.phases(grid.positions(sites[part] + corner))
    marked = np.zeros(unknown.shape, dtype=bool)
    for axis in range(grid.dim):
        along = np.moveaxis(phases, axis, 0)
        jumps = differ(along[:-1], along[1:])
        np.moveaxis(marked, axis, 0)[:-1] |= jumps
        np.moveaxis(marked, axis, 0)[1:] |= jumps
    return marked


def _at_interfaces(
    model: Model, comm: Communicator, grid: Grid, corner: IndexArray, unknown: Mask
) -> tuple[Mask, bool]:
    """The cells that an interface passes through, and whether interfaces move. Then they may be in any cell."""
    tracer = Tracer(model, grid.spacing)
    marked = np.zeros(unknown.shape, dtype=bool)
    moving = False
    widths, places = [], []
    for axis, unit in enumerate(np.eye(grid.dim, dtype=int)):
        ahead = np.roll(unknown, -1, axis)
        for has_edge, seer in ((unknown & ahead, tracer.continued()), (unknown ^ ahead, tracer)):
            np.moveaxis(has_edge, axis, 0)[-1] = False
            sites = np.argwhere(has_edge)
            starts = grid.positions(sites + corner)
            ends = grid.positions(sites + corner + unit)
            jumps = seer.jumps(starts, ends).inner()
            moving |= jumps.moving
            marked[tuple(sites[jumps.lines[jumps.along < 0.5 + _ON_FACE]].T)] = True
            marked[tuple((sites[jumps.lines[jumps.along > 0.5 - _ON_FACE]] + unit).T)] = True
            layers = jumps.layers()
            widths.append(jumps.along[layers + 1] - jumps.along[layers])
            places.append(jumps.places(starts, ends)[layers])
    if grid.dim == 3:
        thin_conductors.report_wires(comm, Tracer(model, grid.spacing), grid, np.argwhere(unknown) + corner)
    if comm.any(moving) or _has_rare_jumps(model, grid.spacing):
        return np.ones(unknown.shape, dtype=bool), True
    _report_unresolved(model, comm, tracer, np.concatenate(widths), np.concatenate(places))
    return marked, False


def _has_rare_jumps(model: Model, spacing: float) -> bool:
    watch = JumpWatch.of(model, spacing)
    return watch is not None and watch.finds_any()


def _report_unresolved(
    model: Model, comm: Communicator, tracer: Tracer, widths: FloatArray, places: FloatArray
) -> None:
    """Warn of layers that the samples meet only by luck, and of regions that they never meet."""
    least = 1 / SAMPLES[model.domain.dim]
    is_thin = (widths < (1 - _ON_FACE) * least) & (widths > _GRAZING)
    thin, total = comm.sum(np.array([np.count_nonzero(is_thin), len(widths)]))
    firsts = [place for found in comm.allgather(places[is_thin][:1]) for place in found]
    if thin > _MOST_THIN * total:
        warn(
            f"Near {checks.place(firsts[0])} a layer is thinner than {least:.2g} spacings, so parts of it may be "
            "missed. Use a finer spacing or, for a barrier, a Crack whose resistance is the thickness over a."
        )
    for name in model.material.unmet_regions(comm.sum(tracer.counts)):
        warn(
            f"The region {name!r} is too small for the sharp interfaces to find, so its coefficient has no effect. Use "
            "a finer spacing or, for a barrier, a Crack whose resistance is the thickness over a."
        )


def in_cloud(model: Model, cells: Cells, spacing: float) -> tuple[Obstacles, FloatArray]:
    """The obstacles among scattered points, but for which points are at them, and places all over them."""
    places = [np.zeros((0, model.domain.dim))]
    cuts = None
    moving = False
    if model.cracks:
        cuts = Cuts.of(model.cracks, model.domain, Grid.around(*bounds_of(model.domain), spacing))
        middles = cuts.outline.centroids
        places.append(middles[distance_to(model.domain, middles) < model.horizon])
    if model.sharp:
        elements = cells.elements
        between = cells.points[cells.pairs[cells.areas > 0].T]
        starts, ends = np.concatenate([between, [cells.points[elements.cells], elements.points]], axis=1)
        jumps = Tracer(model, spacing).jumps(starts, ends).inner()
        moving = jumps.moving or _has_rare_jumps(model, spacing)
        places.append(cells.points if moving else jumps.places(starts, ends))
        thin_conductors.report_in_cloud(jumps, jumps.places(starts, ends), between.shape[1])
    return Obstacles(cuts, None, moving), np.concatenate(places)
