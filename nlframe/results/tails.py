"""Whether a polynomial can be trusted as far out as a quantile or a threshold lies.

Its missing terms are stood in for by its last ones, shrunk at the rate at which the coefficients fall.
"""

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray, Mask
from nlframe.errors import warn
from nlframe.results.chaos import Chaos

_MOST_ENTRIES = 32  # Of a field, that are looked at.
_SAMPLES = 1 << 14
_OF_STD = 0.25  # A quantile that the missing terms can move by so much of the std is in doubt.
_OF_ITSELF = 0.25  # So is one that they move by so much of itself, if the quantity has one sign.
_OF_CHANCE = 0.5  # So is a probability that they change by so much.
_DOUBTFUL_SHARE = 0.2  # Of the entries.
_UNSEEN_RATE = 0.15  # With one degree nothing shows how fast they fall. This doubts what lies beyond 5 and 95 %.
_EXACT = 1e-6  # Of the std: last terms so small show that the polynomial is the quantity, whatever its sign.
_REMEDY = "Raise the grid's level, or take it from QuasiMonteCarlo with outputs=."


def sign_of(values: FloatArray) -> IndexArray:
    """1 where all values along the first axis are positive, -1 where all are negative, and else 0."""
    return np.where((values > 0).all(axis=0), 1, np.where((values < 0).all(axis=0), -1, 0))


class Tails:
    """Samples of a few of a quantity's entries, by its polynomial and by that with the stand-in terms."""

    def __init__(self, chaos: Chaos, signs: Array) -> None:
        """`signs` are 1 for an entry that was positive at all nodes, -1 for a negative one, and else 0."""
        basis = chaos.basis
        flat = chaos.coefficients.reshape(len(chaos.coefficients), -1)
        std = np.ravel(chaos.std)
        varying = np.flatnonzero(~np.ravel(chaos.is_constant) & (std > max(chaos.noise, 0.1 * std.max(initial=0))))
        self._entries = varying[:: len(varying) // _MOST_ENTRIES + 1]
        self._shape = chaos.coefficients.shape[1:]
        self._std = std[self._entries]
        flat = flat[:, self._entries]
        last = _last_terms(basis.degrees, basis.is_continuous)
        top = int(basis.degrees[:, basis.is_continuous].sum(axis=1).max())
        share = np.sqrt((flat[last] ** 2).sum(axis=0)) / self._std
        rate = share ** (1 / (top - 1)) if top > 1 else _UNSEEN_RATE
        self._signs = np.where(share > _EXACT, np.ravel(signs)[self._entries], 0)
        both = np.stack([flat, flat * (1 - rate * last[:, None])], axis=1)
        self._samples = Chaos(basis, both).over_samples(_SAMPLES, lambda samples, _: samples.T)

    def check_quantiles(self, q: FloatArray) -> None:
        """Warn if any of these quantiles is in doubt."""
        for level in np.ravel(q).tolist() if len(self._entries) else ():
            found, other = np.quantile(self._samples, level, axis=0)
            change = abs(found - other)
            doubtful = (change > _OF_STD * self._std) | (self._signs * found < 0)
            doubtful |= (self._signs != 0) & (change > _OF_ITSELF * abs(found))
            if doubtful.mean() > _DOUBTFUL_SHARE:
                warn(f"The polynomial is unreliable as far out as the quantile {level:g}. {_REMEDY}")
                return

    def check_exceedance(self, threshold: FloatArray) -> None:
        """Warn if the probability of passing this threshold is in doubt."""
        limits = np.broadcast_to(threshold, self._shape).ravel()[self._entries]
        found, other = (self._samples > limits).mean(axis=0)
        rare = np.minimum(found, 1 - found)
        doubtful = abs(found - other) > _OF_CHANCE * rare + 8 / _SAMPLES
        doubtful |= (self._signs != 0) & (self._signs * limits <= 0) & (rare > 0)
        if len(doubtful) and doubtful.mean() > _DOUBTFUL_SHARE:
            warn(f"The polynomial is unreliable as far out as this threshold. {_REMEDY}")


def _last_terms(degrees: IndexArray, is_continuous: Mask) -> Mask:
    """Which products lack a successor in one of their own continuous variables."""
    present = {row.tobytes() for row in degrees}
    last = np.zeros(len(degrees), dtype=bool)
    steps = np.eye(degrees.shape[1], dtype=degrees.dtype)
    for row, variable in zip(*np.nonzero(np.where(is_continuous, degrees, 0))):
        last[row] |= (degrees[row] + steps[variable]).tobytes() not in present
    return last
