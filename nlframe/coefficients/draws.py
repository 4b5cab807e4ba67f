"""The draws of a stationary Gaussian field with mean 0, each named by a key."""

from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.coefficients.between_sites import KRIGING_MARGIN, MeasuredPlaces
from nlframe.coefficients.embedding import LagCovariance, embed
from nlframe.coefficients.kriging import Kriging
from nlframe.coefficients.rasters import Drawing, Raster, common_raster
from nlframe.errors import InputError

NOT_DEFINITE = (
    "No field has this covariance here: it is far from positive definite. Check the function, or use a standard one "
    "such as MaternCovariance. For a correlation length far beyond the body, use KarhunenLoeve."
)

_NOTICEABLE, _RUINOUS = 1e-4, 0.5  # Errors of an embedding, as parts of the variance.
_RESOLVED = 0.35  # The least correlation of neighbouring sites. It is that of an exponential at its length.
_KEPT_SOURCES = 12  # More than a multilevel study has.


def generator_of(key: float) -> np.random.Generator:
    """The random numbers of the draw with this key."""
    return np.random.default_rng(int(np.float64(key + 0.0).view(np.uint64)))


@dataclass(frozen=True)
class Draw:
    """The field, before any conditioning, `at_sites` of a `raster` and `at_measurements`; and the kriging `weights`
    that condition it.
    """

    raster: Raster
    at_sites: FloatArray
    at_measurements: FloatArray
    weights: FloatArray


class _Source:
    """Draws on one raster. The latest is kept, since all who need it ask in turn."""

    def __init__(self, covariance: LagCovariance, raster: Raster, kriging: Kriging | None) -> None:
        self.embedding = embed(covariance, raster)
        self._kriging = kriging
        self._places = None if kriging is None else MeasuredPlaces(covariance, raster, kriging.points)
        self._latest: tuple[float, Draw] | None = None

    def draw(self, key: float) -> Draw:
        if self._latest is None or self._latest[0] != key:
            generator = generator_of(key)
            at_sites = self.embedding.draw(generator).ravel()
            measured = weights = np.zeros(0)
            if self._kriging is not None and self._places is not None:
                measured = self._places(at_sites, generator)
                errors = self._kriging.noise * generator.standard_normal(len(measured))
                weights = self._kriging.weights(self._kriging.observed - measured - errors)
            self._latest = key, Draw(self.embedding.raster, at_sites, measured, weights)
        return self._latest[1]


@dataclass(frozen=True)
class _View:
    """The `part` of a `source` that has the sites of a `raster`, and the `doubts` about it."""

    source: _Source
    raster: Raster
    part: tuple[slice, ...]
    doubts: dict[str, str]


class Draws:
    """Makes the draws that a `Drawing` asks for, and keeps the embeddings that it needs for them."""

    def __init__(self, covariance: LagCovariance, kriging: Kriging | None) -> None:
        self._covariance = covariance
        self._kriging = kriging
        self._sources: dict[Raster, _Source] = {}
        self._views: dict[tuple[Raster, ...], _View] = {}

    def of(self, key: float, drawing: Drawing) -> Draw:
        """The draw with this key. Its raster has the sites of the drawing's own, and perhaps more."""
        rasters = (drawing.raster, *drawing.partners)
        if rasters not in self._views:
            self._views[rasters] = self._view(rasters)
        view = self._views[rasters]
        drawing.doubts.update(view.doubts)
        whole = view.source.draw(key)
        at_sites = whole.at_sites.reshape(whole.raster.shape)[view.part].ravel()
        return Draw(view.raster, at_sites, whole.at_measurements, whole.weights)

    def _view(self, rasters: tuple[Raster, ...]) -> _View:
        if self._kriging is not None:
            rasters = tuple(raster.including(self._kriging.points, KRIGING_MARGIN) for raster in rasters)
        common = common_raster(rasters)
        if common not in self._sources:
            if len(self._sources) == _KEPT_SOURCES:
                self._sources.clear()
                self._views.clear()
            self._sources[common] = _Source(self._covariance, common, self._kriging)
        source = self._sources[common]
        own = rasters[0]
        return _View(source, own, own.slices_in(common), self._doubts(own, source.embedding.error))

    def _doubts(self, raster: Raster, error: float) -> dict[str, str]:
        if error > _RUINOUS:
            raise InputError(NOT_DEFINITE)
        doubts = {}
        if error > _NOTICEABLE:
            doubts["embedding"] = (
                f"A RandomField's correlation is so long that no embedding within reach is valid. The draws keep the "
                f"variance, but their covariance is off by up to {100 * error:.2g} % of it. KarhunenLoeve suits such a "
                "field better."
            )
        variance, *beside = self._covariance(np.vstack([np.zeros(len(raster.steps)), np.diag(raster.steps)]))
        if min(beside) < _RESOLVED * variance:
            doubts["resolution"] = (
                f"The spacing does not resolve a RandomField: neighbouring points have a correlation of only "
                f"{min(beside) / variance:.2f}, so the answer depends on the spacing. Use one below the correlation "
                "length."
            )
        return doubts
