"""The paper's ε-net: the multiples of a step inside the action set, with no point stored.

Coordinates are split into a head and a tail. With the tails sorted by norm, the points that share a
head are the first so many tails.
"""

import functools
import math
from typing import ClassVar

import numpy as np

from pbco_dist.core.action_sets import Region
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints, Shorts
from pbco_dist.core.streams import Key
from pbco_dist.learners.kexp.part import CHUNK

_MOST_TAILS = 50_000  # their two buffers of predictions stay in the cache
_MOST_COUNTING = 3e8


class Grid:
    name: ClassVar[str] = "grid"
    seconds_per_point: ClassVar[float] = 8e-10  # with every core busy

    def __init__(self, region: Region, step: float | None, orthant: bool) -> None:
        self.size, self.unit = region.size, step or region.radius / region.size
        steps = region.inradius / self.unit * (1 + 1e-12)
        if self.size > 100 or steps > 30_000 or (not region.is_box and self.size * steps**3 > _MOST_COUNTING):
            raise InputError(
                f"learner.net=grid: {steps:,.0f} steps to the edge in {self.size} dimensions are too many. "
                "Use learner.net=sampled or gaussian, or a larger learner.step."
            )
        self._values = range(0 if orthant else -int(steps), int(steps) + 1)
        # A point is in the ball when its squared norm, in steps, is within the budget. A box has none.
        self._budget = 0 if region.is_box else int(steps**2)
        self._power = 0 if region.is_box else 1
        counts = _counts(self._values, self._budget, self._power, self.size)
        self.points = counts[-1]
        most = min(_MOST_TAILS, self.points / 5)
        self._tail_size = max(k for k in range(1, self.size + 1) if k == 1 or counts[k] <= most)
        rows, tails = counts[self.size - self._tail_size], counts[self._tail_size]
        self.bytes = 4 * self.points + (40 + 4 * self.size) * (rows + tails)

    def row_sizes(self) -> Ints:
        head_costs = self._lattice(self.size - self._tail_size)[1]
        tail_costs = np.sort(self._lattice(self._tail_size)[1])
        return np.searchsorted(tail_costs, self._budget - head_costs, side="right").astype(np.int64)

    def rows(self, key: Key, first: int, stop: int) -> tuple[Shorts, Shorts, Floats, Ints]:
        heads = self._lattice(self.size - self._tail_size)[0][first:stop]
        tails, costs = self._lattice(self._tail_size)
        tails = np.pad(tails[np.argsort(costs, kind="stable")], ((0, -len(tails) % CHUNK), (0, 0)))
        chunks = tails.reshape(-1, CHUNK, self._tail_size).transpose(0, 2, 1)
        return heads.copy(), chunks.copy(), np.empty((0, self.size)), np.zeros(stop - first, np.int64)

    def _lattice(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The net's points in `size` coordinates, in steps, and what each spends of the budget."""
        points, costs = np.zeros((1, 0), np.int16), np.zeros(1, np.int32)
        values = np.array(self._values, points.dtype)
        prices = self._power * values.astype(np.int32) ** 2
        for _ in range(size):
            old, new = np.nonzero(costs[:, None] <= self._budget - prices)
            points, costs = np.column_stack([points[old], values[new]]), costs[old] + prices[new]
        return points, costs


@functools.lru_cache(maxsize=256)
def _counts(values: range, budget: int, power: int, size: int) -> list[int]:
    """The number of points in 0, 1, … `size` coordinates: exact below 2^53."""
    if not power:
        return [len(values) ** k for k in range(size + 1)]
    by_cost = np.zeros(budget + 1)
    by_cost[0] = 1
    counts = [1]
    for _ in range(size):
        before, by_cost = by_cost, np.zeros(budget + 1)
        for value in values:
            by_cost[value**2 :] += before[: budget + 1 - value**2]
        counts.append(int(math.fsum(by_cost)))
    return counts
