"""`Barriers`: the few bonds whose coefficient is not just the material's."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, lengths, sum_by, unit_vectors
from nlframe.discretization import films, thin_conductors
from nlframe.discretization.interfaces import Tracer
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.discretization.sharp import SharpBonds, moving_bonds
from nlframe.domains.cuts import Cuts, Hits
from nlframe.errors import warn
from nlframe.functions import check_not_negative
from nlframe.problem.model import Model

_LONGEST_BOND = 5  # Spacings beyond the horizon, which a link or the bond of a Voronoi cell can have.
_MOST_TRACED = 3e7  # Bonds around the gaps in a free surface.
_SHALLOW = 1e-3  # Spacings. No interface is looked for between a wall and a point so near it.

Edit = Callable[[FloatArray, FloatArray], FloatArray]  # From xi and some bonds' coefficients to their new ones.


class Barriers:
    """Sharp interfaces, cracks, films and free surfaces, which act in that order on the numbered `bonds`.

    Without `lists_absent`, the bonds to a closure's absent points are left to the caller. Building this is collective.
    """

    def __init__(self, model: Model, patch: Patch, lists_absent: bool = True) -> None:
        self._lists_absent = lists_absent
        self._model = model
        self._patch = patch
        self._edits: list[tuple[IndexArray, Edit]] = []
        closure = patch.closure
        self._to_film = np.zeros(len(patch.points), dtype=bool)
        if closure.films is not None:
            self._to_film[patch.columns + closure.films.outer] = True
        if patch.obstacles.at_interface is not None:
            self._add_interfaces(patch.obstacles.at_interface)
        if patch.obstacles.cuts is not None:
            self._add_cracks(patch.obstacles.cuts)
        self._add_films()
        self._add_free_surfaces()
        self.bonds = np.unique(np.concatenate([np.zeros(0, dtype=int), *(bonds for bonds, _ in self._edits)]))
        self.is_inner = ~self._to_film[patch.bonds.ends_of(self.bonds)]
        """Which of the `bonds` do not pass a film."""
        self._edits = [(np.searchsorted(self.bonds, bonds), edit) for bonds, edit in self._edits if len(bonds)]

    def __call__(self, xi: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Changes the material's `coefficients` of the bonds, and returns them."""
        for places, edit in self._edits:
            coefficients[places] = edit(xi, coefficients[places])
        return coefficients

    def _bonds_to(self, marked: Mask) -> IndexArray:
        return self._patch.bonds.to(marked)

    def _rows_near(self, places: FloatArray, reach: float) -> IndexArray:
        patch = self._patch
        return np.flatnonzero(KDTree(places).query(patch.points[: patch.rows], distance_upper_bound=reach)[0] < reach)

    def _lines(self, bonds: IndexArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The bonds' ends among `x`. A bond and its reverse give the same line, and so the same numbers to the bit."""
        patch = self._patch
        rows = patch.bonds.rows_of(bonds)
        ends = patch.bonds.ends_of(bonds)
        is_reversed = patch.keys[ends] < patch.keys[rows]
        return x[np.where(is_reversed, ends, rows)], x[np.where(is_reversed, rows, ends)]

    def _add_interfaces(self, at_interface: Mask) -> None:
        patch = self._patch
        closure = patch.closure
        x = patch.points.copy()
        is_link = (patch.keys == NO_KEY) & np.concatenate(
            [np.zeros(patch.columns, dtype=bool), closure.conditions >= 0]
        )
        is_skipped = (patch.keys == NO_KEY) & ~is_link
        if closure.films is not None:
            x[patch.columns + closure.films.outer] = closure.films.feet
            is_skipped[patch.columns + closure.films.outer] = closure.films.depths < _SHALLOW * patch.spacing
        chosen = at_interface if patch.grid is not None else np.zeros(len(x), dtype=bool)
        bonds = np.union1d(
            self._bonds_to(chosen | is_link), patch.bonds.of_rows(np.flatnonzero(at_interface[: patch.rows]))
        )
        bonds = bonds[~is_skipped[patch.bonds.ends_of(bonds)]]
        steps = None if patch.grid is None else patch.grid.steps
        joins_cells = (patch.bonds.ends_of(bonds) < patch.columns) & (patch.grid is not None)
        unjoined = [x[:0]]
        for continued in (False, True):
            some = bonds[joins_cells == continued]
            if len(some) == 0:
                continue
            lines = self._lines(some, x)
            if patch.obstacles.moving:
                self._edits.append((some, moving_bonds(self._model, *lines, patch.spacing, steps, continued)))
            else:
                traced = SharpBonds(self._model, Tracer(self._model, patch.spacing), *lines, steps, continued)
                self._edits.append((some, traced))
                unjoined.append(traced.unjoined)
        thin_conductors.report_unjoined(patch.comm, np.concatenate(unjoined))

    def _crossed(self, hits: Hits, spans: FloatArray) -> tuple[IndexArray, Callable[[FloatArray], FloatArray]]:
        """The segments that have `hits`, and the sum over those of resistance / (span·cos), as a function of xi.

        A face that a segment crosses has the fraction |cos| of its area on the crack.
        """
        segments, labels = np.unique(hits.segments, return_inverse=True)
        divisors = hits.cosines * spans[hits.segments]
        contacts = []
        for number, crack in enumerate(self._model.cracks):
            here = np.flatnonzero(hits.cracks == number)
            if crack.contact is not None and len(here):
                contacts.append((here, crack.contact.name, crack.contact.at(hits.places[here])))

        def in_series(xi: FloatArray) -> FloatArray:
            resistances = np.full(len(labels), np.inf)
            for here, name, resistance in contacts:
                resistances[here] = check_not_negative(name, resistance(xi), hits.places[here])
            return sum_by(labels, resistances / divisors, len(segments))

        return segments, in_series

    def _add_in_series(self, bonds: IndexArray, hits: Hits, spans: FloatArray) -> None:
        segments, in_series = self._crossed(hits, spans)

        def edit(xi: FloatArray, coefficients: FloatArray) -> FloatArray:
            with np.errstate(divide="ignore"):
                return 1 / (1 / coefficients + in_series(xi))

        self._edits.append((bonds[segments], edit))

    def _add_cracks(self, cuts: Cuts) -> None:
        patch = self._patch
        rows = self._rows_near(cuts.outline.centroids, self._model.horizon + _LONGEST_BOND * patch.spacing)
        near = patch.bonds.of_rows(rows[patch.bonds.is_irregular[rows]])
        near = near[~self._to_film[patch.bonds.ends_of(near)]]
        x = np.concatenate([patch.places[: patch.columns], patch.points[patch.columns :]])
        starts, ends = self._lines(near, x)
        # A link that ends just where a crack meets the wall has no side of its own, and counts as crossing.
        is_link = patch.keys[patch.bonds.ends_of(near)] == NO_KEY
        starts[is_link] += _SHALLOW * patch.spacing * unit_vectors(starts[is_link] - ends[is_link])
        self._add_in_series(near, cuts.hits(starts, ends), lengths(np.subtract(*self._lines(near, patch.points))))

    def _add_films(self) -> None:
        patch = self._patch
        found = patch.closure.films
        if found is None:
            return
        bonds = self._bonds_to(self._to_film)
        outer = patch.bonds.ends_of(bonds) - patch.columns
        numbers = np.searchsorted(found.outer, outer)
        feet = found.feet[numbers]
        film_at = films.film_coefficients(self._model, patch.surface.cells, feet, found.elements[numbers])
        depths = found.depths[numbers]
        self._edits.append((bonds, lambda xi, plain: films.transmittances(film_at(xi), plain, depths, patch.spacing)))
        if patch.obstacles.cuts is not None:  # One may lie between a point and its wall.
            hits = patch.obstacles.cuts.hits(patch.places[patch.bonds.rows_of(bonds)], feet)
            self._add_in_series(bonds, hits, np.ones(len(bonds)))

    def _add_free_surfaces(self) -> None:
        """Bonds that come back across a gap are absent, as are those that end beyond a free surface."""
        patch = self._patch
        if self._model.conditions.conducts.all():
            return
        outline = patch.surface.cells.walls.outline
        elements = patch.surface.cells.elements
        is_free = ~self._model.conditions.conducts[elements.conditions]
        points = elements.points[is_free]
        normals = elements.normals[is_free]
        rays = outline.crossings(points + outline.nudge * normals, points + self._model.horizon * normals)
        at_gaps = points[np.unique(rays.segments[~rays.leaving])]
        rows = self._rows_near(at_gaps, self._model.horizon + patch.spacing)
        if patch.comm.sum(np.diff(patch.bonds.indptr)[rows].sum()) > _MOST_TRACED:
            warn(
                f"Near {checks.place(at_gaps[0])} the body has a gap narrower than the horizon, with too many bonds "
                "around it to trace, so those that join its two sides are kept. To cut them, use a coarser spacing."
            )
            rows = rows[:0]
        near = patch.bonds.of_rows(rows)
        near = near[patch.keys[patch.bonds.ends_of(near)] != NO_KEY]
        found = [
            near[part][outline.separates(*self._lines(near[part], patch.points))] for part in chunks(len(near), 16)
        ]
        if self._lists_absent and patch.closure.absent is not None:
            is_absent = np.zeros(len(patch.points), dtype=bool)
            is_absent[patch.columns + patch.closure.absent] = True
            found.append(self._bonds_to(is_absent))
        bonds = np.unique(np.concatenate([near[:0], *found]))
        self._edits.append((bonds, lambda xi, plain: np.zeros(len(plain))))
