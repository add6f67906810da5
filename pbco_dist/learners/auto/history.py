"""The rounds from which auto learns: a bounded number of the latest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats

# A row has a round's number, the first knob's action, antithetic and deviation, the loss, its delay in decisions,
# those three for each further knob, and the context.
LOSS, DELAY = 4, 5

_MOST_ROWS, _MOST_VALUES = 1 << 17, 1 << 22


class Rounds(NamedTuple):
    """Of one knob, in the order of their decisions. Actions are in the unit range."""

    numbers: Floats
    actions: Floats
    antithetics: Floats  # the actions that the opposite draws would have played
    deviations: Floats  # of the exploration
    losses: Floats
    contexts: Floats

    def take(self, rows: np.ndarray | slice) -> "Rounds":
        return Rounds(*(own[rows] for own in self))


class Plays(NamedTuple):
    """The same of all knobs. Actions, antithetics and deviations are by knob and round."""

    numbers: Floats
    actions: Floats
    antithetics: Floats
    deviations: Floats  # 0 where a log's round says nothing of that knob
    losses: Floats
    contexts: Floats

    @classmethod
    def of(cls, rows: Floats, knobs: int) -> "Plays":
        columns = np.ascontiguousarray(rows[:, : context_start(knobs)].T)
        drawn = np.concatenate([columns[1:LOSS], columns[DELAY + 1 :]])
        contexts = np.ascontiguousarray(rows[:, context_start(knobs) :])
        return cls(columns[0], drawn[0::3], drawn[1::3], drawn[2::3], columns[LOSS], contexts)

    def as_rows(self) -> Floats:
        first, *others = (
            np.column_stack(own) for own in zip(self.actions, self.antithetics, self.deviations, strict=True)
        )
        return np.column_stack([self.numbers, first, self.losses, np.zeros(len(first)), *others, self.contexts])

    def take(self, rows: np.ndarray | slice) -> "Plays":
        drawn = (part[:, rows] for part in (self.actions, self.antithetics, self.deviations))
        return Plays(self.numbers[rows], *drawn, self.losses[rows], self.contexts[rows])  # type: ignore[call-arg]

    def knob(self, place: int) -> Rounds:
        drawn = self.actions[place], self.antithetics[place], self.deviations[place]
        return Rounds(self.numbers, *drawn, self.losses, self.contexts)

    def telling(self, place: int) -> np.ndarray | slice:
        """The rounds that say something of a knob."""
        return slice(None) if self.deviations[place].all() else np.flatnonzero(self.deviations[place])


def context_start(knobs: int) -> int:
    return 3 + 3 * knobs


class Rows:
    """The latest rounds, in the order of arrival. A row begins with the round's number, and ends with its context."""

    def __init__(self, rows: Floats, start: int) -> None:
        self._room, self.size, self._start = rows, len(rows), start

    @property
    def rows(self) -> Floats:
        return self._room[: self.size]

    @property
    def capacity(self) -> int:
        return min(_MOST_ROWS, _MOST_VALUES // self._room.shape[1])

    def append(self, head: Sequence[float], x: Floats) -> None:
        start, end = self._start, self._start + len(x)
        if self.size == len(self._room) or end > self._room.shape[1]:
            self._make_room(1, len(x))
        row = self._room[self.size]
        row[:start], row[start:end] = head, x
        self.size += 1

    def extend(self, rows: Floats) -> None:
        self.widen(rows.shape[1] - self._start)
        rows = rows[-self.capacity :]
        self._make_room(len(rows), 0)
        self._room[self.size : self.size + len(rows)] = rows
        self.size += len(rows)

    def widen(self, width: int) -> None:
        """A column that appears late is missing in the earlier rows."""
        if width + self._start > self._room.shape[1]:
            self._make_room(0, width)

    def in_order(self) -> Floats:
        return self.rows[np.argsort(self.rows[:, 0], kind="stable")]

    def forget(self, is_outdated: np.ndarray) -> None:
        kept = self.rows[~is_outdated]
        self._room, self.size = kept, len(kept)

    def _make_room(self, count: int, width: int) -> None:
        """When full, it drops the oldest quarter."""
        rows, capacity = self.rows, self.capacity
        if len(rows) + count > capacity:
            rows = self.in_order()[len(rows) - min(capacity * 3 // 4, capacity - count) :]
        length = min(2 * (len(rows) + count) + 16, capacity)
        self._room, self.size = np.full((length, max(width + self._start, rows.shape[1])), np.nan), len(rows)
        self._room[: len(rows), : rows.shape[1]] = rows


class History(Rows):
    def __init__(self, rows: Floats, knobs: int = 1) -> None:
        super().__init__(rows, context_start(knobs))

    def add(self, number: int, memo: Sequence[float], loss: float, delay: int, x: Floats) -> None:
        """`memo` has each knob's action, antithetic and deviation."""
        self.append((number, *memo[:3], loss, delay, *memo[3:]), x)

    def sharing(self, rounded: Sequence[Callable[[Floats], Floats]]) -> float:
        """How many of the latest rounds in a row have one loss, if no others have it. `rounded` is by knob."""
        losses = self.rows[-4096:, LOSS]
        starts = np.flatnonzero(np.diff(losses, prepend=np.nan) != 0)
        lengths = np.diff(starts, append=len(losses))
        # Many runs show that, or two that are long and equally so.
        is_clear = 8 <= len(starts) <= len(losses) / 2 or (len(starts) > 1 and lengths.min() == lengths.max() >= 8)
        if not (is_clear and len(np.unique(losses)) > 0.9 * len(starts)):
            return 1.0
        drawn = Plays.of(self.rows[-4096:], len(rounded)).actions
        changes = np.diff([rounding(units) for rounding, units in zip(rounded, drawn, strict=True)]).any(axis=0)
        # One setting may well repeat its loss. Only a loss that outlasts most changes of the setting is shared.
        is_shared = 2 * np.count_nonzero(changes & (np.diff(losses) == 0)) > np.count_nonzero(changes)
        return len(losses) / len(starts) if is_shared else 1.0
