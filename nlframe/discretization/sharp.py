"""The coefficient of a short bond at a sharp interface.

Along the bond the materials are in series, and across its cell's face they lie side by side. The product of the two
means is exact for layers that are parallel or normal to the bond. At a slanted interface only the series is used, which
lets nothing leak through a barrier, unless a thin conductor crosses the face: the series would cut that to pieces.
"""

from collections.abc import Callable

import numpy as np

from nlframe.arrays import FloatArray, Mask, sum_by
from nlframe.discretization.interfaces import Jumps, Segments, Tracer, differ
from nlframe.discretization.thin_conductors import ring_around
from nlframe.problem.model import Model

_MARGIN = 1e-4  # Of a line: an interface through its very end is not on it.
_ALONG, _ACROSS = 0.45, 1e-3  # Of a bond and of a face: where a parallel interface must be found again.
_STRAIGHT = 2.4  # Spacings: the length over which a conductor must follow the lattice to count as straight.
_CONDUCTOR = 1.0  # In log a.
_THIN = 0.35  # A conductor that fills less of the ring around it is thin.
_PORE, _NOTHING = 1e-60, 1e-45  # Of the largest diffusivity: what stands for 0 in a ratio, and what is then 0 again.


class SharpBonds:
    """For bonds from `starts` to `ends`. On a lattice, `steps` are a cell's sides; a cloud's bonds have no faces.

    With `continued`, a bond that leaves the body meets the material of the nearest wall there.
    """

    def __init__(
        self,
        model: Model,
        tracer: Tracer,
        starts: FloatArray,
        ends: FloatArray,
        steps: FloatArray | None,
        continued: bool,
    ) -> None:
        self._model = model
        self._tracer = tracer
        self._count = len(starts)
        self._continued = continued
        along = tracer.continued() if continued else tracer
        jumps = along.jumps(starts, ends, _MARGIN)
        self._series = along.segments(starts, ends, jumps)
        self._is_seen = np.bincount(self._series.lines, minlength=self._count) > 0
        self._along = model.material.at_points(self._series.places)
        self._faces: Segments | None = None
        self._bridges = np.zeros(0, dtype=int)
        self.unjoined = starts[:0]
        """Places where a thin conductor is left in pieces, since joining those would short a barrier beside it."""
        if steps is not None and len(steps) > 1:
            self._find_faces(starts, ends, steps)
            self._find_bridges(starts, ends, steps, jumps.inner())

    def _find_faces(self, starts: FloatArray, ends: FloatArray, steps: FloatArray) -> None:
        """A line along each axis of a bond's face stands for that face. Only lines with a jump are kept."""
        tracer = self._tracer
        middles = (starts + ends) / 2
        is_across = np.arange(len(steps)) != abs(ends - starts).argmax(axis=1)[:, None]
        bonds, axes = np.nonzero(is_across & (tracer.inside(middles) | self._continued)[:, None])
        halves = np.diag(steps / 2)[axes]
        lower = middles[bonds] - halves
        upper = middles[bonds] + halves
        jumps = tracer.jumps(lower, upper, _MARGIN)
        inner = jumps.inner()
        is_slanted = ~self._are_parallel(
            inner.places(lower, upper), (ends - starts)[bonds[inner.lines]], halves[inner.lines]
        )
        kept = np.unique(inner.lines)
        if len(kept) == 0:
            return
        jumps = jumps.take(np.isin(jumps.lines, kept))
        jumps = Jumps(np.searchsorted(kept, jumps.lines), jumps.along, jumps.before, jumps.after)
        self._faces = tracer.segments(lower[kept], upper[kept], jumps)
        self._face_bonds = bonds[kept]
        self._across = self._model.material.at_points(self._faces.places)
        self._at_middles = self._model.material.at_points(tracer.in_body(middles[self._face_bonds]))
        self._is_parallel = ~np.isin(self._face_bonds, bonds[inner.lines[is_slanted]])
        self._is_wire = ~self._is_parallel
        means = self._face_means(self._across(tracer.nodes[0]))
        self._is_wire[self._is_wire] = self._may_join(
            middles[self._face_bonds[self._is_wire]], means[self._is_wire], steps
        )

    def _find_bridges(self, starts: FloatArray, ends: FloatArray, steps: FloatArray, jumps: Jumps) -> None:
        """The bonds whose face lies within a thin conductor, of which each of their cells so holds a part.

        The series would part the two. That does no harm, and is exact for a flow across, along a straight conductor
        that follows the lattice. But where it is slanted, bends or is fed by a point source, they must be joined.
        """
        tracer = self._tracer
        middles = (starts + ends) / 2
        jumps = jumps.take(tracer.inside(middles[jumps.lines]))
        rises = (jumps.after[:, 1] - jumps.before[:, 1]) * np.sign(0.5 - jumps.along)  # Towards the middle.
        jumps = jumps.take((rises > _CONDUCTOR) & (abs(jumps.along - 0.5) > _ACROSS))
        places = jumps.places(starts, ends)
        arms = (ends - starts)[jumps.lines]
        is_plain = np.ones(len(places), dtype=bool)
        for axis, step in enumerate(np.diag(steps)):
            across = np.flatnonzero(arms[:, axis] == 0)
            is_plain[across] &= self._are_parallel(places[across], _STRAIGHT * step, arms[across])
        for well in self._model.sources.positions:
            is_plain &= (abs(places - well) > _STRAIGHT * steps).any(axis=1)
        bonds = np.unique(jumps.lines[~is_plain])
        if self._faces is not None:
            bonds = np.setdiff1d(bonds, self._face_bonds)
        material = self._model.material
        values = material.at_points(middles[bonds])(tracer.nodes[0])
        self._bridges = bonds[self._may_join(middles[bonds], values, steps)]
        self._at_bridges = material.at_points(middles[self._bridges])

    def _are_parallel(self, places: FloatArray, arms: FloatArray, halves: FloatArray) -> Mask:
        """Whether the interface at each of the places runs along its bond's arm."""
        is_parallel = np.ones(len(places), dtype=bool)
        for shifted in (places - _ALONG * arms, places + _ALONG * arms):
            sides = (self._tracer.phases(shifted + side * _ACROSS * halves) for side in (-1, 1))
            is_parallel &= differ(*sides) | ~self._tracer.inside(shifted)
        return is_parallel

    def _may_join(self, middles: FloatArray, means: FloatArray, steps: FloatArray) -> Mask:
        """Whether each of the middles is at a thin conductor with no barrier within a spacing, such as a cladding."""
        may_join = self._is_thin(middles, means, steps)
        thin = np.flatnonzero(may_join)
        for step in np.diag(steps):
            jumps = self._tracer.jumps(middles[thin] - step, middles[thin] + step).inner()
            may_join[thin[jumps.barred_lines()]] = False
        self.unjoined = np.concatenate([self.unjoined, middles[thin[~may_join[thin]]]])
        return may_join

    def _is_thin(self, middles: FloatArray, means: FloatArray, steps: FloatArray) -> Mask:
        """Whether little around each of the middles conducts as well as its face does."""
        offsets = steps * ring_around(len(steps))
        ring = (middles[:, None] + offsets).reshape(-1, len(steps))
        inside = np.flatnonzero(self._tracer.inside(ring))
        owners = inside // len(offsets)
        conducts = self._model.material.at_points(ring[inside])(self._tracer.nodes[0]) > means[owners] / 2
        return np.bincount(owners, conducts, len(middles)) < _THIN * np.bincount(owners, minlength=len(middles))

    def _face_means(self, values: FloatArray) -> FloatArray:
        assert self._faces is not None
        return sum_by(self._faces.lines, self._faces.fractions * values, len(self._face_bonds))

    def __call__(self, xi: FloatArray, plain: FloatArray) -> FloatArray:
        """The coefficients. A bond that is nowhere in the body keeps its `plain` one."""
        along = self._along(xi)
        across = np.zeros(0) if self._faces is None else self._across(xi)
        largest = max(along.max(initial=0), across.max(initial=0)) or 1.0
        resistances = sum_by(self._series.lines, self._series.fractions / (along / largest + _PORE), self._count)
        values = np.divide(1, resistances, out=np.zeros(self._count), where=self._is_seen)
        if self._faces is not None:
            bonds = self._face_bonds
            means = self._face_means(across / largest) + _PORE
            bounds = values.copy()
            np.maximum.at(bounds, bonds[self._faces.lines], across / largest)
            ratios = means / (self._at_middles(xi) / largest + _PORE)
            np.multiply.at(values, bonds[self._is_parallel], ratios[self._is_parallel])
            np.maximum.at(values, bonds[self._is_wire], means[self._is_wire])
            values = np.minimum(values, bounds)
        values = np.where(self._is_seen, np.where(values > _NOTHING, largest * values, 0), plain)
        if len(self._bridges):
            values[self._bridges] = np.maximum(values[self._bridges], self._at_bridges(xi))
        return values


def moving_bonds(
    model: Model, starts: FloatArray, ends: FloatArray, spacing: float, steps: FloatArray | None, continued: bool
) -> Callable[[FloatArray, FloatArray], FloatArray]:
    """`SharpBonds` that are traced anew for each xi."""

    def coefficients(xi: FloatArray, plain: FloatArray) -> FloatArray:
        return SharpBonds(model, Tracer(model, spacing, xi[None]), starts, ends, steps, continued)(xi, plain)

    return coefficients
