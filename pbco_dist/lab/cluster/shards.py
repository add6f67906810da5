"""A net's weights split across actors. A round sends them the context and gets back sums by block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbco_dist.core import callback
from pbco_dist.core.jit import Floats, Singles, entry
from pbco_dist.core.streams import Key
from pbco_dist.lab.games.cell import Cell
from pbco_dist.learners.engine import Engine
from pbco_dist.learners.kexp import part as passes
from pbco_dist.learners.kexp.net import Net


class Shard:
    """Runs in an actor. Vectors travel as bytes, which Ray sends with the least work."""

    def build(self, net: Net, key: Key, index: int, count: int) -> tuple[int, int, int]:
        """Returns its number of blocks, and the range of its points in the whole net."""
        self.release()
        self._part, self._start = net.build_part(key, index, count)
        part, vector = self._part, np.empty(1)
        self._size = net.setting.size
        self._sweep = entry(passes.sweep, part, vector, vector, vector)
        self._locate = entry(passes.locate, part, 0, 0.0)
        self._sum_shares = entry(passes.sum_shares, part, vector)
        return part.mass.size, self._start, self._start + part.weights.size

    def release(self) -> None:
        self.__dict__.pop("_part", None)

    def sweep(self, update: bytes, old_x: bytes, x: bytes) -> bytes:
        self._sweep(self._part, *map(np.frombuffer, (update, old_x, x)))
        callback.raise_pending()
        return self._part.mass.tobytes() + self._part.moment.tobytes()

    def locate(self, block: int, rest: float) -> float:
        return self._locate(self._part, block, rest)

    def sum_shares(self, memo: bytes) -> bytes:
        self._sum_shares(self._part, np.frombuffer(memo))
        return self._part.shares.tobytes()

    def sum_points(self) -> Floats:
        sums = np.zeros((self._part.mass.size, self._size))
        sum_points = entry(passes.sum_points, self._part, 0, np.empty(1))
        for block, out in enumerate(sums):
            sum_points(self._part, block, out)
        return sums

    def read(self, start: int, stop: int) -> Singles:
        return self._part.weights[start - self._start : stop - self._start]

    def write(self, start: int, weights: Singles) -> None:
        """Take what falls into this shard of a saved piece."""
        first, stop = (
            max(start, self._start),
            min(start + len(weights), self._start + self._part.weights.size),
        )
        self.read(first, stop)[:] = weights[first - start : stop - start]


class ShardedPart:
    """Stands where a Part does in kexp's steps, and passes each of them on to the shards."""

    def __init__(self, shards: list[Any], get: Callable[[Any], Any], net: Net, key: Key) -> None:
        self._shards, self._get = shards, get
        built = get([shard.build.remote(net, key, index, len(shards)) for index, shard in enumerate(shards)])
        self.ranges = [(start, stop) for _, start, stop in built]
        self._first_blocks = np.cumsum([0, *(blocks for blocks, _, _ in built)])
        self.mass = np.zeros(self._first_blocks[-1])

    def _ask_all(self, method: str, *vectors: Floats) -> list[Any]:
        sent = [vector.tobytes() for vector in vectors]
        return self._get([getattr(shard, method).remote(*sent) for shard in self._shards])

    def sweep(self, update: Floats, old_x: Floats, x: Floats) -> None:
        sums = self._ask_all("sweep", update, old_x, x)
        self.mass, self.moment = np.hstack([np.frombuffer(own).reshape(2, -1) for own in sums])

    def locate(self, block: int, rest: float) -> float:
        index = int(np.searchsorted(self._first_blocks, block, side="right")) - 1
        return self._get(self._shards[index].locate.remote(int(block - self._first_blocks[index]), float(rest)))

    def sum_shares(self, memo: Floats) -> None:
        self.shares = np.concatenate([np.frombuffer(own) for own in self._ask_all("sum_shares", memo)])

    def sum_points(self, block: int, out: Floats) -> None:
        if block == 0:
            self._point_sums = np.concatenate(self._ask_all("sum_points"))
        out[:] = self._point_sums[block]


def sharded_engine(cell: Cell, key: Key, part: ShardedPart) -> Engine:
    return Engine(cell.learner, cell.problem.setting, key, cell.plan().net.state_on(part))
