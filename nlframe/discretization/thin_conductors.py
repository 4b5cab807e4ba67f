"""Warnings of thin conductors that sharp interfaces cannot carry."""

import math

import numpy as np

from nlframe import checks
from nlframe.arrays import POINT_WIDTH, FloatArray, IndexArray, chunks, tensor_points, unit_vectors
from nlframe.discretization.interfaces import Jumps, Tracer
from nlframe.discretization.thin_layers import HIGH_CONTRAST
from nlframe.domains.grid import Grid
from nlframe.errors import warn
from nlframe.parallel.communicator import Communicator

_CONTRAST = math.log(HIGH_CONTRAST)
_RING = 2.0  # Spacings: the distance at which a conductor's surroundings are looked at.
_WIRE = 0.1  # A conductor that fills less of the sphere of that radius is a wire.
_LEAST_PLACES = 6  # Fewer are a grain, or an interface that meets a wall.


def ring_around(dim: int) -> FloatArray:
    """Offsets, in spacings, that surround a place."""
    directions = tensor_points([np.linspace(-1, 1, 7 if dim == 2 else 3)] * dim)
    return _RING * unit_vectors(directions[abs(directions).max(axis=1) == 1])


def _of_all_ranks(comm: Communicator, places: FloatArray) -> FloatArray:
    """Each once, and in the same order on any ranks."""
    return np.unique(np.concatenate(comm.allgather(places)), axis=0)


def report_wires(comm: Communicator, tracer: Tracer, grid: Grid, sites: IndexArray) -> None:
    """In 3-D, of wires that pass between the lines of the lattice, beside these `sites`. Collective."""
    found = [np.zeros((0, 3))]
    corners = tensor_points([np.array([-0.5, 0.5])] * 3) * grid.steps
    ring = ring_around(3) * grid.steps

    def logarithms(x: FloatArray) -> FloatArray:
        """log a at the tracer's first node, and not a number outside the body."""
        flat = x.reshape(-1, 3)
        return np.where(tracer.inside(flat), tracer.phases(flat)[:, 1], np.nan).reshape(x.shape[:-1])

    for part in chunks(len(sites), len(ring) * POINT_WIDTH):
        centres = grid.positions(sites[part] + 0.5)
        levels = logarithms(centres) - _CONTRAST
        for offsets, most in ((corners[:1], 0), (corners, 0), (ring, _WIRE)):
            is_alone = (logarithms(centres[:, None] + offsets) > levels[:, None]).mean(axis=1) <= most
            is_alone &= np.isfinite(levels)
            centres, levels = centres[is_alone], levels[is_alone]
        found.append(centres)
    places = _of_all_ranks(comm, np.concatenate(found))
    if len(places) >= _LEAST_PLACES:
        warn(
            f"Near {checks.place(places[0])} a good conductor is a wire or a grain that passes between the points, so "
            "what flows along it can be wrong many times over. Use a spacing below half of its width."
        )


def report_unjoined(comm: Communicator, places: FloatArray) -> None:
    """Of the `places` at which a conductor is left in pieces. Collective."""
    places = _of_all_ranks(comm, places)
    if len(places) >= _LEAST_PLACES:
        warn(
            f"Near {checks.place(places[0])} a thin conductor is slanted or bent, within a spacing of a barrier or of "
            "another conductor. The flow across is right, but far too little may flow along it. Use a finer spacing."
        )


def report_in_cloud(jumps: Jumps, places: FloatArray, first_to_wall: int) -> None:
    """Of layers and skins among scattered points. The lines from the number `first_to_wall` on end at the surface."""
    rises = (jumps.after[:, 1:] - jumps.before[:, 1:]).max(axis=1)
    layers = jumps.layers()
    conductors = layers[rises[layers] > 0]
    skins = np.flatnonzero((jumps.lines >= first_to_wall) & (rises > _CONTRAST))
    if len(skins) >= max(_LEAST_PLACES, np.count_nonzero((jumps.lines < first_to_wall) & (abs(rises) > _CONTRAST))):
        conductors = np.concatenate([conductors, skins])
    if len(conductors) and places.shape[1] > 1:
        warn(
            f"Near {checks.place(places[conductors[0]])} a good conductor is thinner than the distance between the "
            "points. On scattered points too little then flows along it. Use a lattice, with Meshfree(spacing=...)."
        )
