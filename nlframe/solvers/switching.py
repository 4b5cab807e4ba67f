"""Finding where a load switches or varies fast, so that no time step passes over it.

The load is looked at through a few sums, at many more times than there will be steps.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import EPS, FloatArray, IndexArray, Stream, noise

PIECES = 40  # No adaptive step is longer than this part of the run.
INSTANT = 1e-13  # Of the time itself: a shorter interval is a jump.
_NEAR_THE_START = 1e-6  # Of the run: before this, an instant shrinks no further.
_SAMPLES = (1024, 8192, 65_536)  # Over the run. The next is tried if the narrowest pulse is under three of them wide.
_MOST_ROUND_TIMES = 500
_JUST_AFTER = 1e-10  # Of the run.
_MOST_LOOKS = 400_000
# Of a sum's scale: how far it may depart from a parabola over the longest step, and over any. In between, what counts
# is the departure times the step's length. Smaller jumps, as a moving source makes, are left to the steps' error test.
_SMOOTH, _CONSPICUOUS = 1e-3, 0.15
_FAINTEST = 1e-6  # Of a sum's range: the least scale, by which a pulse beside a far stronger one is judged.
_IN_JUMPS = 1e-5  # Of the load's integral: how much may be left to the instants of its jumps.
_ROUND_OFF = 1e-11  # Of a sum's size.
_WAVES = np.array([[2.3, 1.1, -1.7], [-1.3, 2.9, 0.7], [0.9, -1.9, 3.1]])  # In radians across the body; no two alike.
_CLOSING_IN = 0.25 ** np.arange(1, 20)  # Further samples, at these parts of the way to the start and each output time.
_MOST_TIMES_TO_CLOSE_IN = 32
_USUAL = [0.05, 0.5, 0.95]  # The quantiles that give a sum's usual range and level, whatever its pulses.
_JITTER = 0.4  # Of the samples' spacing, so that a periodic load cannot hide between them.
_WEIGHT_NOISE = 0.1


def instant_at(t: float, end: float) -> float:
    """How short an interval at the time t, of a run up to `end`, counts as a jump."""
    return INSTANT * max(t, _NEAR_THE_START * end)


@dataclass(frozen=True)
class Events:
    """Times at which steps must end, whether some of the load's variation may be `unseen`, and whether it is
    `singular`: so large at a jump that the instant matters.
    """

    stops: FloatArray
    unseen: bool = False
    singular: bool = False


class _Scan:
    """The load's sums at every time that has been looked at, in a run from 0 to `end`."""

    def __init__(self, sums: Callable[[FloatArray], FloatArray], end: float) -> None:
        self._sums = sums
        self._end = end
        self._times: list[float] = []
        self._values: dict[float, FloatArray] = {}
        self._level = self._ranges = self._usual = self._round_off = np.zeros(0)

    def look(self, times: FloatArray) -> None:
        """Evaluate the sums at those of the times that are new."""
        new = [t for t in dict.fromkeys(times.tolist()) if t not in self._values]
        if new:
            self._values.update(zip(new, self._sums(np.array(new))))
            for t in new:
                bisect.insort(self._times, t)

    @property
    def exhausted(self) -> bool:
        """Whether the search has used up its looks."""
        return len(self._times) > _MOST_LOOKS

    def _is_smooth(self, start: float, end: float) -> bool:
        """Whether all looks in this interval lie near the parabola through its ends and its middle."""
        middle = (start + end) / 2
        self.look(np.array([start, (start + middle) / 2, middle, (middle + end) / 2, end]))
        times = self._times[bisect.bisect_left(self._times, start) : bisect.bisect_right(self._times, end)]
        s = (np.array(times)[:, None, None] - middle) / (end - middle)
        first, centre, last = (self._values[t] for t in (start, middle, end))
        parabola = centre + s * (last - first) / 2 + s**2 * ((first + last) / 2 - centre)
        fraction = min(_SMOOTH * self._end / PIECES / (end - start), _CONSPICUOUS)
        values = np.array([self._values[t] for t in times])
        return bool((abs(values - parabola) <= fraction * self._scales(values).max(axis=0) + self._round_off).all())

    def _scales(self, values: FloatArray) -> FloatArray:
        """What each of these looks is judged against: the sums' usual variation or, within a pulse, its height."""
        heights = abs(values - self._level).max(axis=2, keepdims=True)
        return np.minimum(np.maximum(self._usual, 2 * heights), self._ranges)

    def _divide(self, start: float, end: float) -> list[tuple[float, float, bool]]:
        """Intervals on which the load is smooth, and those, marked, in which it jumps."""
        if self.exhausted or self._is_smooth(start, end):
            return [(start, end, False)]
        if end - start < instant_at(end, self._end) / 2:
            return [(start, end, True)]
        return self._divide(start, (start + end) / 2) + self._divide((start + end) / 2, end)

    def narrow_pulses(self, samples: FloatArray, reach: int) -> FloatArray:
        """The spans (m, 2) in which a look stands out from the `samples` that are `reach` before and after it."""
        times = np.array(self._times)
        after = np.searchsorted(samples, times, side="right") + reach - 1
        times = times[after < len(samples)]
        after = after[after < len(samples)]
        values, sampled = (np.array([self._values[t] for t in some.tolist()]) for some in (times, samples))
        before = np.searchsorted(samples, times) - reach
        earlier = np.where((before >= 0)[:, None, None], sampled[before], 0)  # There is no load before the start.
        rise, fall = values - earlier, values - sampled[after]
        height = np.where(rise * fall > 0, np.minimum(abs(rise), abs(fall)), 0)
        found = np.flatnonzero((height > _CONSPICUOUS * self._scales(values) + self._round_off).any(axis=(1, 2)))
        starts = np.where(before >= 0, samples[before], 0)[found]
        ends = samples[after[found]]
        apart = times[found][1:] > ends[:-1]
        firsts = np.append(True, apart)[: len(found)]
        lasts = np.append(apart, True)[: len(found)]
        return np.column_stack([starts[firsts], ends[lasts]])

    def events(self, samples: FloatArray) -> Events:
        """The evenly spread `samples` say what is usual."""
        values = np.array(list(self._values.values()))
        sizes = abs(values).max(axis=(0, 2))[:, None]
        self._ranges = np.ptp(values, axis=0).max(axis=1)[:, None]
        self._round_off = _ROUND_OFF * sizes + EPS * sizes.max()
        low, self._level, high = np.quantile([self._values[t] for t in samples.tolist()], _USUAL, axis=0)
        self._usual = np.maximum(2 * (high - low).max(axis=1)[:, None], _FAINTEST * self._ranges)
        stops: list[float] = []
        in_jumps = np.zeros(len(sizes))
        edges = np.linspace(0, self._end, PIECES + 1).tolist()
        for first, last in zip(edges, edges[1:]):
            intervals = self._divide(first, last)
            if len(intervals) == 1:
                continue
            smooth_since = first
            for start, end, is_jump in intervals:
                if is_jump:
                    stops += [start, end]
                    in_jumps += (end - start) * abs(self._values[end] - self._values[start]).max(axis=1)
                    smooth_since = end
                elif start > smooth_since and not self._is_smooth(smooth_since, end):
                    stops += [smooth_since, start, end]
                    smooth_since = start
        singular = in_jumps.sum() > _IN_JUMPS * self._gross() if in_jumps.any() else False
        return Events(np.unique(stops), self.exhausted, bool(singular))

    def _gross(self) -> float:
        """The integral of the sums' size over the run. The lesser end of each interval stands for it."""
        sizes = np.array([abs(self._values[t]).max(axis=1).sum() for t in self._times])
        return float(np.minimum(sizes[1:], sizes[:-1]) @ np.diff(self._times))


def weights_at(x: FloatArray, keys: IndexArray) -> FloatArray:
    """The weights (4, n) of the sums, at places x in units of the body's size.

    The first sees a change of size and the others a change of place. A little noise keeps any pattern from cancelling.
    """
    waves = np.sin(_WAVES[:, : x.shape[1]] @ x.T + np.arange(len(_WAVES))[:, None])
    smooth: FloatArray = np.vstack([np.ones(len(x)), waves])
    return smooth + _WEIGHT_NOISE * np.array([noise(keys, Stream.LOAD_WEIGHTS + k) for k in range(len(_WAVES) + 1)])


def around(switches: FloatArray, end: float) -> FloatArray:
    """The stops for a load that jumps at these times: just before each, and just after."""
    inside = switches[(switches > 0) & (switches < end)]
    return np.unique([inside * (1 - INSTANT / 4), inside * (1 + INSTANT / 4)])


def _round_times(end: float) -> FloatArray:
    """Just after the multiples of 0.05, 1, 500 or the like, which is when people switch things on."""
    power = 10.0 ** math.ceil(math.log10(end / _MOST_ROUND_TIMES))
    step = power / 2 if end / power <= _MOST_ROUND_TIMES / 2 else power
    times = np.arange(0, end, step) + _JUST_AFTER * end
    return times[times < end]


def _without(spans: FloatArray, times: FloatArray) -> FloatArray:
    """The spans that hold none of the sorted times."""
    return spans[np.searchsorted(times, spans[:, 0]) == np.searchsorted(times, spans[:, 1], side="right")]


def find_events(sums: Callable[[FloatArray], FloatArray], times: FloatArray, switches: FloatArray) -> Events:
    """`sums` gives, at m times, (m, parts, k) sums of the load. `times` are the outputs'; `switches` are known jumps.

    Each part is judged against its own range, since boundary data can be far larger than a source.
    """
    end = float(times[-1])
    scan = _Scan(sums, end)
    marks = np.unique(np.concatenate([[0], times, switches[(switches > 0) & (switches < end)]]))
    parts = _CLOSING_IN if len(marks) <= _MOST_TIMES_TO_CLOSE_IN else np.array([0.5])
    ways = np.diff(marks)[:, None] * parts
    scan.look(np.concatenate([marks, (marks[:-1, None] + ways).ravel(), (marks[1:, None] - ways).ravel()]))
    scan.look(marks[1] * _CLOSING_IN)
    scan.look(_round_times(end))
    found = None
    for count in _SAMPLES:
        samples = (np.arange(count) + 0.5 + _JITTER * noise(np.arange(count), Stream.LOAD_TIMES)) * end / count
        scan.look(samples)
        earlier = found
        found = scan.events(samples)
        # A narrow pulse that was hit by chance may have siblings. One at the start or at an output was not hit by
        # chance, but is worth a second look.
        pulses = _without(scan.narrow_pulses(samples, 1 if count == _SAMPLES[-1] else 2), switches)
        if found.unseen or len(pulses) == 0:
            return found
        if earlier is not None:
            is_lone = len(pulses) == 1 and len(found.stops) <= len(earlier.stops)
            if is_lone or len(_without(pulses, marks)) == 0:
                return found
    assert found is not None
    return replace(found, unseen=True)
