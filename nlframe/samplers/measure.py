"""A continuous distribution as a fine discrete measure, accurate enough to build Gauss rules from."""

import math
import warnings

import numpy as np
from scipy import stats
from scipy.special import logsumexp, roots_legendre

from nlframe.arrays import FloatArray
from nlframe.errors import InputError
from nlframe.samplers import polynomials
from nlframe.samplers.variables import Variable

_POINTS, _WEIGHTS = roots_legendre(20)
_NEGLIGIBLE = -1400.0  # The logarithm of a weight whose square root still fits a float.


class Measure:
    """The distribution of (s - centre) / width, where centre is the median and width the interquartile range."""

    def __init__(self, variable: Variable) -> None:
        self._variable = variable
        law = variable.standard
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            core = np.asarray(law.ppf(np.linspace(0, 1, 17)[1:-1]), dtype=float)
            self.centre = float(core[7])
            self.width = float(core[11] - core[3])
            lower = self._tail(core[0], variable.support[0])
            upper = self._tail(core[-1], variable.support[1])
            edges = np.unique(np.concatenate([lower, core, upper]))
            points, logs = _integrate(law, edges)
            # A density may be infinite at an end, and then the last sliver holds mass that no panel resolves.
            ends = np.array([law.cdf(edges[0]), law.sf(edges[-1])], dtype=float)
            ends[~np.isfinite(variable.support) | ~(ends > 0)] = 0
            points = np.append(points, edges[[0, -1]])
            logs = np.append(logs, np.log(ends))
        order = np.argsort(points)
        order = order[logs[order] > _NEGLIGIBLE]
        self.points = (points[order] - self.centre) / self.width
        self.log_weights = logs[order]
        total = math.exp(logsumexp(self.log_weights))
        if not abs(total - 1) < 1e-6:
            raise InputError(
                f"{variable.label}: its density integrates to {total:.8g}, not 1, so no rule can be built from it. "
                "Check the distribution, or use QuasiMonteCarlo."
            )

    def _tail(self, start: float, end: float) -> FloatArray:
        """Panel edges that grow away from `start` and, if `end` is finite, shrink towards it."""
        direction = math.copysign(1, end - start)
        edges = []
        for reach in np.array_split(0.25 * self.width * (1.2 ** np.arange(1, 1250) - 1), 100):
            found = start + direction * reach[reach < abs(end - start) / 2]
            edges.append(found)
            if len(found) < len(reach) or not self._variable.standard.logpdf(found[-1]) > _NEGLIGIBLE:
                break
        if math.isfinite(end):
            gaps = abs(end - start) * 0.5 ** np.arange(1, 120)
            edges.append(end - direction * gaps[gaps > 1e-12 * abs(end)])
        return np.concatenate(edges)

    def has_moment(self, order: int) -> bool:
        """Whether the moment's integrand has died out where each unbounded tail ends."""
        logs = self.log_weights + order * np.log1p(abs(self.points))
        ends = [part for part, end in zip((logs[:20], logs[-20:]), self._variable.support) if math.isinf(end)]
        return all(logsumexp(part) < logsumexp(logs) - 23 for part in ends)

    def is_determinate(self) -> bool:
        """Whether the moments fix the distribution, without which Gauss rules converge to another one.

        By Krein's condition they do not if the log density falls more slowly than √x in a tail, or than x in both. A
        power law has too few moments for the question to arise.
        """
        growths = []
        for side, end in zip((-1, 1), self._variable.support):
            tail = side * self.points > 1
            if math.isinf(end) and tail.any() and self.log_weights[tail].min() < -200:
                depth = max(self.log_weights[tail].min(), -600)
                x = np.array(
                    [abs(self.points[tail][self.log_weights[tail] > share * depth]).max() for share in (0.45, 0.9)]
                )
                logs = self._variable.standard.logpdf(self.centre + side * self.width * np.outer(x, [1, 1.01]))
                steepening = (logs[1, 0] - logs[1, 1]) / (logs[0, 0] - logs[0, 1])
                growths.append(math.log(steepening) / math.log(x[1] / x[0]) if steepening > 1.1 else math.inf)
        return not growths or min(growths) >= 0.48 and (len(growths) == 1 or max(growths) >= 0.96)

    def recurrence(self, count: int) -> FloatArray:
        """The first `count` terms of the recurrence, which take moments up to order 2·count - 1."""
        if not self.has_moment(2 * count - 1):
            raise InputError(
                f"{self._variable.label} has no finite moment of order {2 * count - 1} (or one too large to compute), "
                f"which a Gauss rule of {count} points needs. Lower the level, or use rule='nested' or QuasiMonteCarlo."
            )
        recurrence = polynomials.stieltjes(self.points, self.log_weights, count)
        if self.symmetric():
            recurrence[0] = 0
        return recurrence

    def symmetric(self) -> bool:
        """Whether the distribution is its own mirror image. Odd Gauss rules then share their middle node."""
        weights = np.exp(self.log_weights)
        bounded = np.arctan(self.points)
        mirrored = math.isinf(self._variable.support[0]) == math.isinf(self._variable.support[1])
        return mirrored and all(abs(weights @ bounded**power) < 1e-10 for power in (1, 3, 5))


def _panels(law: stats.rv_continuous, lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray]:
    half = (upper - lower)[:, None] / 2
    points = lower[:, None] + half * (_POINTS + 1)
    logs = law.logpdf(points) + np.log(half * _WEIGHTS)
    return points, np.where(np.isfinite(logs), logs, -np.inf)


def _integrate(law: stats.rv_continuous, edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Points and log weights of Gauss panels, halved until kinks and jumps of the density are resolved."""
    lower, upper = edges[:-1], edges[1:]
    kept: list[tuple[FloatArray, FloatArray]] = []
    for depth in range(45):
        # An uneven cut, so that a jump at the middle of a panel cannot hide.
        cut = lower + 0.4375 * (upper - lower)
        whole = logsumexp(_panels(law, lower, upper)[1], axis=1)
        points, logs = (np.hstack(pair) for pair in zip(_panels(law, lower, cut), _panels(law, cut, upper)))
        parts = logsumexp(logs, axis=1)
        slack = 1e-14 * 4.0**depth + 1e-13 * abs(parts)
        rough = (abs(whole - parts) > slack) & (parts > -700) & (upper - lower > 1e-11 * abs(cut))
        rough |= (abs(np.exp(whole) - np.exp(parts)) > 1e-14) & (upper - lower > 1e-11 * abs(cut))
        if depth == 44 or rough.sum() > 2000:
            rough[:] = False
        kept.append((points[~rough].ravel(), logs[~rough].ravel()))
        if not rough.any():
            break
        lower = np.append(lower[rough], cut[rough])
        upper = np.append(cut[rough], upper[rough])
    return np.concatenate([pair[0] for pair in kept]), np.concatenate([pair[1] for pair in kept])
