"""A result as datasets for the writers: whole, on a user's mesh, or one piece per rank."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import EPS, Array, FloatArray, IndexArray, Mask, sum_by, unit_vectors
from nlframe.domains.cuts import Cuts
from nlframe.domains.meshed import MeshDomain
from nlframe.domains.outline import Outline
from nlframe.errors import InputError
from nlframe.io.dataset import Dataset
from nlframe.io.lattice_cells import lattice_cells, vertex_cells
from nlframe.io.vtk_pieces import GHOST
from nlframe.parallel.communicator import Communicator
from nlframe.results.record import Record

Separated = Callable[[FloatArray, FloatArray], Mask]

_FAR_CORNER = {1: 1, 2: 2, 3: 6}  # Of a lattice cell, from its first.
_OFF_THE_CRACK, _BESIDE, _THIN_COLLAR = 1e-3, 1.5, 3  # Spacings.


def _collar_width(record: Record) -> float:
    horizon = record.report["horizon"]
    return horizon if horizon < np.inf else _THIN_COLLAR * record.report["spacing"]


def _cuts(record: Record) -> Cuts | None:
    return None if record.cracks is None else Cuts(record.cracks, record.report["spacing"])


def gap_test(record: Record) -> Separated | None:
    """Whether a crack or a narrow gap lies between points of the result and other places, if the body has any."""
    cuts = _cuts(record)
    across_gap = _across_gap(record)
    if cuts is None or across_gap is None:
        return across_gap if cuts is None else cuts.separates
    return lambda points, places: cuts.separates(points, places) | across_gap(points, places)


def _cut_cells(record: Record, points: FloatArray, interior: Mask) -> Callable[[IndexArray], Mask] | None:
    """Whether a crack passes between any two corners of cells among these points, if there are cracks.

    Around a crack's mouth, points outside show values from either side, so their cells count as cut too.
    """
    cuts = _cuts(record)
    if cuts is None:
        return None
    at_mouth = ~interior
    at_mouth[at_mouth] = KDTree(cuts.outline.centroids).query(points[at_mouth])[0] < _collar_width(record)

    def is_cut(nodes: IndexArray) -> Mask:
        found = at_mouth[nodes].any(axis=1)
        near = cuts.near(points[nodes[:, 0]], points[nodes[:, _FAR_CORNER[points.shape[1]]]])
        for first, second in itertools.combinations(nodes[near].T, 2):
            found[near] |= cuts.separates(points[first], points[second])
        return found

    return is_cut


def _vectors(record: Record) -> tuple[str, ...]:
    return () if record.flux_mean is None else ("flux_mean", "flux_std")


def _across_gap(record: Record) -> Separated | None:
    if record.gap_walls is None or record.gap_normals is None:
        return None
    spacing = _collar_width(record) / 3
    tolerance = 1e-11 * spacing + 4 * EPS * float(abs(record.gap_walls).max())
    walls = Outline(record.gap_walls, record.gap_normals, np.ones(len(record.gap_walls)), spacing, tolerance)
    # A place on a gap's wall must count as behind it, so the way goes on a little.
    return lambda points, places: walls.separates(points, places + 1e-6 * (places - points))


class Interpolator:
    """Carries fields from a result's points to the places `x`, by local fits of this `degree`."""

    def __init__(self, record: Record, x: FloatArray, degree: int = 1) -> None:
        real = np.flatnonzero(~record.reflected)
        tree = KDTree(record.points[real])
        separated = gap_test(record)
        numbers, self._factors = fitting.interpolation(tree, x, separated, degree)
        self._numbers = real[numbers]
        distances = tree.query(x)[0]
        far = distances > 2 * _collar_width(record)
        if record.left_out is not None:  # Pores and islands show 0, but not the solid's edge, to within a cell.
            is_void = record.left_out[KDTree(record.points).query(x)[1]]
            is_apart = distances > _BESIDE * record.report["spacing"]
            if separated is not None:
                is_apart[is_void] |= separated(tree.data[numbers[is_void, 0]], x[is_void])
            self._factors[is_void & is_apart] = 0
            far &= ~is_void
        if far.any():
            raise InputError(
                f"The result has no points near {checks.place(x[np.argmax(far)])}. Ask for places in the domain that "
                "it was solved on, in the same units."
            )

    def __call__(self, field: Array) -> FloatArray:
        return np.sum(field[..., self._numbers] * self._factors, axis=-1)


def whole(record: Record, fields: dict[str, Array]) -> Dataset:
    """The result's own points, with cells between them on a lattice."""
    if record.sites is None:
        cells = vertex_cells(np.arange(len(record.points)))
    else:
        cells = lattice_cells(record.sites, is_cut=_cut_cells(record, record.points, record.interior))
    extras = {"nodes": record.nodes, "weights": record.weights}
    return Dataset(record.points, cells, fields, record.times, extras, _vectors(record))


def _off_the_cracks(record: Record, mesh: MeshDomain, x: FloatArray) -> FloatArray:
    """The nodes `x`, with those on a crack moved a little towards their own cells: a doubled node has two values."""
    cuts = _cuts(record)
    if cuts is None:
        return x
    inward = np.zeros(x.shape)
    for _, nodes in mesh.cells:
        arms = x[nodes].mean(axis=1, keepdims=True) - x[nodes]
        inward += sum_by(nodes.ravel(), np.concatenate(arms), len(x))
    steps = _OFF_THE_CRACK * record.report["spacing"] * unit_vectors(inward)
    return x + steps * cuts.separates(x - steps, x + steps)[:, None]


def on_mesh(record: Record, fields: dict[str, Array], mesh: MeshDomain) -> Dataset:
    """The fields at a mesh's nodes, each kept within its range, so that no std or probability turns negative."""
    nodes = checks.positions("The mesh's nodes", mesh.points, record.points.shape[1])
    carry = Interpolator(record, _off_the_cracks(record, mesh, nodes))
    moved: dict[str, Array] = {
        name: np.clip(carry(values), values.min(), values.max()) for name, values in fields.items()
    }
    moved["variance"] = moved["std"] ** 2
    moved["interior"] = mesh.signed_distance(mesh.points) < -1e-9 * _collar_width(record)
    return Dataset(mesh.points, mesh.cells, moved, record.times, vectors=_vectors(record))


def piece(record: Record, fields: dict[str, Array], comm: Communicator) -> Dataset:
    """This rank's points and, on a lattice, the neighbours' that complete its cells, so that no seam shows.

    Collective.
    """
    sites = record.sites
    if sites is None:
        return whole(record, fields)
    boxes = comm.allgather((sites.min(axis=0), sites.max(axis=0) + 1) if len(sites) else None)
    parcels = []
    for rank, box in enumerate(boxes):
        near = np.zeros(0, dtype=int)
        if box is not None and rank != comm.rank:
            near = np.flatnonzero(((sites >= box[0]) & (sites <= box[1])).all(axis=1))
        parcels.append((sites[near], record.points[near], {name: values[..., near] for name, values in fields.items()}))
    parcels = [(sites, record.points, fields), *comm.alltoall(parcels)]
    points = np.concatenate([parcel[1] for parcel in parcels])
    is_cut = _cut_cells(record, points, np.concatenate([parcel[2]["interior"] for parcel in parcels]) > 0)
    cells = lattice_cells(np.concatenate([parcel[0] for parcel in parcels]), len(sites), is_cut)
    used = np.unique(np.concatenate([np.arange(len(sites)), *(nodes.ravel() for _, nodes in cells)]))
    joined = {name: np.concatenate([parcel[2][name] for parcel in parcels], axis=-1)[..., used] for name in fields}
    cells = [(kind, np.searchsorted(used, nodes)) for kind, nodes in cells]
    points = points[used]
    dataset = Dataset(points, cells, {**joined, GHOST: used >= len(sites)}, record.times, vectors=_vectors(record))
    return replace(dataset, cells=cells or vertex_cells(np.arange(len(points))))
