"""The harmonic mean as a short sum of products, which turns a material's bonds into convolutions.

With the poles pₖ and Bₖ(a) = Π_{m<k} (a - pₘ) / (a + pₘ),

    2 a b / (a + b) = Σₖ φₖ(a) φₖ(b),   φₖ(a) = 2 √pₖ · a / (a + pₖ) · Bₖ(a)

Cut off after R terms, its relative error is B_R(a)·B_R(b), exactly.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from nlframe.arrays import FloatArray

_CANDIDATES = 4000  # For the poles, evenly spaced in log a.
_STEPS_AN_OCTAVE = 2  # The range is rounded out to these, so that nearby materials share their poles.


@functools.lru_cache(maxsize=64)
def _poles_between(lowest: int, highest: int, error: float) -> tuple[float, ...]:
    """Each next pole lies where the error is largest."""
    candidates = np.exp2(np.linspace(lowest, highest, _CANDIDATES) / _STEPS_AN_OCTAVE)
    poles = []
    remainder = np.ones(_CANDIDATES)
    worst = _CANDIDATES // 2
    while remainder[worst] ** 2 > error:
        poles.append(float(candidates[worst]))
        remainder *= abs(candidates - poles[-1]) / (candidates + poles[-1])
        worst = int(np.argmax(remainder))
    return tuple(poles)


def poles_for(low: float, high: float, error: float) -> tuple[float, ...]:
    """Poles that keep the relative error below `error` for any two values from `low` to `high`."""
    if low == high:
        return (low,)
    lowest = math.floor(_STEPS_AN_OCTAVE * math.log2(low))
    return _poles_between(lowest, math.ceil(_STEPS_AN_OCTAVE * math.log2(high)), error)


def factors(a: FloatArray, poles: tuple[float, ...]) -> Iterator[FloatArray]:
    """φ₁(a), φ₂(a) and so on, each in the array that held the one before. Where a is 0, so are they."""
    term = a * (2 * math.sqrt(poles[0]))
    work = a + poles[0]
    term /= work
    yield term
    for earlier, pole in zip(poles, poles[1:]):
        term *= np.subtract(a, earlier, out=work)
        np.add(a, pole, out=work)
        work *= math.sqrt(earlier / pole)
        term /= work
        yield term
