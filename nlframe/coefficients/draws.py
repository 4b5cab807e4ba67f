"""The draws of a stationary Gaussian field with mean 0, each named by a key."""

from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.coefficients.embedding import LagCovariance, embed
from nlframe.coefficients.kriging import Kriging
from nlframe.coefficients.measured_places import KRIGING_MARGIN, MeasuredPlaces
from nlframe.coefficients.rasters import WRONG_LAW, Drawing, Raster, common_raster
from nlframe.errors import InputError

NOT_DEFINITE = (
    "No field has this covariance here: it is far from positive definite. Check the function, or use a standard one "
    "such as MaternCovariance. For a correlation length far beyond the body, use KarhunenLoeve."
)

_NOTICEABLE, _RUINOUS = 1e-4, 0.5  # Errors of the draws, as parts of the variance.
_IMPROVABLE, _DOUBTFUL = 0.01, 0.05  # Errors of a conditioned draw's variance.
_FINEST_EMBEDDING = 1e-13
_RESOLVED = 0.35  # The least correlation of neighbouring sites. It is that of an exponential at its length.
_KEPT_SOURCES = 12  # More than a multilevel study has.
_KEPT_KEYS = 1000


def generator_of(key: float) -> np.random.Generator:
    """The random numbers of the draw with this key."""
    return np.random.default_rng(int(np.float64(key + 0.0).view(np.uint64)))


@dataclass(frozen=True)
class Draw:
    """The field, before any conditioning, `at_sites` of a `raster`; and the kriging `weights` that take out of it
    what measurements would tell.
    """

    raster: Raster
    at_sites: FloatArray
    weights: FloatArray


class _Source:
    """Draws on one raster. The latest is kept, since all who need it ask in turn."""

    def __init__(self, covariance: LagCovariance, raster: Raster, kriging: Kriging | None) -> None:
        self.embedding = embed(covariance, raster)
        self._kriging = kriging
        self._places: MeasuredPlaces | None = None
        self.conditioning_error = 0.0
        self._latest: tuple[float, Draw] | None = None
        if kriging is not None and self.embedding.error <= _RUINOUS:
            self._condition(covariance, kriging)

    def _condition(self, covariance: LagCovariance, kriging: Kriging) -> None:
        """Conditioning magnifies the embedding's error, so it may take a finer one."""
        self._places = MeasuredPlaces(covariance, self.embedding, kriging)
        self.conditioning_error = self._places.error()
        if self.conditioning_error > _IMPROVABLE and self.embedding.error > _FINEST_EMBEDDING:
            finer = MeasuredPlaces(covariance, embed(covariance, self.embedding.raster, _FINEST_EMBEDDING), kriging)
            error = finer.error()
            if error < self.conditioning_error / 2:
                self._places, self.embedding, self.conditioning_error = finer, finer.embedding, error

    def draw(self, key: float) -> Draw:
        if self._latest is None or self._latest[0] != key:
            generator = generator_of(key)
            at_sites = self.embedding.draw(generator).ravel()
            weights = np.zeros(0)
            if self._kriging is not None and self._places is not None:
                measured = self._places(at_sites, generator)
                errors = self._kriging.noise * generator.standard_normal(len(measured))
                weights = self._kriging.weights(-measured - errors)
            self._latest = key, Draw(self.embedding.raster, at_sites, weights)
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
        self._resolutions: dict[tuple[tuple[float, ...], float], dict[str, str]] = {}
        self._solved: dict[float, set[Raster]] = {}  # Where the first draws of studies were made, by key.

    def of(self, key: float, drawing: Drawing) -> Draw:
        """The draw with this key. Its raster has the sites of the drawing's own, and perhaps more."""
        rasters = drawing.rasters_for(key)
        if rasters not in self._views:
            self._views[rasters] = self._view(rasters)
        view = self._views[rasters]
        if drawing.is_users and view.source.conditioning_error > _RUINOUS:
            raise InputError(view.doubts[WRONG_LAW])
        fineness = view.raster.steps, drawing.spacing
        if fineness not in self._resolutions:
            self._resolutions[fineness] = _doubt_resolution(self._covariance, *fineness)
        drawing.doubts.update(view.doubts | self._resolutions[fineness])
        whole = view.source.draw(key)
        if key in drawing.keys and (key in self._solved or len(self._solved) < _KEPT_KEYS):
            self._solved.setdefault(key, set()).add(whole.raster)
        at_sites = whole.at_sites.reshape(whole.raster.shape)[view.part].ravel()
        return Draw(view.raster, at_sites, whole.weights)

    def was_solved_otherwise(self, key: float, draw: Draw) -> bool:
        """Whether studies have solved with this key, but not with this draw."""
        return key in self._solved and not any(map(draw.raster.is_like, self._solved[key]))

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
        return _View(source, own, own.slices_in(common), self._doubts(source))

    def _doubts(self, source: _Source) -> dict[str, str]:
        error = source.embedding.error
        if error > _RUINOUS:
            raise InputError(NOT_DEFINITE)
        doubts = {}
        if error > _NOTICEABLE:
            doubts["embedding"] = (
                f"A RandomField's correlation is so long that no embedding within reach is valid. The draws keep the "
                f"variance, but their covariance is off by up to {100 * error:.2g} % of it. KarhunenLoeve suits such a "
                "field better."
            )
        if source.conditioning_error > _DOUBTFUL:
            doubts[WRONG_LAW] = (
                "A RandomField's measurements lie so close together, for so smooth a covariance, that the variance of "
                f"its draws at this spacing is off by up to {source.conditioning_error:.0%}. Give them a noise=, such "
                "as a hundredth of the field's std, or use a smaller spacing."
            )
        return doubts


def _doubt_resolution(covariance: LagCovariance, steps: tuple[float, ...], spacing: float) -> dict[str, str]:
    """For points with this `spacing`, which may be a multiple of their raster's `steps`."""
    lags = np.diag(steps) * max(round(spacing / max(steps)), 1)
    variance, *beside = covariance(np.vstack([np.zeros(len(steps)), lags]))
    if min(beside) >= _RESOLVED * variance:
        return {}
    return {
        "resolution": "The spacing does not resolve a RandomField: neighbouring points have a correlation of only "
        f"{min(beside) / variance:.2f}, so the answer depends on the spacing. Use one below the correlation length."
    }
