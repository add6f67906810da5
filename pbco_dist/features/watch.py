"""Warns, once for each cause, when the rows in service stop being like those that the schema was learnt from."""

import math
from collections import deque
from typing import Any

import numpy as np

from pbco_dist.core.errors import warn_of_data
from pbco_dist.core.jit import Floats
from pbco_dist.features.column import Column

_BLOCK, _MOST_BLOCKS = 64, 100  # rows that are judged together, and blocks that are taken from a table
_EVIDENCE = 5  # standard errors, by which a share must have fallen
# Another unit moves the logarithms of a column's sizes, and keeps their spread. So it takes this factor and so many
# deviations where the spread is kept, and more where it is not, as when the same row comes again and again.
_SAME_SPREAD, _OTHER_SPREAD = (7, 2), (50, 6)
# A profile has a column for each of the schema's. Its first rows hold the most that any block had: of the share of
# missing values and unknown labels, of the typical size, and of one over that. The others are sums: of rows, and for
# the numbers that are not 0, their count, the logarithms of their sizes, and the squares of those.
_UNUSABLE, _LARGE, _SMALL, _ROWS, _SIZED, _LOGS, _SQUARES = _PROFILE = range(7)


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
        self._columns, self._least_rows = columns, least_rows
        self.new_keys: deque[str] = deque(maxlen=8)
        self._known, self._late = np.array(profile or [[]] * len(_PROFILE), np.float64), np.zeros((len(_PROFILE), 0))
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
            width = len(self._columns)
            block = [own if len(own) == width else own + [math.nan] * (width - len(own)) for own in rows]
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
            self._known *= fits  # a learner that is fitted to changed rows expects those from now on
            self._learn(self._profile(blocks))
            self._levels = self._late_levels = [len(column.levels) for column in self._columns]

    def _profile(self, values: Floats) -> Floats:
        """`values` is by block, row and column."""
        limits = [count or math.inf for count in self._levels] + [math.inf] * (values.shape[2] - len(self._levels))
        is_sized = np.abs(values) > 0
        logs = np.log(np.abs(values), out=np.zeros(values.shape), where=is_sized)
        unusable, rows = 1 - (values < limits).mean(axis=1).min(axis=0), math.prod(values.shape[:2])
        counts, sums = is_sized.sum(axis=1), logs.sum(axis=1)
        sizes = np.exp(np.multiply.outer([1, -1], sums / np.maximum(counts, 1))) * (counts > 0)
        totals = [rows] * len(limits), counts.sum(axis=0), sums.sum(axis=0), (logs**2).sum(axis=(0, 1))
        return np.array([unusable, *sizes.max(axis=1), *totals])

    def _learn(self, found: Floats) -> None:
        known = self._known[:, : found.shape[1]]
        known[:_ROWS] = np.maximum(known[:_ROWS], found[:_ROWS])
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
        is_moved &= (found[_LARGE:_ROWS] > _SAME_SPREAD[0] / 2 * known[_LARGE:_ROWS]).any(axis=0)  # not a sorted part
        for index in np.flatnonzero(is_lost | is_moved).tolist():
            column, shift = self._columns[index], new_centre[index] - centre[index]
            if column.name.endswith((".hour", ".weekday")):  # a moment's own column speaks for its parts
                continue
            if is_lost[index]:
                what = "is missing or has an unknown label" if column.kind == "category" else "is missing"
                hint = f" Was it renamed? These keys are new: {new}." if (new := self._strangers(column)) else ""
                self._warn(index, "lost", f"{what} in {1 - now[index]:.0%} of the latest rows.{hint}")
            elif column.kind == "number":
                change = f"{math.exp(min(abs(shift), 700)):,.0f} times {'larger' if shift > 0 else 'smaller'}"
                self._warn(index, change.split()[-1], f"is about {change} in the latest rows. Is it in other units?")
        return ~(is_lost | is_moved)

    def _strangers(self, column: Column) -> str:
        learnt = {own.name for own, rows in zip(self._columns, self._known[_ROWS], strict=True) if rows >= 2 * _BLOCK}
        return ", ".join(map(repr, sorted({*self.new_keys} - {column.name, *learnt})))

    def _warn(self, index: int, cause: str, text: str) -> None:
        if (index, cause) not in self._told:
            self._told.add((index, cause))
            advice = "Pass it as it was when the learner was trained, or train anew."
            warn_of_data(f"{self._columns[index].key!r} {text} {advice}")
