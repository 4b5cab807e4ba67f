"""What makes the one-sided weights and fitted images of scattered points lose the balance."""

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import TINIEST, FloatArray, chunks, dot
from nlframe.discretization.cells import Cells
from nlframe.discretization.flux_data import WallMeans
from nlframe.domains.outline import FACING
from nlframe.problem.model import Model
from nlframe.samplers.variables import probe_nodes

_JUMP = 1.5  # The least ratio of diffusivities that counts as a jump.
_HALVINGS = 4  # A ratio that outlives so many halvings of the distance is a jump, and not a steep slope.
_ROUGH = 4  # A cloud is only good to about 2 % of the flux anyway.
_BENT = 0.77  # Normals with a smaller product, over 40° apart within a horizon, make a corner.
_SQUARE = 0.02  # Normals with a product this near 0 make a right angle, in which mirror images are sound.
_OPPOSED = -0.95  # Normals with a smaller product are the two sides of a thin part.
_SHORT_BOND = 1e-4  # Spacings: the bond at which a two-point coefficient is looked at.


def hazards_of(model: Model, cells: Cells, has_held: bool, obstacles: FloatArray) -> FloatArray:
    """Places on the `obstacles`, the point sources and the material's jumps and, if there are any or the walls are not
    plain, on all walls.
    """
    conditions = model.conditions
    present = cells.walls.conditions
    inner = np.concatenate([_jumps(model, cells), obstacles, model.sources.positions])
    on_walls = cells.walls.outline.centroids[(conditions.is_wall | ~conditions.conducts)[present]]
    # Nothing holds an insulated body's total in place, so a small loss would add up in time.
    is_loose = model.initial is not None or model.reaction is not None
    insulated = is_loose and not conditions.fixes_value[present].any()
    if len(on_walls) == 0:
        return inner
    is_plain = conditions.can_be_mirrored and not (len(inner) or has_held or insulated)
    if is_plain and not _has_corners(model, cells) and not _has_rough_flux(model, cells):
        return inner
    return np.concatenate([inner, on_walls])


def _probes(model: Model, random: bool) -> FloatArray:
    """Values of xi. One will do unless `random`."""
    return probe_nodes(model.variables, None if random else 1)


def _logarithm(values: FloatArray) -> FloatArray:
    return np.log(values + TINIEST)  # A pore's is finite too.


def _jumps(model: Model, cells: Cells) -> FloatArray:
    """Places between neighbouring points at which the material jumps, for any of a few values of xi."""
    material = model.material
    step = _SHORT_BOND * cells.walls.outline.spacing
    pairs = cells.pairs[cells.areas > 0]
    found = [cells.points[pairs[material.random_joints(cells.points, pairs)]].mean(axis=1)]
    at_points = material.jumps_at(cells.points, step)
    for xi in _probes(model, material.random):
        try:
            with np.errstate(all="ignore"):
                values = _logarithm(at_points(xi))[pairs]
                steep = abs(values[:, 0] - values[:, 1]) > np.log(_JUMP)
                values = values[steep]
                ends = cells.points[pairs[steep]]
                for _ in range(_HALVINGS):
                    middles = ends.mean(axis=1)
                    between = _logarithm(material.jumps_at(middles, step)(xi))
                    nearer = np.arange(len(ends)), abs(values - between[:, None]).argmin(axis=1)
                    values[nearer], ends[nearer] = between, middles
        except Exception:  # The solve will meet this error itself if it matters, and can say at which node.
            continue
        found.append(ends[abs(values[:, 0] - values[:, 1]) > np.log(_JUMP)].mean(axis=1))
    return np.concatenate(found)


def _has_corners(model: Model, cells: Cells) -> bool:
    """Whether an image could serve two walls: at a gap, a thin part, most corners, or a change of condition."""
    conditions = model.conditions
    elements = cells.elements
    horizon = model.horizon
    tree = KDTree(elements.points)
    kinds = conditions.likeness[elements.conditions]
    walls = np.flatnonzero(conditions.is_wall[elements.conditions])
    for part in chunks(len(walls), 4 * (4 * horizon / cells.walls.outline.spacing) ** (tree.m - 1)):
        near = KDTree(elements.points[walls[part]]).sparse_distance_matrix(tree, 2 * horizon, output_type="ndarray")
        first = walls[part][near["i"]]
        second = near["j"]
        close = near["v"] < horizon
        products = dot(elements.normals[first], elements.normals[second])
        concave = dot(elements.points[second] - elements.points[first], elements.normals[first]) > 0
        held = conditions.fixes_value[elements.conditions[[first, second]]].all(axis=0)
        sound = ~concave & (products > _OPPOSED) & (held | (abs(products) < _SQUARE))
        corner = close & np.where(products < _BENT, ~sound, kinds[first] != kinds[second])
        if (corner | concave & (products < FACING)).any():
            return True
    return False


def _has_rough_flux(model: Model, cells: Cells) -> bool:
    """Whether some flux data vary too fast to be sampled, or may do so at a time that is not known here."""
    for number in np.unique(cells.elements.conditions):
        data = model.conditions.data[number]
        if not model.conditions.is_flux[number] or data.constant:
            continue
        if data.timed:
            return True
        means = WallMeans(cells, number, data)
        for xi in _probes(model, data.random):
            try:
                if means.roughness(means(xi, 0.0), xi, 0.0) > _ROUGH:
                    return True
            except Exception:  # As for the material.
                continue
    return False
