"""On which sites a study has its rough fields drawn."""

import math

import numpy as np

from nlframe.coefficients.rasters import SITES_PER_SPACING, Drawing, Raster
from nlframe.discretization.patch import Patch
from nlframe.domains.base import bounds_of
from nlframe.problem.model import Model

_TRIAL_STEPS = 8


def trial_drawing(model: Model) -> Drawing:
    """A cheap one, for looking at the material before the points are known."""
    lower, upper = bounds_of(model.domain)
    return Drawing(Raster.around((lower, upper), (upper - lower) / _TRIAL_STEPS, 0.0, 0.0))


def _reach(model: Model) -> float:
    return model.horizon if model.horizon < math.inf else 0.0


def drawing_of(model: Model, patch: Patch) -> Drawing:
    """On the patch's own lattice, if it has one. Collective, and the same on all ranks."""
    bounds = bounds_of(model.domain)
    reach = _reach(model)
    if patch.grid is None:
        x = patch.points[patch.own]
        reach = max(reach, float(patch.comm.max(abs(x - np.clip(x, *bounds)).max(initial=0))))
        raster = Raster.around(bounds, patch.spacing / SITES_PER_SPACING, 0.0, reach)
    else:
        raster = Raster.around(bounds, patch.grid.steps, patch.grid.offset, reach)
    return Drawing(raster, is_users=True, spacing=patch.spacing, reach=reach)


def raster_beside(own: Raster, model: Model, spacing: float, centered: bool) -> Raster:
    """The raster for another lattice, whose spacing is the longest step of the study's `own` times a power of two.

    It is that lattice itself if the two can share their draws, and else one that can.
    """
    bounds = bounds_of(model.domain)
    if len(set(own.steps)) == 1 and set(own.shift) <= {0.0, 0.5}:
        return Raster.around(bounds, spacing, 0.5 if centered else 0.0, _reach(model))
    factor = 2.0 ** round(math.log2(spacing / max(own.steps)))
    return Raster.around(bounds, np.multiply(own.steps, factor), np.divide(own.shift, factor), _reach(model))
