"""The schema that is learnt from a whole table, and its use on any row or table. It is saved as plain data."""

import datetime as dt
from dataclasses import asdict
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.values import fold, leaves, plain
from pbco_dist.features import frames
from pbco_dist.features.column import Column
from pbco_dist.features.watch import Watch


class Encoder:
    """The context is 1, and then each column's features with mean 0 and variance 1.

    `absent` is what a key means that a row lacks, as in the table's own format: "missing", "zero", or an error.
    """

    def __init__(
        self, columns: list[Column], means: list[float], scales: list[float], absent: str = "", profile: Any = None
    ) -> None:
        self.columns, self.absent = columns, absent
        self._means, self._scales = np.append(0.0, means), np.append(1.0, scales)
        self.width, self.watch = 1 + len(means), Watch(columns, profile, least_rows=20)

    def encode_row(self, row: Any, learns: bool = False) -> Floats:
        """`row` maps column names, in any letter case, to values."""
        values = self._row_values(row)
        self.watch.see_row(values, learns)
        return self._features(np.array([values]))[0]

    def encode_table(self, table: Any, learns: bool = False) -> Floats:
        """A frame, or a sequence of rows."""
        named = frames.named_columns(table := frames.with_index(table)) if frames.is_frame(table) else {}
        if named and all(column.key in named for column in self.columns):
            values = np.array([self._column_values(column, named[column.key]) for column in self.columns]).T
        else:
            values = np.array([self._row_values({} if row is None else row) for row in frames.rows_of(table)])
        values = values.reshape(len(table), len(self.columns))
        self.watch.see_table(values, learns)
        return self._features(values)

    def _row_values(self, row: Any) -> list[float]:
        cells = row if type(row) is dict else frames.as_dict(row)
        if isinstance(getattr(row, "name", None), dt.date):  # a pandas row keeps its index as its name
            cells = {frames.DATE_INDEX: row.name, **cells}
        if not all(column.key in cells for column in self.columns):
            flat = {key: own for name, value in cells.items() for key, own in leaves(str(name).strip(), value)}
            by_folded = {fold(key): own for key, own in flat.items()}
            cells = {own.key: flat[own.key] if own.key in flat else self._find(own, by_folded) for own in self.columns}
        return [self._value(column, cells[column.key]) for column in self.columns]

    def _find(self, column: Column, cells: dict[str, Any]) -> Any:
        if (key := fold(column.key)) in cells:
            return cells[key]
        name, equals, label = key.partition("=")
        if self.absent == "zero" and equals:  # one of several labels under one key
            return any(fold(str(own)) == label for found, own in cells.items() if name in (found, _parent(found)))
        parent = key
        while (parent := _parent(parent)) and parent not in cells:
            pass
        is_expected = column.flags_missing or "" in column.codes
        if self.absent == "zero" or (self.absent and is_expected) or (parent and plain(cells[parent]) is None):
            return None
        raise InputError(f"The row lacks the column {column.key!r}. Pass None for a missing cell.")

    def _value(self, column: Column, cell: Any) -> float:
        value = column.value(cell)
        return 0.0 if value != value and self.absent == "zero" else value

    def _column_values(self, column: Column, cells: Any) -> Floats:
        numbers = frames.as_numbers(cells) if column.kind == "number" and self.absent != "zero" else None
        if numbers is not None and not (np.abs(numbers) > 1e100).any():
            return numbers
        values, codes = frames.distinct(cells)
        used, codes = np.unique(codes, return_inverse=True)
        return np.array([self._value(column, values[code]) for code in used.tolist()], np.float64)[codes]

    def _features(self, values: Floats) -> Floats:
        features, first = np.ones((self.width, len(values))), 1
        for column, own in zip(self.columns, values.T, strict=True):
            column.write_features(own, features[first : (first := first + column.width)])
        return np.ascontiguousarray((features.T - self._means) / self._scales)

    def places(self) -> dict[str, list[int]]:
        """In a context, by the name of the table's column."""
        found: dict[str, list[int]] = {}
        first = 1
        for column in self.columns:
            found.setdefault(column.name, []).extend(range(first, first := first + column.width))
        return found

    def decode(self, contexts: Floats) -> list[tuple[Column, slice, Floats]]:
        """Each column, its places in a context, and its value in each of these. A missing number has been filled in."""
        raw, found, first = contexts * self._scales + self._means, [], 1
        for column in self.columns:
            own = raw[:, (places := slice(first, first := first + column.width))]
            codes = own.round() @ np.arange(1, column.width + 1)
            found.append((column, places, codes if column.kind == "category" else own[:, 0]))
        return found

    def times(self) -> list[int]:
        """The places in a context that hold a date."""
        return [self.places()[own.name][0] for own in self.columns if own.kind == "date"]

    def to_dict(self) -> dict[str, Any]:
        saved = {"means": self._means[1:].tolist(), "scales": self._scales[1:].tolist(), "absent": self.absent}
        return {"columns": [asdict(column) for column in self.columns], **saved, "profile": self.watch.saved()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Encoder":
        return cls(**{**saved, "columns": [Column(**column) for column in saved["columns"]]})


def _parent(key: str) -> str:
    return key.rpartition(".")[0]
