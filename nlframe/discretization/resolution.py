"""Warnings of geometry that the points do not resolve."""

import numpy as np
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import dot, lengths, sum_by
from nlframe.discretization.patch import Patch
from nlframe.domains.base import FREE, distance_to
from nlframe.domains.cracks import rim_of
from nlframe.domains.cuts import AT_SURFACE, Cuts
from nlframe.errors import warn
from nlframe.problem.model import Model
from nlframe.problem.names import REST

_SHEET = 0.95  # Walls that are more nearly opposite than this, within 18°, bound a slit or a hole, and not a notch.
_LEAST_CONTACT = 2  # Spacings.
_FARTHEST_WALL = 4  # Spacings from an unknown; only the tip of a very sharp corner is farther.
_LEAST_STRANDED = 0.02  # The fraction of the surface that may be so far.
_LIGAMENT = 0.75  # Spacings.
_LEAST_SHIELDED = 0.1  # Of the flux walls. Less may be a crack's mouth.
_NARROW = 0.99  # Spacings. A gap of exactly one spacing is resolved.


def report(model: Model, patch: Patch) -> None:
    """Warn of each kind of feature that is too fine, once. Collective."""
    conditions = model.conditions
    cells = patch.surface.cells
    elements = cells.elements
    closure = patch.closure
    spacing = cells.walls.outline.spacing
    reached = np.concatenate(
        [closure.site_conditions, elements.conditions[~conditions.fixes_value[elements.conditions]]]
    )
    used = patch.comm.sum(np.bincount(reached, minlength=len(conditions.names))) > 0
    unused = [number for number, name in enumerate(conditions.names) if not used[number] and name not in (REST, FREE)]
    for number in unused:
        warn(
            f"The condition on {conditions.names[number]!r} reaches no point, so it has no effect. Use a finer "
            "spacing, or list it before the conditions that cover the same surface."
        )
    _report_regions(model, patch)
    if patch.obstacles.cuts is not None:
        _report_ligaments(model, spacing)
        _report_shielded_walls(model, patch, patch.obstacles.cuts)
    too_fine = cells.walls.tracing.too_fine
    if len(too_fine):
        warn(
            f"Near {checks.place(too_fine[0])} the signed distance has a slit or a fin that is too fine to trace, "
            "so some of its walls are missing. Use a finer spacing, or build that part from a Box, a Polygon or a "
            "mesh, whose walls are kept however close they are."
        )
        return
    narrow = (elements.gaps < _NARROW * spacing) & (elements.parallel > _SHEET) & ~np.isin(elements.conditions, unused)
    if narrow.any():
        first = int(np.argmax(narrow))
        effect = "Its walls are kept, but are placed only to within a spacing, which makes the error first order"
        if not conditions.is_wall[elements.conditions[first]]:
            effect = 'Its collar holds few points or none, and bonds reach across it; on="surface" would keep its walls'
        warn(
            f"Near {checks.place(elements.points[first])} the body has a gap of {elements.gaps[first]:.3g}, narrower "
            f"than the spacing. {effect}. Use a spacing below that width if the gap matters."
        )
    _report_contacts(model, patch, unused)
    _report_stranded(model, patch)


def _report_regions(model: Model, patch: Patch) -> None:
    for what, data in (("source", model.sources), ("capacity", model.capacity), ("reaction", model.reaction)):
        for name in [] if data is None else data.empty_regions(patch.places[: patch.rows], patch.comm.sum):
            warn(f"The region {name!r} holds no point, so its {what} has no effect. Use a spacing below its thickness.")
    if patch.obstacles.at_interface is not None:  # Sharp interfaces are looked for between the points too.
        return
    for name in model.material.empty_regions(patch.places, patch.comm.sum):
        warn(
            f"The region {name!r} holds no point, so its coefficient has no effect. Use a spacing below its "
            'thickness, or interfaces="sharp".'
        )


def _report_ligaments(model: Model, spacing: float) -> None:
    """A crack's end may cut the last edge before a wall that it does not reach."""
    if model.domain.dim == 1:
        return
    sides, outward = (np.concatenate(parts) for parts in zip(*(rim_of(crack.corners) for crack in model.cracks)))
    ends = sides.mean(axis=1)
    depths = -distance_to(model.domain, ends) / spacing
    is_short = (depths > AT_SURFACE) & (distance_to(model.domain, ends + _LIGAMENT * spacing * outward) > 0)
    if is_short.any():
        warn(
            f"At {checks.place(ends[np.argmax(is_short)])} a crack ends within a cell of the surface, so it may count "
            "as reaching it. Use a spacing below that distance or, if it is meant to, carry it to the surface."
        )


def _report_shielded_walls(model: Model, patch: Patch, cuts: Cuts) -> None:
    """A flux is given to the wall's cell, also if a crack lies between the wall and that cell's point."""
    cells = patch.surface.cells
    elements = cells.elements
    is_loaded = model.conditions.is_flux & [not data.vanishes for data in model.conditions.data]
    loaded = np.flatnonzero(is_loaded[elements.conditions])
    walls = elements.points[loaded]
    depths = np.maximum(dot(walls - cells.points[elements.cells[loaded]], elements.normals[loaded]), 0)
    is_shielded = cuts.separates(walls - depths[:, None] * elements.normals[loaded], walls) & (depths > 0)
    if elements.areas[loaded[is_shielded]].sum() > _LEAST_SHIELDED * elements.areas[loaded].sum():
        warn(
            f"Near {checks.place(walls[np.argmax(is_shielded)])} a crack lies between a flux wall and the nearest "
            "points, so the flux passes it unhindered. Use a spacing below the crack's distance from the wall."
        )


def _report_contacts(model: Model, patch: Patch, unused: list[int]) -> None:
    """The resistance of a small Dirichlet patch in a flux wall depends on its size, which the cells blur."""
    elements = patch.surface.cells.elements
    conditions = model.conditions
    dim = patch.points.shape[1]
    areas = sum_by(elements.conditions, elements.areas, len(conditions.names))
    small = conditions.is_dirichlet & (areas > 0) & (areas < (_LEAST_CONTACT * elements.spacing) ** (dim - 1))
    supplying = ~conditions.fixes_value[elements.conditions]
    for number in np.setdiff1d(np.flatnonzero(small), unused):
        first = np.argmax(elements.conditions == number)
        beside = supplying & (lengths(elements.points - elements.points[first]) < 2 * _LEAST_CONTACT * elements.spacing)
        if (dot(elements.normals[beside], elements.normals[first]) > _SHEET).any():
            warn(
                f"The condition on {conditions.names[number]!r} covers less than {_LEAST_CONTACT} spacings of a flux "
                "wall, so it acts as a larger contact than it is. Use a finer spacing."
            )


def _report_stranded(model: Model, patch: Patch) -> None:
    """A fin with Dirichlet data on both sides, or a part that a cloud does not fill, can be left with no unknown."""
    elements = patch.surface.cells.elements
    reach = max(_FARTHEST_WALL * patch.surface.cells.walls.outline.spacing, 0 if patch.lattice else model.horizon)
    walls = np.flatnonzero(model.conditions.is_wall[elements.conditions] & (patch.correction is not None))
    if len(walls) == 0 or model.domain.own_cloud() is not None:
        return
    points = patch.points[: patch.rows]
    points = points[patch.bonds.is_irregular]  # The others are far from any wall.
    distances = KDTree(points, balanced_tree=False).query(elements.points[walls], distance_upper_bound=reach)[0]
    stranded = walls[patch.comm.max(np.isfinite(distances).astype(float)) == 0]
    if elements.areas[stranded].sum() > _LEAST_STRANDED * elements.areas.sum():
        warn(
            f"Near {checks.place(elements.points[stranded[len(stranded) // 2]])} a part of the body holds no point, "
            "so the solution there is not resolved. Use a spacing below its thickness, or add points there."
        )
