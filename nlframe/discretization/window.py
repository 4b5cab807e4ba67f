"""A rank's window on a lattice: its own block of sites and a margin, and the patch that is made from it."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from nlframe import checks
from nlframe.arrays import POINT_WIDTH, FloatArray, IndexArray, Mask, chunks, lengths
from nlframe.discretization import accounting, long_bonds, obstacles, partition, patch, reflection, resolution
from nlframe.discretization.blends import classical, handed_down
from nlframe.discretization.bonds import Group, ListedBonds
from nlframe.discretization.cells import Cells, lattice_cells
from nlframe.discretization.closure import Closure, close_by_network
from nlframe.discretization.films import film_links
from nlframe.discretization.lattice_bonds import LatticeBonds, unit_stencil
from nlframe.discretization.links import Links
from nlframe.discretization.patch import Lattice, Measures, Patch, Surroundings
from nlframe.discretization.rim import Rim, rim_of
from nlframe.discretization.walls import SLIVER, surface_tolerance, walls_of
from nlframe.discretization.weights import TOLERANCE
from nlframe.domains.base import bounds_of, distance_to
from nlframe.errors import InputError
from nlframe.parallel.communicator import Communicator
from nlframe.problem.model import Model

_FACETS_PER_CELL = {1: 16, 2: 16, 3: 2}  # Along each axis, on a curved wall. Collar data need only its volume: 1.
_CUT_CELLS = "walls that cannot be mirrored exactly are now cut cells, which conserve"
_MOST_HELD = 2e7  # Bonds at walls. More are worked out twice, and not held twice.
_BOUNDS_SLACK = 1e-3  # Spacings by which a body may reach beyond its bounds.


@dataclass(frozen=True)
class Listed:
    """A cloud on the lattice: its `points`, their `sites`, and which are `held`. A result lists them first."""

    points: FloatArray
    sites: IndexArray
    held: Mask
    label: Callable[[int], str]


class Window:
    """Arrays over the window are flat, and a `place` is an index into them."""

    def __init__(
        self, model: Model, comm: Communicator, lattice: Lattice, blocks: IndexArray, cloud: Listed | None = None
    ) -> None:
        self._model = model
        self._comm = comm
        self._lattice = replace(lattice, blocks=blocks)
        self._blocks = blocks
        self._cloud = cloud
        self._grid = grid = lattice.grid
        # A bond's rectangle, a mirror image and a volume that is handed over all stay within this.
        margin = 2 * abs(lattice.stencil).max(axis=0) + grid.dim + 3
        block = blocks[comm.rank] if cloud is None else np.array([[0] * grid.dim, grid.shape])
        self._corner = np.maximum(block[0] - margin, 0)
        self._shape = tuple((np.minimum(block[1] + margin, grid.shape) - self._corner).tolist())
        self._size = math.prod(self._shape)
        self._jumps = lattice.stencil @ [math.prod(self._shape[axis + 1 :]) for axis in range(grid.dim)]
        self._held = np.zeros(self._size, dtype=bool)
        if cloud is not None:
            self._held[self._places(cloud.sites)] = cloud.held

    def _sites(self, places: IndexArray) -> IndexArray:
        return np.column_stack(np.unravel_index(places, self._shape)) + self._corner

    def _places(self, sites: IndexArray) -> IndexArray:
        """-1 for a site beyond the window."""
        within = ((sites >= self._corner) & (sites < self._corner + self._shape)).all(axis=1)
        return np.where(within, np.ravel_multi_index(tuple((sites - self._corner).T), self._shape, mode="clip"), -1)

    def _cell_fractions(self, on_walls: bool) -> FloatArray:
        """Each site's fraction of its cell if it lies inside or, with `on_walls`, on a flux wall; else 0."""
        model = self._model
        grid = self._grid
        cell_fractions = np.empty(self._size, dtype=np.float32)
        for part in chunks(self._size, POINT_WIDTH):
            x = grid.positions(self._sites(np.arange(part.start, part.stop)))
            distances = distance_to(model.domain, x)
            if on_walls:
                cell_fractions[part] = reflection.cell_fractions(model, x, distances, grid.spacing)
            else:
                cell_fractions[part] = distances < -surface_tolerance(model.domain, grid.spacing)
            _check_bounds(model, x[cell_fractions[part] > 0], grid.spacing)
        cell_fractions[self._held] = 0
        return cell_fractions

    def patch(self) -> Patch:
        """This rank's patch. Collective."""
        model, grid = self._model, self._grid
        is_wall = model.conditions.is_wall
        walls = walls_of(model, grid, _FACETS_PER_CELL[grid.dim] if is_wall.any() else 1)
        has_walls = bool(is_wall[walls.conditions].any())
        may_mirror = has_walls and model.conditions.can_be_mirrored and not model.has_inner_walls
        mirrored = may_mirror and reflection.is_mirror_box(model, walls, grid, self._lattice.stencil)
        cell_fractions = self._cell_fractions(on_walls=mirrored)
        if not self._comm.any(cell_fractions.any()):
            raise InputError(
                f"No lattice point of spacing {grid.spacing:g} lies inside the domain, whose bounds are "
                f"{' to '.join(map(checks.place, bounds_of(model.domain)))}. Use a smaller spacing, and check that "
                "signed_distance is negative inside."
            )
        cells, keys = lattice_cells(walls, grid)
        cell_places = self._places(grid.sites(keys))
        if has_walls and not mirrored or model.has_inner_walls:
            built = self._with_cut_cells(
                rim_of(model, cells, grid, (cell_places >= 0) & self._held[cell_places]),
                cell_places,
                cell_fractions > 0,
            )
        else:
            built = self._with_whole_cells(cells, cell_places, cell_fractions, mirrored)
        resolution.report(model, built)
        return built

    def _select(self, unknown: Mask) -> None:
        """Number the points: the unknowns and whatever is within their horizon."""
        present = np.zeros(self._size, dtype=bool)
        if unknown.any():
            steps = self._grid.steps / self._grid.spacing
            distances = ndimage.distance_transform_edt(~unknown.reshape(self._shape), sampling=steps).ravel()
            longest = lengths(self._lattice.stencil * steps).max() * (1 + TOLERANCE / 2)  # Of partial volumes.
            present = distances < max(self._model.horizon / self._grid.spacing * (1 - TOLERANCE), longest)
        if self._cloud is not None:
            present[self._places(self._cloud.sites)] = True
        self._present = np.flatnonzero(present)
        self._numbers = np.full(self._size, -1, dtype=np.int32)
        self._numbers[self._present] = np.arange(len(self._present))
        sites = self._sites(self._present)
        self._owners = partition.owners_of(sites, self._blocks)
        self._rows = self._present[unknown[self._present] & (self._owners == self._comm.rank)]
        self._row_of = np.full(self._size + 1, -1, dtype=np.int32)  # The last entry answers for the place -1.
        self._row_of[self._rows] = np.arange(len(self._rows))
        self._exact = self._grid.positions(sites)
        self._keys = self._grid.keys(sites)
        self._points = self._exact
        if self._cloud is not None:
            listed = self._numbers[self._places(self._cloud.sites)]
            self._points = self._exact.copy()
            self._points[listed] = self._cloud.points
            self._keys[np.delete(np.arange(len(sites)), listed)] = np.arange(len(listed), len(sites))
            self._keys[listed] = np.arange(len(listed))

    def _bonds(self, factors: FloatArray, irregular: Mask, others: ListedBonds, short: ListedBonds) -> LatticeBonds:
        lattice = self._lattice
        places = self._rows.astype(np.int32)
        return LatticeBonds(
            lattice.stencil, lattice.weights, self._shape, places, self._numbers, factors, irregular, others, short
        )

    def _surroundings(self, cells: Cells, unknown: Mask, bonds: LatticeBonds, measures: Measures) -> Surroundings:
        held = self._points[self._held[self._present]]
        source = getattr(self._model.domain, "source", "the domain")
        return Surroundings(
            points=self._points,
            places=self._points,
            keys=self._keys,
            owners=self._owners,
            unknown=unknown[self._present],
            bonds=bonds,
            measures=measures,
            surface=accounting.surface_of(self._model, cells, held, np.zeros_like(held), held),
            spacing=self._grid.spacing if self._cloud is None else self._grid.cell_volume ** (1 / self._grid.dim),
            label=(lambda key: f"{source}: the point") if self._cloud is None else self._cloud.label,
            correction=None,
            grid=self._grid,
        )

    def _measures(self, interior: Mask, volumes: FloatArray, masses: FloatArray, excess: sparse.csr_array) -> Measures:
        scales = np.broadcast_to(self._grid.cell_volume, len(masses))
        return Measures(interior, volumes, masses, scales, excess, np.zeros(len(masses), dtype=bool))

    def _with_whole_cells(
        self, cells: Cells, cell_places: IndexArray, cell_fractions: FloatArray, mirrored: bool
    ) -> Patch:
        model, grid = self._model, self._grid
        self._select(cell_fractions > 0)
        masses = cell_fractions[self._rows].astype(float)

        def cell_fractions_at(sites: IndexArray) -> FloatArray:
            places = self._places(sites)
            return np.where(places >= 0, cell_fractions[places], 0)

        excess = accounting.whole_cell_excess(
            model, cells, grid, cell_fractions_at, lambda sites: self._row_of[self._places(sites)], len(masses)
        )
        measures = self._measures(np.ones(len(masses), dtype=bool), masses * grid.cell_volume, masses, excess)
        no_others = ListedBonds.none(len(masses))
        bonds = self._bonds(masses, np.zeros(len(masses), dtype=bool), no_others, no_others)
        near = self._surroundings(cells, cell_fractions > 0, bonds, measures)
        held = self._held[self._present]
        if mirrored:
            close = functools.partial(reflection.close_by_mirror, model, self._comm, near, held, self._exact)
        else:
            close = functools.partial(reflection.close_by_collar, model, near, held)
        return patch.build(model, self._comm, near, close, None if self._cloud else self._lattice)

    def _with_cut_cells(self, rim: Rim, cell_places: IndexArray, unknown: Mask) -> Patch:
        """`cell_places` is the place of each of the rim's cells."""
        model = self._model
        cells = rim.cells
        cell_volume = self._grid.cell_volume
        seen = cell_places >= 0
        interior = unknown.copy()
        unknown[cell_places[seen]] = rim.unknown[seen]
        interior[cell_places[seen]] = rim.interior[seen]
        self._select(unknown)
        given = self._given(rim, cell_places, unknown)
        rows = self._row_of[cell_places]
        count = len(self._rows)
        mine = rows >= 0
        links = rim.network.links.joined(film_links(model, cells, rim.places, rim.network.homes))
        links = links.take(mine[links.cells])
        live = unknown.copy()
        live[self._present[given >= 0]] = True
        stops, marked = obstacles.on_lattice(model, self._comm, self._grid, self._corner, unknown.reshape(self._shape))
        bonds = self._cut_bonds(self._open_fractions(rim, cell_places, live), marked, rows[links.cells], links)

        volumes = np.full(count, cell_volume)
        masses = np.ones(count)
        volumes[rows[mine]] = rim.volumes[mine]
        masses[rows[mine]] = rim.masses[mine] / cell_volume
        excess = accounting.excess_of(model, cells, cells.points, rim.volumes - rim.masses, rows, count)
        near = self._surroundings(cells, unknown, bonds, self._measures(interior[self._rows], volumes, masses, excess))
        moved = np.flatnonzero(seen & rim.unknown & (rim.places != cells.points).any(axis=1))
        places = near.points.copy()
        places[self._numbers[cell_places[moved]]] = rim.places[moved]
        near = replace(near, places=places, correction=_CUT_CELLS, obstacles=stops.of_points(self._present))
        near = accounting.with_link_ends(accounting.with_unlinked_films(model, near, rim.network.homes), links.ends)
        homes = np.where(rim.network.homes >= 0, rows[rim.network.homes], -1)
        supply = accounting.supply_of(model, cells, homes, near.measures.scales)
        sources = np.zeros(len(given), dtype=bool)
        sources[self._numbers[cell_places[seen & rim.interior]]] = True

        def close(outer: IndexArray) -> Closure:
            placed = replace(cells, points=rim.places)
            return close_by_network(model, placed, near.points, places, sources, given, outer, links, supply)

        return patch.build(model, self._comm, near, close, None if self._cloud else self._lattice)

    def _given(self, rim: Rim, cell_places: IndexArray, unknown: Mask) -> IndexArray:
        """For each point of the collar its condition, and -1 for the other points."""
        conditions = self._model.conditions
        elements = rim.cells.elements
        held = self._held[self._present]
        given = np.full(len(self._present), -1)
        if not conditions.is_wall[elements.conditions].all():
            outside = np.flatnonzero(~unknown[self._present] & ~held)
            known = np.zeros(self._size, dtype=bool)
            known[self._present[outside]] = ~conditions.is_wall[elements.condition_near(self._exact[outside])]
            known[cell_places[cell_places >= 0]] = rim.known[cell_places >= 0]
            known = known[self._present] & ~held
            given[known] = elements.condition_near(self._exact[known], ~conditions.is_wall)
        given[held] = conditions.at(self._points[held])
        return given

    def _open_fractions(self, rim: Rim, cell_places: IndexArray, live: Mask) -> FloatArray:
        """For each axis and site, the open fraction of the edge to the next site. Only `live` points have edges."""
        dim = self._grid.dim
        cells = rim.cells
        fractions = np.zeros((dim, *self._shape))
        for axis in range(dim):
            along = np.moveaxis(live.reshape(self._shape), axis, 0)
            np.moveaxis(fractions[axis], axis, 0)[:-1] = along[:-1] & along[1:]
        faces = np.flatnonzero((cell_places[cells.pairs] >= 0).all(axis=1))
        across = np.diff(cells.points[cells.pairs[faces]], axis=1)[:, 0]
        openings = rim.network.areas[faces] * lengths(across) / self._grid.cell_volume
        fractions.reshape(dim, -1)[across.argmax(axis=1), cell_places[cells.pairs[faces, 0]]] *= np.where(
            openings > 1 - SLIVER, 1, openings
        )
        return fractions

    def _cut_bonds(self, fractions: FloatArray, marked: Mask, link_rows: IndexArray, links: Links) -> LatticeBonds:
        """The rows' bonds, and the `links` to the points after the lattice's. No long bond passes `marked` cells."""
        stencil = self._lattice.stencil
        weights = self._lattice.weights
        grid = self._grid
        passable = long_bonds.passable_edges(fractions, marked)
        disturbed = long_bonds.near_walls(passable, stencil).ravel()[self._rows]
        disturbed[link_rows] = True
        rows = np.flatnonzero(disturbed)
        places = self._rows[rows]
        parts = functools.partial(long_bonds.row_weights, fractions, passable, places, stencil, weights)
        columns: list[long_bonds.Column] = []
        blends = None
        if not self._model.material.local or len(rows) * len(stencil) < _MOST_HELD:
            columns = [column for _, column in sorted(long_bonds.by_column(parts(), stencil), key=lambda pair: pair[0])]
        if not self._model.material.local:
            arms = links.ends - self._exact[self._numbers[self._rows[link_rows]]]
            offsets = stencil * grid.steps
            first = sum(len(column.rows) for column in columns)
            blends = handed_down(columns, list(parts()), offsets)
            blends = blends.joined(classical(first + np.arange(len(arms)), arms, offsets, weights))
        # A rule that is not exact for quadratics conducts this much more, and so must its links. A film does not.
        gain = float(np.mean(long_bonds.unit_weights(stencil, weights) * grid.steps**2))
        gains = np.where(self._model.conditions.has_film[links.conditions], 1.0, gain)
        link_ends = len(self._present) + np.arange(len(link_rows))

        linked = Group(link_rows, link_ends, gains * links.conductances / grid.cell_volume)

        def groups() -> Iterator[Group]:
            for number, column in enumerate(columns) if columns else long_bonds.by_column(parts(), stencil):
                yield Group(rows[column.rows], self._numbers[places[column.rows] + self._jumps[number]], column.weights)
            yield linked

        def unit_groups() -> Iterator[Group]:
            for offset in unit_stencil(grid.dim):
                axis = int(abs(offset).argmax())
                jump = offset[axis] * math.prod(self._shape[axis + 1 :])
                openings = fractions[axis].ravel()[places + min(jump, 0)]
                is_open = openings > 0
                weight = long_bonds.unit_weights(stencil, weights)[axis]
                yield Group(rows[is_open], self._numbers[places[is_open] + jump], weight * openings[is_open])
            yield linked

        plain = ListedBonds.none(np.count_nonzero(~disturbed))
        others, short = plain.among(disturbed, groups, blends), plain.among(disturbed, unit_groups, None)
        return self._bonds(np.broadcast_to(1.0, len(disturbed)), disturbed, others, short)


def _check_bounds(model: Model, inside: FloatArray, spacing: float) -> None:
    for column, lower, upper in zip(inside.T, *bounds_of(model.domain)):
        beyond = (column < lower - _BOUNDS_SLACK * spacing) | (column > upper + _BOUNDS_SLACK * spacing)
        if beyond.any():
            raise InputError(
                f"{type(model.domain).__name__}.signed_distance is negative at "
                f"{checks.place(inside[np.argmax(beyond)])}, outside its bounds. Widen the bounds, or check that the "
                "sign is negative inside."
            )
