"""Maps between a knob's numbers and the unit range, from 0 to 1, in which auto and the estimates work."""

import math
from typing import Any

import numpy as np

Range = tuple[float, float]


class Scale:
    """Equal differences, or with `is_log` equal ratios, are equally far apart."""

    def __init__(self, ends: Range, is_log: bool = False) -> None:
        self.is_log = is_log
        self._origin, top = map(math.log, ends) if is_log else ends
        self._span = top - self._origin

    def to_unit(self, number: float) -> float:
        return ((math.log(number) if self.is_log else number) - self._origin) / self._span

    def from_unit(self, unit: float) -> float:
        return math.exp(self._origin + self._span * unit) if self.is_log else self._origin + self._span * unit

    def all_to_unit(self, numbers: Any) -> Any:
        return ((np.log(numbers) if self.is_log else numbers) - self._origin) / self._span

    def all_from_unit(self, units: Any) -> Any:
        return np.exp(self._origin + self._span * units) if self.is_log else self._origin + self._span * units

    def per_unit(self, numbers: Any) -> Any:
        """How fast the numbers grow along the unit range, at these."""
        return self._span * (numbers if self.is_log else 1.0)


class Ranks(Scale):
    """The `levels` are equally far apart."""

    def __init__(self, levels: np.ndarray) -> None:
        super().__init__((float(levels[0]), float(levels[-1])))
        self._levels, self._units = levels, np.linspace(0, 1, len(levels))

    def to_unit(self, number: float) -> float:
        return float(self.all_to_unit(number))

    def from_unit(self, unit: float) -> float:
        return float(self.all_from_unit(unit))

    def all_to_unit(self, numbers: Any) -> Any:
        return np.interp(numbers, self._levels, self._units)

    def all_from_unit(self, units: Any) -> Any:
        return np.interp(units, self._units, self._levels)


def spans_factors_of_ten(numbers: np.ndarray) -> bool:
    """Whether a linear scale would squeeze most of these into one end."""
    low, high = np.quantile(numbers, [0.1, 0.9])
    return bool(numbers.min() > 0 and high > 100 * low)
