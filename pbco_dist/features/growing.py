"""The schema that auto learns as rows come: a column for each key's numbers, and one for its labels.

A key's first value gives its kind, and later ones are read as that kind where they can be.
"""

import contextlib
import datetime as dt
import math
from collections.abc import Container, Iterable, Iterator
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import LARGEST_FEATURE, Floats
from pbco_dist.core.values import ALSO_LABELS, EPOCH, fold, is_missing, leaves, plain, since_1970, spelt
from pbco_dist.features import frames
from pbco_dist.features.column import Column
from pbco_dist.features.watch import Watch

MOST_COLUMNS = 1024
MOST_LABELS = 128  # in a column. Later ones count as missing.

Cell = float | str | None


class Growing:
    def __init__(self, saved: list[Any] | None = None, profile: Any = None) -> None:
        """`saved` has each column's name, its labels or None, and perhaps its unit."""
        self.columns: list[Column] = []
        self.is_label: list[int] = []
        self._numbers: dict[str, int] = {}
        self._labels: dict[str, int] = {}
        self._dates: set[str] = set()
        self._durations: set[str] = set()
        for name, labels, *unit in saved or ():
            self._add(name, labels)
            self._durations |= {name} if unit == ["s"] else set()
        self.watch = Watch(self.columns, profile, least_rows=200)

    def saved(self) -> list[Any]:
        return [
            [own.name, own.levels if is_label else None, *["s"] * (own.name in self._durations)]
            for own, is_label in zip(self.columns, self.is_label, strict=True)
        ]

    def _require_room(self, new: list[str]) -> None:
        if len(self.columns) + len(new) > MOST_COLUMNS:
            raise InputError(f"The contexts have more than {MOST_COLUMNS:,} keys, the latest being {new[-1]!r}.")

    def _add(self, name: str, labels: list[str] | None) -> int:
        self._require_room([name])
        (self._numbers if labels is None else self._labels)[name] = len(self.columns)
        self.columns.append(Column(name, "number") if labels is None else Column(name, "category", "exact"))
        self.columns[-1].levels += labels or []
        self.is_label.append(int(labels is not None))
        if set(_parts(date := name.rpartition(".")[0])) <= self._numbers.keys():
            self._dates.add(date)
        return len(self.columns) - 1

    def places(self) -> dict[str, list[int]]:
        """In a context, by key."""
        found: dict[str, list[int]] = {}
        for place, column in enumerate(self.columns):
            date = column.name.rpartition(".")[0]
            found.setdefault(date if date in self._dates else column.name, []).append(place)
        return found

    def times(self) -> list[int]:
        """The places in a context that hold a date."""
        return [self._numbers[name] for name in self._dates]

    def read_row(self, row: Any, may_grow: bool) -> tuple[dict[str, Cell], list[float]]:
        """Its values by column, and by key as numbers, labels and None, which mean the same to every learner."""
        cells: dict[str, Cell] = {}
        others: list[tuple[str, Cell]] = []
        row, values = row if type(row) is dict else frames.as_dict(row), [math.nan] * len(self.columns)
        numbers, labels, dates = self._numbers, self._labels, self._dates
        for name, value in row.items():
            kind = type(value)
            is_number = (kind is float or kind is int) and name in numbers and abs(value) <= LARGEST_FEATURE
            if is_number and (name not in dates or f"{name}.weekday" in row):
                cells[name] = values[numbers[name]] = float(value)
            elif kind is str and name in labels and value in (codes := self.columns[labels[name]].codes):
                cells[name], values[labels[name]] = value, codes[value]
            else:
                others += self._cells_of(str(name), value, row, may_grow)
        if may_grow and len(self.columns) + len(others) > MOST_COLUMNS:
            known = ((key, labels if isinstance(cell, str) else numbers) for key, cell in others if cell is not None)
            self._require_room([key for key, columns in known if key not in columns])
        for key, cell in others:  # only now, so that a refused row adds no column
            cells[key] = cell
            if cell is not None and (found := self._place(key, cell, may_grow)):
                values += [math.nan] * (len(self.columns) - len(values))
                values[found[0]] = found[1]
        return cells, values

    def _cells_of(self, name: str, value: Any, keys: Container[Any], may_grow: bool) -> Iterable[tuple[str, Cell]]:
        if isinstance(value, dt.datetime) and value == value and name not in self._labels:
            return _with_parts(name, value)
        return self._nested_cells(name, value, keys, may_grow)

    def _nested_cells(self, name: str, value: Any, keys: Container[Any], may_grow: bool) -> Iterator[tuple[str, Cell]]:
        for key, given in leaves(name, value):
            cell = self._read(key, given, f"{key}.weekday" not in keys, may_grow)
            if isinstance(cell, dt.datetime):
                yield from _with_parts(key, cell)
            elif isinstance(cell, dt.timedelta):
                self._durations |= {key} if may_grow else set()
                yield key, cell.total_seconds()
            elif isinstance(cell, dt.time):
                yield key, cell.hour + cell.minute / 60
            elif cell is None or isinstance(cell, str):
                yield key, cell
            elif not isinstance(cell, int | float):
                raise InputError(
                    f"The context has a {type(cell).__name__} for {key!r}: give a number, a label or None."
                )
            elif abs(cell) > LARGEST_FEATURE:
                raise InputError(f"The context has {cell} for {key!r}: it should be within ±1e30, or None if missing.")
            else:
                yield key, float(cell)

    def _read(self, key: str, given: Any, may_be_date: bool, may_grow: bool) -> Any:
        labels, cell = self.columns[self._labels[key]] if key in self._labels else None, plain(given)
        text = cell if isinstance(cell, str) else None
        if labels and cell is not None and (text is not None or key not in self._numbers):
            with contextlib.suppress(InputError):
                if (label := labels.label(given)) in labels.codes:
                    return label
        if text is not None:
            is_word = bool(labels and text.strip()) or (key not in self._numbers and fold(text) in ALSO_LABELS)
            if is_missing(text) and not is_word:
                return None
            if key in self._durations and isinstance(spelt(text), str | dt.time):
                with contextlib.suppress(InputError):
                    return Column(key, "number", unit="s").value(text)
            cell = spelt(text)
            cell = text if isinstance(cell, int | float) and abs(cell) > LARGEST_FEATURE else cell
        if key in self._dates and may_be_date and not isinstance(cell, dt.datetime | None) and not labels:
            days = Column(key, "date", fill=math.inf, unit="s").value(given)
            return EPOCH + dt.timedelta(milliseconds=round(days * 86_400e3))
        if may_grow or cell is None or not self.watch.is_ready:
            return cell
        if isinstance(cell, str) and key in self._numbers and not labels:
            raise self.columns[self._numbers[key]].refuse(given, "should hold a number")
        if text is None and labels and key not in self._numbers:
            return labels.label(given)  # which refuses a value that none of its labels could spell
        return cell

    def _place(self, name: str, cell: float | str, may_grow: bool) -> tuple[int, float] | None:
        """The column and the value. None for what is new, unless the columns may grow."""
        index = (self._labels if isinstance(cell, str) else self._numbers).get(name)
        if index is None:
            self.watch.new_keys.append(name)
            if not may_grow:
                return None
            index = self._add(name, [] if isinstance(cell, str) else None)
        if not isinstance(cell, str):
            return index, cell
        column = self.columns[index]
        if may_grow and cell not in column.codes and len(column.levels) < MOST_LABELS:
            column.add_level(cell)
        return index, column.codes.get(cell, math.nan)

    def encode_table(self, table: Any, may_grow: bool) -> Floats:
        """A frame, or a sequence of rows."""
        if frames.is_frame(table):
            found: dict[int, Floats] = {}
            named = frames.named_columns(table)
            for name, column in named.items():
                found |= self._column_values(name, column, named, may_grow)
            out = np.full((len(table), len(self.columns)), math.nan)
            for index, values in found.items():
                out[:, index] = values
        else:
            rows = [self.read_row({} if row is None else row, may_grow)[1] for row in table]
            out = np.array([row + [math.nan] * (len(self.columns) - len(row)) for row in rows], np.float64)
        self.watch.see_table(out := out.reshape(len(table), len(self.columns)), may_grow)
        return out

    def _column_values(self, name: str, column: Any, keys: Container[str], may_grow: bool) -> dict[int, Floats]:
        """Each distinct value is read as in a row, the commonest first, so that those labels get a code."""
        is_plain = name not in self._labels and (name not in self._dates or f"{name}.weekday" in keys)
        numbers = frames.as_numbers(column) if is_plain else None
        if numbers is not None and not (np.abs(numbers) > LARGEST_FEATURE).any():
            return {place[0]: numbers} if (place := self._place(name, 0.0, may_grow)) else {}
        values, codes = frames.distinct(column)
        tables: dict[int, Floats] = {}
        counts = np.bincount(codes, minlength=len(values))
        for code in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
            for key, cell in self._cells_of(name, values[code], keys, may_grow):
                if cell is not None and (place := self._place(key, cell, may_grow)):
                    if place[0] not in tables:
                        tables[place[0]] = np.full(len(values), math.nan)
                    tables[place[0]][code] = place[1]
        return {index: table[codes] for index, table in tables.items()}


def _with_parts(key: str, moment: dt.datetime) -> Iterator[tuple[str, float]]:
    """A moment also gives its hour and weekday, where it happened."""
    parts = since_1970(moment).total_seconds(), moment.hour + moment.minute / 60, float(moment.weekday())
    return zip(_parts(key), parts, strict=True)


def _parts(date: str) -> tuple[str, str, str]:
    return date, f"{date}.hour", f"{date}.weekday"
