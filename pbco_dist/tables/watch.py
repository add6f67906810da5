"""Warns, once for each cause, when the rows in service stop being like those that the schema was learnt from."""

import math
from typing import Any

import numpy as np

from pbco_dist.base.errors import warn_of_data
from pbco_dist.base.jit import Floats
from pbco_dist.tables.column import Column

_BLOCK, _MOST_BLOCKS = 64, 100  # rows that are judged together, and blocks that are taken from a table
_EVIDENCE = 5  # standard errors, by which a share must have fallen
# Another unit moves the logarithms of a column's sizes, and keeps their spread. So it takes this factor and so many
# deviations where the spread is kept, and more where it is not, as when the same row comes again and again.
_SAME_SPREAD, _OTHER_SPREAD = (7, 2), (50, 6)
# A profile has a column for each of the schema's, and these rows: the largest share in any block of values that are
# missing or unknown labels; the count of rows; and of the numbers that are not 0, the count and the sums of the
# logarithms of their sizes and of the squares of those.
_UNUSABLE, _ROWS, _SIZED, _LOGS, _SQUARES = range(5)


def in_blocks(count: int) -> np.ndarray:
    """Evenly spaced blocks of a table's rows."""
    size = min(_BLOCK, count)
    starts = np.linspace(0, count - size, min(-(-count // size), _MOST_BLOCKS)).astype(int)
    return (starts[:, None] + np.arange(size)).ravel()


def _sizes(profile: Floats) -> tuple[Floats, Floats]:
    """The mean and the deviation of the logarithms."""
    means, squares = profile[_LOGS:] / np.where(profile[_SIZED] >= _BLOCK / 4, profile[_SIZED], np.nan)
    return means, np.sqrt(np.maximum(squares - means**2, 0))


class Watch:
    """Rows that the learner learns from join the profile a block late, so that no change becomes usual unseen."""

    def __init__(self, columns: list[Column], profile: Any, least_rows: int) -> None:
        self._columns, self._least_rows, self.new_key = columns, least_rows, ""
        self._known, self._late = np.array(profile or [[]] * 5, np.float64), np.zeros((5, 0))
        self._levels = self._late_levels = [len(column.levels) for column in columns]
        self._rows: tuple[list[Any], list[Any]] = [], []  # by whether the learner learns from them
        self._told: set[tuple[int, str]] = set()

    @property
    def is_ready(self) -> bool:
        return bool(self._known[_ROWS].max(initial=0) >= self._least_rows)

    def saved(self) -> list[list[float]]:
        return self._known.tolist()

    def see_row(self, values: list[float], learns: bool) -> None:
        (rows := self._rows[learns]).append(values)
        if len(rows) >= _BLOCK:
            block = [own + [math.nan] * (len(self._columns) - len(own)) for own in rows]
            rows.clear()
            found = self._profile(np.array([block], np.float64))
            found *= self._fits(found)
            if learns:
                self._learn(self._late)
                self._late, self._levels = found, self._late_levels
                self._late_levels = [len(column.levels) for column in self._columns]

    def see_table(self, values: Floats, learns: bool) -> None:
        if len(values) < (min(_BLOCK, self._least_rows) if learns and not self.is_ready else _BLOCK):
            for row in values.tolist():
                self.see_row(row, learns)
            return
        sample = values[in_blocks(len(values))]
        fits = self._fits(self._profile(sample[None]))
        if learns:
            blocks = sample.reshape(-(-len(sample) // _BLOCK), min(len(sample), _BLOCK), values.shape[1])
            self._learn(self._profile(blocks) * fits)
            self._levels = self._late_levels = [len(column.levels) for column in self._columns]

    def _profile(self, values: Floats) -> Floats:
        """`values` is by block, row and column."""
        limits = [count or math.inf for count in self._levels] + [math.inf] * (values.shape[2] - len(self._levels))
        is_sized = np.abs(values) > 0
        logs = np.log(np.abs(values), out=np.zeros(values.shape), where=is_sized)
        unusable, rows = 1 - (values < limits).mean(axis=1).min(axis=0), math.prod(values.shape[:2])
        return np.array([unusable, [rows] * len(limits), *(own.sum(axis=(0, 1)) for own in (is_sized, logs, logs**2))])

    def _learn(self, found: Floats) -> None:
        known = self._known[:, : found.shape[1]]
        known[_UNUSABLE] = np.maximum(known[_UNUSABLE], found[_UNUSABLE])
        known[_ROWS:] += found[_ROWS:]

    def _fits(self, found: Floats) -> np.ndarray:
        """By column. It warns of those that do not."""
        if more := found.shape[1] - self._known.shape[1]:
            self._known = np.pad(self._known, ((0, 0), (0, more)))
        known, is_ready = self._known, self._known[_ROWS] >= self._least_rows
        usual, now = 1 - known[_UNUSABLE], 1 - found[_UNUSABLE]
        is_lost = is_ready & (now < np.minimum(usual / 2, usual - _EVIDENCE * np.sqrt(usual * (1 - usual) / _BLOCK)))
        (centre, spread), (new_centre, new_spread) = _sizes(known), _sizes(found)
        is_alike = (spread < 2 * new_spread) & (new_spread < 2 * spread)
        bounds = [np.maximum(math.log(factor), count * spread) for factor, count in (_SAME_SPREAD, _OTHER_SPREAD)]
        is_moved = is_ready & (np.abs(new_centre - centre) > np.where(is_alike, *bounds))
        for index in np.flatnonzero(is_lost | is_moved).tolist():
            column, shift = self._columns[index], new_centre[index] - centre[index]
            if column.name.endswith((".hour", ".weekday")):  # a moment's own column speaks for its parts
                continue
            if is_lost[index]:
                what = "is missing or has an unknown label" if column.kind == "category" else "is missing"
                hint = f" The key {self.new_key!r} is new: was it renamed?" * self._is_stranger(column)
                self._warn(index, "lost", f"{what} in {1 - now[index]:.0%} of the latest rows.{hint}")
            elif column.kind == "number":
                change = f"{math.exp(min(abs(shift), 700)):,.0f} times {'larger' if shift > 0 else 'smaller'}"
                self._warn(index, change.split()[-1], f"is about {change} in the latest rows. Is it in other units?")
        return ~(is_lost | is_moved)

    def _is_stranger(self, column: Column) -> bool:
        learnt = {own.name for own, rows in zip(self._columns, self._known[_ROWS], strict=True) if rows >= 2 * _BLOCK}
        return self.new_key not in {"", column.name, *learnt}

    def _warn(self, index: int, cause: str, text: str) -> None:
        if (index, cause) not in self._told:
            self._told.add((index, cause))
            advice = "Pass it as it was when the learner was trained, or train anew."
            warn_of_data(f"{self._columns[index].key!r} {text} {advice}")
