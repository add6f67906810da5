"""A net of points drawn uniformly from the action set. It works with any model."""

from typing import ClassVar

import numpy as np

from pbco_dist._jit import Floats, Ints, Singles
from pbco_dist._streams import Key
from pbco_dist._vector import F32
from pbco_dist.problem.setting import Setting

_ROW = 2048


class Sampled:
    name: ClassVar[str] = "sampled"

    def __init__(self, points: int, setting: Setting) -> None:
        self.points, self._region, self._is_linear = points, setting.region, setting.is_linear
        size = setting.size
        self.bytes = points * (12 + 4 * size if self._is_linear else 20 + 8 * size)
        self.seconds_per_point = 4e-10 + 1e-10 * size if self._is_linear else 3e-8 * size / setting.d

    def row_sizes(self) -> Ints:
        return np.diff(np.append(np.arange(0, self.points, _ROW), self.points))

    def rows(self, key: Key, first: int, stop: int) -> tuple[Singles, Singles, Floats, Ints]:
        """Each row has a stream of its own, so a shard draws its points and no others."""
        size, count = self._region.size, max(min(stop * _ROW, self.points) - first * _ROW, 0)
        tails = np.empty((size, count if self._is_linear else 0), F32)
        points = np.empty((0 if self._is_linear else count, size))
        starts = np.arange(stop - first) * _ROW
        for row, start in enumerate(starts, first):
            place = (tails.T if self._is_linear else points)[start : start + _ROW]
            place[:] = self._region.sample(key.stream("net", row), len(place))
        return np.empty((stop - first, 0), F32), tails, points, starts
