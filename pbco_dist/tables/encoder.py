"""How a raw row becomes a context. It is saved with a trained learner, as plain data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats
from pbco_dist.tables.values import fold, is_missing, to_days, to_label, to_number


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

    @property
    def width(self) -> int:
        if self.kind == "category":
            return len(self.levels) - 1 + self.has_rest
        return 1 + self.flags_missing + 2 * len(self.periods)

    def number(self, value: Any) -> float:
        """A number or date cell's value, with NaN for a missing one."""
        if is_missing(value):
            return np.nan
        found = (to_days if self.kind == "date" else to_number)(value, self.reading)
        if found is None:
            raise InputError(f"Column {self.name!r} should hold a {self.kind}, and has {value!r}.")
        return found

    def features(self, values: Sequence[Any]) -> Floats:
        if self.kind == "category":
            places = {level: i for i, level in enumerate(self.levels)}
            found = np.array([places.get(to_label(value), len(places)) for value in values])
            return (found[:, None] == np.arange(1, self.width + 1)).astype(float)
        numbers = np.array([self.number(value) for value in values])
        filled = np.where(np.isnan(numbers), self.fill, numbers)
        cycles = [wave(2 * np.pi * (filled % period) / period) for period in self.periods for wave in (np.sin, np.cos)]
        return np.column_stack([filled, *cycles, *([np.isnan(numbers)] if self.flags_missing else [])])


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
        folded = {fold(str(name)): value for name, value in cells.items()}
        features = []
        for column in self.columns:
            if fold(column.name) not in folded:
                raise InputError(f"The row lacks the column {column.name!r}. Pass None for a missing cell.")
            features.append(column.features([cells.get(column.name, folded[fold(column.name)])])[0])
        return np.concatenate([[1.0], (np.concatenate(features) - self.means) / self.scales])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Encoder":
        return cls([Column(**column) for column in saved["columns"]], saved["means"], saved["scales"])
