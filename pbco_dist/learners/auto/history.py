"""The rounds from which auto learns: a bounded number of the latest."""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats

DELAY, CONTEXT = 5, 6  # a row has the fields of `Rounds`, with the loss's delay in decisions before the context

_MOST_ROWS, _MOST_VALUES = 1 << 17, 1 << 22


class Rounds(NamedTuple):
    """In the order of their decisions. Actions are in the unit range."""

    numbers: Floats
    actions: Floats
    mirrors: Floats  # the actions that the opposite draws would have played
    deviations: Floats  # of the exploration
    losses: Floats
    contexts: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Rounds":
        numbers, actions, mirrors, deviations, losses = np.ascontiguousarray(rows[:, :DELAY].T)
        return cls(numbers, actions, mirrors, deviations, losses, np.ascontiguousarray(rows[:, CONTEXT:]))


class History:
    """A row for each round, in the order of arrival."""

    def __init__(self, rows: Floats) -> None:
        self._room, self.size = rows, len(rows)

    @property
    def rows(self) -> Floats:
        return self._room[: self.size]

    @property
    def capacity(self) -> int:
        return min(_MOST_ROWS, _MOST_VALUES // self._room.shape[1])

    def next_row(self, width: int) -> Floats:
        """To be filled in, for a context of this width."""
        if self.size == len(self._room) or width + CONTEXT > self._room.shape[1]:
            self._make_room(1, width)
        self.size += 1
        return self._room[self.size - 1]

    def extend(self, rows: Floats) -> None:
        self.widen(rows.shape[1] - CONTEXT)
        rows = rows[-self.capacity :]
        self._make_room(len(rows), 0)
        self._room[self.size : self.size + len(rows)] = rows
        self.size += len(rows)

    def widen(self, width: int) -> None:
        """A column that appears late is missing in the earlier rows."""
        if width + CONTEXT > self._room.shape[1]:
            self._make_room(0, width)

    def in_order(self) -> Floats:
        return self.rows[np.argsort(self.rows[:, 0], kind="stable")]

    def sharing(self) -> float:
        """How many of the latest rounds in a row have one loss, if no others have it."""
        losses = self.rows[-4096:, DELAY - 1]
        starts = np.flatnonzero(np.diff(losses, prepend=np.nan) != 0)
        lengths = np.diff(starts, append=len(losses))
        # Many runs show that, or two that are long and equally so.
        is_clear = 8 <= len(starts) <= len(losses) / 2 or (len(starts) > 1 and lengths.min() == lengths.max() >= 8)
        return len(losses) / len(starts) if is_clear and len(np.unique(losses)) > 0.9 * len(starts) else 1.0

    def forget_before(self, number: float) -> None:
        kept = self.rows[self.rows[:, 0] >= number]
        self._room, self.size = kept, len(kept)

    def _make_room(self, count: int, width: int) -> None:
        """When full, it drops the oldest quarter."""
        rows, capacity = self.rows, self.capacity
        if len(rows) + count > capacity:
            rows = self.in_order()[len(rows) - min(capacity * 3 // 4, capacity - count) :]
        length = min(2 * (len(rows) + count) + 16, capacity)
        self._room, self.size = np.full((length, max(width + CONTEXT, rows.shape[1])), np.nan), len(rows)
        self._room[: len(rows), : rows.shape[1]] = rows
