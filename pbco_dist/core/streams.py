"""Random streams, keyed by seed, instance and role: never by worker, batch or block."""

import zlib
from typing import NamedTuple

import numpy as np


class Key(NamedTuple):
    seed: int
    instance: int

    def stream(self, role: str, index: int = 0) -> np.random.Generator:
        spawn_key = (self.instance, zlib.crc32(role.encode()), index)
        return np.random.Generator(np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=spawn_key)))
