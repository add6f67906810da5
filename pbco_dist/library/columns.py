"""Contexts by name, as vectors: a column for each key's numbers, and one for its labels."""

import datetime as dt
import decimal
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import LARGEST_FEATURE, Floats
from pbco_dist.learners.auto import MOST_COLUMNS

MOST_LABELS = 128  # in a column. Later ones count as missing.

Cell = float | str | None
_EPOCH = dt.datetime(1970, 1, 1)


def plain(row: Mapping[Any, Any]) -> dict[str, Cell]:
    """Numbers, labels and None only, so that a context survives JSON and means the same to every learner."""
    cells: dict[str, Cell] = {}
    for key, value in row.items():
        if type(value) is float and abs(value) <= LARGEST_FEATURE and type(key) is str:
            cells[key] = value
        else:
            cells.update(cells_of(str(key), value))
    return cells


def cells_of(name: str, value: Any) -> Iterator[tuple[str, Cell]]:
    """A list or a mapping gives a cell for each item, and a time also its hour and weekday."""
    if isinstance(value, str):
        yield name, _text(value)
    elif isinstance(value, np.datetime64 | np.timedelta64):
        yield from cells_of(name, value.astype(f"{value.dtype.char}8[us]").item())
    elif isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        if abs(value) > LARGEST_FEATURE if value == value else False:  # type: ignore[operator, arg-type]
            raise InputError(f"The context has {value} for {name!r}: it should be within ±1e30, or None if missing.")
        yield name, float(value) if value == value else None
    elif value is None or type(value).__name__ in ("NAType", "NaTType"):
        yield name, None
    elif isinstance(value, dt.timedelta):
        yield name, value.total_seconds()
    elif isinstance(value, dt.date):
        moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
        yield name, moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
        yield from ((f"{name}.hour", moment.hour + moment.minute / 60), (f"{name}.weekday", float(moment.weekday())))
    elif isinstance(value, dt.time):
        yield name, value.hour + value.minute / 60
    elif isinstance(value, Mapping | list | tuple | np.ndarray):
        for key, item in (
            value.items() if isinstance(value, Mapping) else enumerate(np.atleast_1d(np.array(value, object)))
        ):
            yield from cells_of(f"{name}.{key}", item)
    elif hasattr(value, "name") and hasattr(value, "value"):  # an enum
        yield name, str(value.name)
    else:
        raise InputError(f"The context has a {type(value).__name__} for {name!r}: give a number, a label or None.")


def _text(value: str) -> Cell:
    """Text that is a number counts as one, as in a row from a CSV reader."""
    if value[:1] not in "0123456789+-. ":
        return str(value)
    try:
        number = float(value)
    except ValueError:
        return str(value) if value.strip() else None
    return number if abs(number) <= LARGEST_FEATURE and "_" not in value else str(value)


class Columns:
    def __init__(self, saved: list[Any] | None = None) -> None:
        """`saved` has each column's name, and its labels or None."""
        self.numbers: dict[str, int] = {}
        self.labels: dict[str, tuple[int, dict[str, float]]] = {}
        self.is_label: list[int] = []
        for name, labels in saved or ():
            self._add(name, labels is not None)
            if labels:
                self.labels[name][1].update({label: float(code) for code, label in enumerate(labels)})

    def saved(self) -> list[Any]:
        found = {index: [name, None] for name, index in self.numbers.items()}
        labelled = {index: [name, list(codes)] for name, (index, codes) in self.labels.items()}
        return [found.get(index) or labelled[index] for index in range(len(self.is_label))]

    def _add(self, name: str, is_label: bool) -> None:
        if len(self.is_label) == MOST_COLUMNS:
            raise InputError(f"The contexts have more than {MOST_COLUMNS:,} keys, the latest being {name!r}.")
        if is_label:
            self.labels[name] = len(self.is_label), {}
        else:
            self.numbers[name] = len(self.is_label)
        self.is_label.append(int(is_label))

    def place(self, name: str, cell: float | str, may_grow: bool) -> tuple[int, float] | None:
        """The column and the value. None for what is new, unless the columns may grow."""
        if name not in (self.labels if isinstance(cell, str) else self.numbers):
            if not may_grow:
                return None
            self._add(name, isinstance(cell, str))
        if not isinstance(cell, str):
            return self.numbers[name], cell
        index, codes = self.labels[name]
        if may_grow and cell not in codes and len(codes) < MOST_LABELS:
            codes[cell] = float(len(codes))
        return index, codes.get(cell, math.nan)

    def encode(self, cells: dict[str, Cell], may_grow: bool) -> Floats:
        values, known = [math.nan] * len(self.is_label), self.numbers
        for name, cell in cells.items():
            if type(cell) is float and name in known:
                values[known[name]] = cell
            elif cell is not None and (found := self.place(name, cell, may_grow)):
                values += [math.nan] * (len(self.is_label) - len(values))
                values[found[0]] = found[1]
        return np.array(values, np.float64)
