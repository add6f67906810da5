"""How one action is drawn: from a Gaussian around the policy, or from one of many bins of actions."""

import bisect
import itertools
import math
from statistics import NormalDist
from typing import NamedTuple

_quantile = NormalDist().inv_cdf


def _above(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def within(value: float, low: float, high: float) -> float:
    """Several times as fast as min and max, which matters in each round."""
    return low if value < low else high if value > high else value


def spread_out(count: int, place: int, knobs: int) -> float:
    """One coordinate of a sequence of points that covers the unit cube evenly. For one knob, golden steps."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (knobs + 1))
    return (0.5 + count / root ** (place + 1)) % 1


class ActionDistribution(NamedTuple):
    """The bins split `low` to `high` evenly, and have the probability `share`. The Gaussian has the rest."""

    centre: float
    deviation: float
    probabilities: list[float]
    share: float
    low: float = 0.0
    high: float = 1.0

    def draw(self, luck: float) -> tuple[float, float, float]:
        """From a uniform number: a point, its antithetic from the opposite draw, and the deviation of points."""
        if luck >= self.share:
            away = self.deviation * _quantile(within((luck - self.share) / (1 - self.share), 1e-16, 1 - 1e-16))
            return self.centre + away, self.centre - away, self.deviation
        sums = [0.0, *itertools.accumulate(self.probabilities)]
        point, antithetic, lower, upper = (
            self._in_bins(sums, own * sums[-1]) for own in (luck / self.share, 1 - luck / self.share, 0.16, 0.84)
        )
        return point, antithetic, max((upper - lower) / 2, 1e-12)

    def _in_bins(self, sums: list[float], level: float) -> float:
        index = min(bisect.bisect_right(sums, level), bisect.bisect_left(sums, sums[-1])) - 1
        place = index + (level - sums[index]) / (sums[index + 1] - sums[index])
        return self.low + (self.high - self.low) * place / len(self.probabilities)

    def density(self, point: float) -> float:
        centre, deviation, probabilities, share, low, high = self
        z, per_bin = (point - centre) / deviation, len(probabilities) / (high - low)
        near = (1 - share) * math.exp(-z * z / 2) / (math.tau**0.5 * deviation)
        return near + per_bin * probabilities[int(within((point - low) * per_bin, 0, len(probabilities) - 1))]

    def between(self, low: float, high: float) -> float:
        """The probability of a point between these."""
        first, last = (low - self.centre) / self.deviation, (high - self.centre) / self.deviation
        near = _above(first) - _above(last) if first > 0 else _above(-last) - _above(-first)
        return min((1 - self.share) * near + self._below(high) - self._below(low), 1.0)

    def _below(self, point: float) -> float:
        place = within((point - self.low) / (self.high - self.low), 0.0, 1.0) * len(self.probabilities)
        index = min(int(place), len(self.probabilities) - 1)
        return sum(self.probabilities[:index]) + (place - index) * self.probabilities[index]


class Histogram(NamedTuple):
    """Bins of any width. With `centres`, a bin stands for that one point."""

    edges: list[float]
    probabilities: list[float]
    centres: list[float] | None

    def draw(self, luck: float) -> tuple[float, float, float]:
        sums = [0.0, *itertools.accumulate(self.probabilities)]
        point, antithetic, lower, upper = (
            self._point(sums, level * sums[-1]) for level in (luck, 1 - luck, 0.16, 0.84)
        )
        return point, antithetic, max(upper - lower, 1 / len(self.probabilities)) / 2

    def _point(self, sums: list[float], level: float) -> float:
        index = min(bisect.bisect_right(sums, level), bisect.bisect_left(sums, sums[-1])) - 1
        if self.centres:
            return self.centres[index]
        share = within((level - sums[index]) / self.probabilities[index], 1e-9, 1 - 1e-9)
        return self.edges[index] + share * (self.edges[index + 1] - self.edges[index])

    def density(self, point: float) -> float:
        index = bisect.bisect_right(self.edges, point, 1, len(self.probabilities)) - 1
        return self.probabilities[index] / (self.edges[index + 1] - self.edges[index])

    def between(self, low: float, high: float) -> float:
        bins = zip(self.probabilities, self.edges, self.edges[1:], strict=False)
        overlaps = (
            chance * (min(high, top) - max(low, foot)) / (top - foot)
            for chance, foot, top in bins
            if foot < high and low < top
        )
        return min(sum(overlaps), 1.0)


class Part(NamedTuple):
    """The draws of a distribution that lie between two points."""

    whole: ActionDistribution | Histogram
    low: float
    high: float

    def density(self, point: float) -> float:
        return self.whole.density(point)

    def between(self, low: float, high: float) -> float:
        return self.whole.between(max(low, self.low), min(high, self.high))
