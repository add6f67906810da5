"""How a raw row becomes a context. It is saved with a trained learner, as plain data."""

import datetime as dt
import decimal
import numbers as real
import re
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats
from pbco_dist.tables import moments, numbers
from pbco_dist.tables.labels import fold, is_missing, to_label
from pbco_dist.tables.patterns import folded

_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")


@dataclass
class Column:
    name: str
    kind: str  # number, date or category
    reading: str = ""  # a number's decimal mark, or a date's order
    fill: float = 0.0
    flags_missing: bool = False
    periods: list[float] = field(default_factory=list)  # of a date's cycles, in days
    levels: list[str] = field(default_factory=list)  # the first is the baseline, and has no feature
    has_rest: bool = False  # whether labels outside `levels` have a feature
    unit: str | None = None  # of a number, or of a date that is a count since 1970
    limits: list[float] | None = None  # a number is clipped to these
    item: int | None = None  # its place, if the cell is a list

    @property
    def width(self) -> int:
        if self.kind == "category":
            return len(self.levels) - 1 + self.has_rest
        return 1 + self.flags_missing + 2 * len(self.periods)

    def value(self, cell: Any) -> float:
        """A number, or a label's place among the levels. NaN for a missing number."""
        if self.kind == "category":
            label = to_label(cell, self.levels)
            return self.levels.index(label) if label in self.levels else len(self.levels)
        if self.item is not None and not is_missing(cell):
            if np.ndim(cell) != 1 or len(cell) <= self.item:
                raise InputError(f"Column {self.name!r} should hold a list of numbers, and has {cell!r:.60}.")
            cell = cell[self.item]
        if is_missing(cell):
            return np.nan
        found = self._date(cell) if self.kind == "date" else self._number(cell)
        if found != found:
            raise InputError(f"Column {self.name!r} should hold a {self.kind}, and has {cell!r}.")
        return found

    def _number(self, cell: Any) -> float:
        if isinstance(cell, dt.timedelta):
            return cell.total_seconds()
        if not isinstance(cell, str):
            return (
                float(cell) if isinstance(cell, real.Real | decimal.Decimal) and not isinstance(cell, bool) else np.nan
            )
        if self.reading == "point" and _PLAIN.fullmatch(cell):
            return float(cell)
        text, mark = folded(pa.array([cell])), self.reading or "point"
        found = (numbers.decimal(text, mark) if self.unit is None else numbers.in_unit(text, mark, self.unit))[0]
        return numbers.durations(text)[0] if self.unit == "s" and found != found else found

    def _date(self, cell: Any) -> float:
        if isinstance(cell, dt.date | dt.time | np.datetime64):
            return moments.of_arrow(pa.array([cell]))[0]
        if self.unit and (count := self._number(cell)) == count:
            return moments.of_epoch(np.float64(count), self.unit)  # type: ignore[arg-type, return-value]
        order = self.reading or "dmy"
        return moments.of_text(folded(pa.array([str(cell).removesuffix(".0")])), (order,))[order][0]

    def write_features(self, values: np.ndarray, out: Floats) -> None:
        """`out` has a row for each feature, and a column for each value."""
        if self.kind == "category":
            np.equal(values, np.arange(1, self.width + 1)[:, None], out=out)
            return
        missing = np.isnan(values)
        out[0] = np.where(missing, self.fill, values.clip(self.limits[0], self.limits[1]) if self.limits else values)
        for index, period in enumerate(self.periods):
            angles = 2 * np.pi * (out[0] % period) / period
            out[1 + 2 * index], out[2 + 2 * index] = np.sin(angles), np.cos(angles)
        if self.flags_missing:
            out[-1] = missing


@dataclass
class Encoder:
    """The context is 1, and then each column's features with mean 0 and variance 1."""

    columns: list[Column]
    means: list[float]
    scales: list[float]

    @property
    def width(self) -> int:
        return 1 + len(self.means)

    def encode_row(self, row: Any) -> Floats:
        """`row` maps column names, in any letter case, to cells as the table had them."""
        cells = dict(row.items())
        by_folded = {fold(str(name)): value for name, value in cells.items()}
        features, first = np.empty((len(self.means), 1)), 0
        for column in self.columns:
            if fold(column.name) not in by_folded:
                raise InputError(f"The row lacks the column {column.name!r}. Pass None for a missing cell.")
            value = column.value(cells.get(column.name, by_folded[fold(column.name)]))
            column.write_features(np.array([value]), features[first : (first := first + column.width)])
        return np.concatenate([[1.0], (features[:, 0] - self.means) / self.scales])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Encoder":
        return cls([Column(**column) for column in saved["columns"]], saved["means"], saved["scales"])
