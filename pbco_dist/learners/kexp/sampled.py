"""A net of points drawn uniformly from the action set. It works with any model."""

from typing import ClassVar

import numpy as np

from pbco_dist.core.jit import Floats, Ints, Shorts
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.learners.kexp.part import CHUNK


class Sampled:
    name: ClassVar[str] = "sampled"

    def __init__(self, points: int, setting: Setting) -> None:
        self.points, self._region, self._is_linear = points, setting.region, setting.is_linear
        size, self.unit = setting.size, setting.region.inradius / 32767
        self.bytes = points * (12 + 2 * size if self._is_linear else 20 + 8 * size)
        self.seconds_per_point = 4e-10 + 1e-10 * size if self._is_linear else 3e-8 * size / setting.d

    def row_sizes(self) -> Ints:
        return np.diff(np.append(np.arange(0, self.points, CHUNK), self.points))

    def rows(self, key: Key, first: int, stop: int) -> tuple[Shorts, Shorts, Floats, Ints]:
        """Each row has a stream of its own, so a shard draws its points and no others."""
        size, sizes = self._region.size, self.row_sizes()[first:stop]
        tails = np.zeros((len(sizes) if self._is_linear else 0, size, CHUNK), np.int16)
        points = np.empty((0 if self._is_linear else sizes.sum(), size))
        for row, count in enumerate(sizes):
            drawn = self._region.sample(key.stream("net", first + row), count)
            if self._is_linear:
                tails[row, :, :count] = np.trunc(drawn.T / self.unit)  # toward 0 stays in the set
            else:
                points[row * CHUNK : row * CHUNK + count] = drawn
        return np.empty((len(sizes), 0), np.int16), tails, points, np.arange(len(sizes)) * CHUNK
