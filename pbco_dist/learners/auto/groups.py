"""Groups of rounds: those with one label, those with a feature between two knots, and everyone."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto import compiled
from pbco_dist.learners.auto.belief import BINS, group_shape
from pbco_dist.regression.design import Design


def bins_of(actions: Floats) -> Ints:
    return (actions * BINS).astype(np.int64).clip(0, BINS - 1)


class Groups(NamedTuple):
    """Each round is in one group of each row of a table: see `Uncertainty`."""

    places: Ints  # by round and row
    size: tuple[int, int]

    @classmethod
    def of(cls, design: Design, ignored: int = 0) -> "Groups":
        """In the first `ignored` columns, all rounds are in the first group."""
        places = np.pad(design.places[:, ignored:].astype(np.int64), ((0, 0), (ignored, 1)))
        return cls(places, group_shape(design.knots))

    def take(self, rows: np.ndarray | slice) -> "Groups":
        return Groups(np.ascontiguousarray(self.places[rows]), self.size)

    def sums(self, amounts: Floats | None = None, bins: Ints | None = None) -> Floats:
        """By group, and by bin if each round's is given. Without amounts, it counts."""
        count = len(self.places)
        table = np.zeros((*self.size, 1 if bins is None else BINS))
        amounts = np.ones(count) if amounts is None else amounts
        compiled.tally(self.places, np.zeros(count, np.int64) if bins is None else bins, amounts, table)
        return table[:, :, 0] if bins is None else table

    def read(self, table: Floats) -> Floats:
        """By round and row."""
        return table[np.arange(self.size[0]), self.places]
