"""On which sites a study has its rough fields drawn."""

import math

import numpy as np

from nlframe.coefficients.rasters import Drawing, Raster
from nlframe.discretization.patch import Patch
from nlframe.domains.base import bounds_of
from nlframe.problem.model import Model

_TRIAL_STEPS = 8
_SITES_PER_SPACING = 2  # In a cloud. Interpolation between sites then blurs little that the cloud could resolve.


def trial_drawing(model: Model) -> Drawing:
    """A cheap one, for looking at the material before the points are known."""
    lower, upper = bounds_of(model.domain)
    return Drawing(Raster.around((lower, upper), (upper - lower) / _TRIAL_STEPS, 0.0, 0.0))


def _reach(model: Model) -> float:
    return model.horizon if model.horizon < math.inf else 0.0


def raster_of(model: Model, patch: Patch) -> Raster:
    """The patch's own lattice, if it has one. It is the same on all ranks."""
    bounds = bounds_of(model.domain)
    if patch.grid is None:
        return Raster.around(bounds, patch.spacing / _SITES_PER_SPACING, 0.0, _reach(model))
    return Raster.around(bounds, patch.grid.steps, patch.grid.offset, _reach(model))


def raster_beside(own: Raster, model: Model, spacing: float, centered: bool) -> Raster:
    """The raster for another lattice, whose spacing is the longest step of the study's `own` times a power of two.

    It is that lattice itself if the two can share their draws, and else one that can.
    """
    bounds = bounds_of(model.domain)
    if len(set(own.steps)) == 1 and set(own.shift) <= {0.0, 0.5}:
        return Raster.around(bounds, spacing, 0.5 if centered else 0.0, _reach(model))
    factor = 2.0 ** round(math.log2(spacing / max(own.steps)))
    return Raster.around(bounds, np.multiply(own.steps, factor), np.divide(own.shift, factor), _reach(model))
