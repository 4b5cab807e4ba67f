"""A draw's values at the measured places, which need not be sites of its raster.

Interpolation would not do. For a smooth covariance, measurements that lie close together fix the field's derivatives,
and conditioning magnifies any error in their values up to 100,000 times.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, spread, tensor_points
from nlframe.coefficients.between_sites import among, rows_at
from nlframe.coefficients.embedding import Embedding, LagCovariance
from nlframe.coefficients.kriging import Kriging

KRIGING_MARGIN = 3  # Sites on each side of a measurement that are used. They screen it from the others.
ROUND_OFF = 1e-14  # Of the variance.

_NEIGHBOURS = 24  # Earlier measurements that are used.
_TRIAL_SITES, _CHECKED_SITES = 300, 4
_SMALL_VARIANCE = 0.1  # Of the mean one that is left. Errors at sites with less are judged against this.
_NO_VARIANCE = 1e-8  # Of the variance before conditioning.


class MeasuredPlaces:
    """Each value in turn is what the nearest sites and the nearest earlier values predict, and a random rest."""

    def __init__(self, covariance: LagCovariance, embedding: Embedding, kriging: Kriging) -> None:
        self.embedding = embedding
        self._covariance = covariance
        self._kriging = kriging
        raster = embedding.raster
        places = raster.places(kriging.points)
        corners = places.astype(np.int64)
        count, dim = places.shape
        self._variance = float(covariance(np.zeros((1, dim)))[0])
        self._nugget = self._variance * max(ROUND_OFF, embedding.error)
        offsets = tensor_points([np.arange(1 - KRIGING_MARGIN, KRIGING_MARGIN + 1)] * dim)
        self._arms = offsets * raster.steps
        self._whitening = self._inverse_root(among(covariance, self._arms, self._arms))

        earlier = _nearest_earlier(places)
        found = []
        for part in chunks(count, _NEIGHBOURS * (self._arms.size + _NEIGHBOURS * dim)):
            group = np.concatenate([places[earlier[part]], places[part, None]], axis=1)
            found.append(self._regression((group - corners[part, None]) * raster.steps, earlier[part] >= 0))
        of_sites, of_earlier, self._rests = map(np.concatenate, zip(*found))
        is_site = (places == corners).all(axis=1)
        of_sites[is_site] = ~offsets.any(axis=1)
        of_earlier[is_site] = self._rests[is_site] = 0
        self._from_sites = rows_at(raster, corners, offsets, of_sites)
        rows, slots = np.nonzero(of_earlier)
        chain = sparse.csc_array((of_earlier[rows, slots], (rows, earlier[rows, slots])), (count, count))
        self._in_turn = splu(sparse.identity(count, format="csc") - chain, "NATURAL", diag_pivot_thresh=0)

    def _inverse_root(self, covariances: FloatArray) -> FloatArray:
        """W, or a stack of them, with W·Wᵀ = the inverse. What lies below the draws' accuracy gets no weight."""
        values, vectors = np.linalg.eigh(covariances)
        return vectors / np.sqrt(abs(values) + self._nugget)[..., None, :]

    def _regression(self, groups: FloatArray, is_used: Mask) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For the last point of each group, (m, k + 1, d): the weights of the sites and of the k other points, and the
        std of the rest.
        """
        count, size, dim = groups.shape
        is_used = np.column_stack([is_used, np.ones(count, dtype=bool)])
        explained = among(self._covariance, groups.reshape(-1, dim), self._arms) @ self._whitening
        explained = explained.reshape(count, size, -1)
        left = self._covariance((groups[:, :, None] - groups[:, None]).reshape(-1, dim)).reshape(count, size, size)
        left = (left - explained @ explained.swapaxes(1, 2)) * is_used[:, :, None] * is_used[:, None]
        whitening = self._inverse_root(left[:, :-1, :-1])
        scores = np.einsum("ikj,ik->ij", whitening, left[:, :-1, -1])
        of_others = np.einsum("ikj,ij->ik", whitening, scores) * is_used[:, :-1]
        of_sites = (explained[:, -1] - np.einsum("ik,ikj->ij", of_others, explained[:, :-1])) @ self._whitening.T
        rests = left[:, -1, -1] - np.sum(scores**2, axis=1)
        return of_sites, of_others, np.sqrt(np.maximum(rests - self._nugget, 0))

    def __call__(self, draw: FloatArray, generator: np.random.Generator) -> FloatArray:
        return self._in_turn.solve(self._from_sites @ draw + self._rests * generator.standard_normal(len(self._rests)))

    def error(self) -> float:
        """The relative error of the conditioned draws' variance, at those sites where errors are magnified most."""
        kriging = self._kriging
        raster = self.embedding.raster
        sites = (spread(_TRIAL_SITES, len(raster.shape)) * raster.shape).astype(np.int64)
        x = raster.positions(sites)
        weights = kriging.weights(among(self._covariance, kriging.points, x))
        exact = self._variance - kriging.explained_variance(x)
        scales = np.maximum(exact, max(_SMALL_VARIANCE * exact.mean(), _NO_VARIANCE * self._variance))
        errors = []
        for number in np.argsort(np.sum(weights**2, axis=0) / scales)[-_CHECKED_SITES:]:
            of_steps = self._in_turn.solve(weights[:, number], "T")
            of_sites = -(of_steps @ self._from_sites).reshape(raster.shape)
            of_sites[tuple(sites[number])] += 1
            scatter = np.sum((of_steps * self._rests) ** 2 + (weights[:, number] * kriging.noise) ** 2)
            errors.append(abs(self.embedding.variance_of(of_sites) + scatter - exact[number]) / scales[number])
        return float(max(errors))


def _nearest_earlier(places: FloatArray) -> IndexArray:
    """For each point, the numbers of the nearest ones before it, or -1 where there are too few."""
    count = len(places)
    found = np.empty((count, min(_NEIGHBOURS, count)), dtype=np.int64)
    for part in chunks(count, count):
        own = np.arange(count)[part, None]
        gaps = np.where(np.arange(count) < own, cdist(places[part], places), np.inf)
        nearest = np.argsort(gaps, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[part] = np.where(nearest < own, nearest, -1)
    return found
