"""The kinds of knob. Each converts between its *values*, which users see, and the *numbers* that stand for them.

A number stands for itself, and a choice without an order is its place in the list.
"""

import copy
import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from pbco_dist.core.choices import Choices, is_number, is_sequence
from pbco_dist.core.errors import InputError
from pbco_dist.core.scales import Range, Scale
from pbco_dist.core.values import as_column, plain

_ROUNDING = 5e-6  # of a number that was kept in 32 bits, or printed with six digits


class Among(tuple[float, float]):
    """A range of labels' numbers, less some inside it."""

    excluded: tuple[int, ...]

    @classmethod
    def of(cls, ends: Any, excluded: tuple[int, ...]) -> Range:
        (found := cls(ends)).excluded = excluded
        return found


def excluded(ends: Range) -> tuple[int, ...]:
    return ends.excluded if type(ends) is Among else ()


class Knob:
    """Any number in a range. The other kinds take fewer."""

    is_stepped = False
    count: float = math.inf  # of its numbers
    levels: np.ndarray | None = None  # all its numbers, if it has a list of them
    labels: tuple[Any, ...] = ()  # its choices, if they have no order
    dtype: type = float  # of an array of its values
    initial: float | None = None

    def __init__(self, name: str, ends: Range, scale: Scale) -> None:
        self.name, self.range, self.scale = name, ends, scale

    def value(self, number: float) -> Any:
        return number

    def values(self, numbers: np.ndarray) -> np.ndarray:
        if self.dtype is float:
            return numbers
        return np.fromiter(map(self.value, numbers.ravel().tolist()), self.dtype).reshape(numbers.shape)

    def shown(self, number: float) -> str:
        return f"{number:.6g}"

    @property
    def extent(self) -> Any:
        """As `Learner.action_range` gives it."""
        return self.range

    def number(self, value: Any) -> float:
        if type(value) is not float and not isinstance(value := plain(value), numbers.Real | Decimal):
            raise self._refusal(value, "should be one number.")
        low, high = self.range
        if low <= (number := float(value)) <= high or low <= (number := float(self._mended(np.array(number)))) <= high:
            return number
        raise self._refusal(value, f"is outside the learner's range, [{low:.6g}, {high:.6g}].")

    def numbers(self, values: Any, what: str, may_lie_outside: bool = False) -> np.ndarray:
        """Of a log's column. A value that lies outside the knob's gives NaN, if it may."""
        found, (low, high) = self._mended(as_column(values, what + self.of_name)), self.range
        is_inside = (low <= found) & (found <= high)
        if may_lie_outside and np.isfinite(found).all():
            return np.where(is_inside, found, np.nan)
        for row in np.flatnonzero(~is_inside)[:1]:
            whose = f"the range{self.of_name}" if self.name else "the learner's range"
            problem = f"has the {what[:-1]} {found[row]}: it should be in {whose}, [{low:g}, {high:g}]"
            raise InputError(f"Row {row} of the log {problem}.")
        return found

    def _mended(self, numbers: np.ndarray) -> np.ndarray:
        """Without their rounding errors."""
        nearest, span = self.snapped(numbers.clip(*self.range)), self.range[1] - self.range[0]
        error = np.minimum(_ROUNDING * np.abs(nearest) + 1e-12 * span, 1e-3 * span)
        return np.where(np.abs(numbers - nearest) <= error, nearest, numbers)

    @property
    def of_name(self) -> str:
        return f" of the knob {self.name!r}" if self.name else ""

    def _refusal(self, value: Any, problem: str) -> InputError:
        return InputError(f"The {'value' if self.name else 'action'} {value!r:.60}{self.of_name} {problem}")

    def narrowed(self, given: Any) -> Range:
        """The part of the range that one call allows."""
        start = f"The knob {self.name!r}: " * bool(self.name) + f"action_range={given!r}"
        try:
            low, high = map(float, given)
        except (TypeError, ValueError):
            raise InputError(f"{start}: should be two numbers, low and high.") from None
        low, high = max(low, self.range[0]), min(high, self.range[1])
        low, high = self.between(low, high) if low <= high else (low, high)
        if not low <= high:
            raise InputError(f"{start} allows no action within the learner's range, {self.range}.")
        return low, high

    def between(self, low: float, high: float) -> Range:
        """Its least and its greatest number between these."""
        return low, high

    def on(self, levels: np.ndarray | None) -> "Knob":
        """On the same scale, with only these numbers, or with all for None."""
        if levels is None:
            return Knob(self.name, self.range, self.scale)
        return Listed(self.name, self.range, self.scale, levels.tolist())

    def snapped(self, numbers: Any) -> Any:
        return numbers

    def numbers_in_order(self) -> np.ndarray:
        """All of them, if they can be counted."""
        raise NotImplementedError

    def nearest(self, unit: float, allowed: Range) -> float:
        """The allowed number that stands for a point of the unit range."""
        if not 0 < unit < 1:
            return allowed[1] if unit >= 1 else allowed[0]
        number = self.scale.from_unit(unit)
        return allowed[0] if number < allowed[0] else allowed[1] if number > allowed[1] else number

    def all_nearest(self, units: Any, allowed: Range | None = None) -> Any:
        low, high = allowed or self.range
        found = self.snapped(self.scale.all_from_unit(np.minimum(np.maximum(units, 0.0), 1.0)))
        return np.minimum(np.maximum(found, low), high)

    def rounded(self, units: np.ndarray) -> np.ndarray:
        """The points of the unit range whose numbers would be played for these."""
        return units

    def cells(self, numbers: Any) -> tuple[Any, Any]:
        """The ends of the part of the unit range that stands for each number."""
        low, high = map(self.scale.all_to_unit, self._edges(numbers))
        return low, high

    def _edges(self, numbers: Any) -> tuple[Any, Any]:
        return numbers, numbers

    def gap(self, unit: float) -> float:
        """The distance between neighbouring numbers near a point, in the unit range."""
        return 0.0

    def width(self, low: Any, high: Any) -> Any:
        """Of its numbers from `low` to `high`, in the measure that its densities have."""
        return high - low

    def propensity(self, number: float, draws: Any, allowed: Range) -> tuple[float, bool]:
        """Of a number that is `nearest` to one of the `draws`. True if that is a density, and not a probability."""
        unit = self.scale.to_unit(number)
        if allowed[0] < number < allowed[1]:
            return draws.density(unit) / self.scale.per_unit(number), True
        return _probability(draws, unit, unit, number, allowed), False


class _Discrete(Knob):
    is_stepped = True

    def rank(self, numbers: Any) -> Any:
        """Of the nearest of its numbers."""
        raise NotImplementedError

    def nearest(self, unit: float, allowed: Range) -> float:
        return float(self.all_nearest(np.float64(unit), allowed))

    def rounded(self, units: np.ndarray) -> np.ndarray:
        return self.scale.all_to_unit(self.all_nearest(units))

    def width(self, low: Any, high: Any) -> Any:
        return self.rank(high) - self.rank(low) + 1

    def propensity(self, number: float, draws: Any, allowed: Range) -> tuple[float, bool]:
        low, high = map(float, self.cells(number))
        return _probability(draws, low, high, number, allowed), False


class Stepped(_Discrete):
    """A range's low end, and every step from it. If those are whole numbers, its values are ints."""

    def __init__(self, name: str, ends: Range, is_log: bool, step: float) -> None:
        self._first, self._step, self._is_whole = ends[0], step, step % 1 == ends[0] % 1 == 0
        ends = self.between(*ends)
        super().__init__(name, ends, Scale(ends, is_log and ends[1] > 0))
        self.count = float(self.width(*ends))
        self.dtype = float if not self._is_whole else int if max(map(abs, ends)) < 2**63 else object

    def value(self, number: float) -> Any:
        return round(number) if self._is_whole else number

    def between(self, low: float, high: float) -> Range:
        first, last = (np.round((end - self._first) / self._step, 9) for end in (low, high))
        return float(self._nth(np.ceil(first))), float(self._nth(np.floor(last)))

    def numbers_in_order(self) -> np.ndarray:
        return self._nth(np.arange(self.count))

    def _nth(self, counts: Any) -> Any:
        """Rounded, so that three steps of 0.1 are 0.3."""
        found = self._first + counts * self._step
        return found if self._is_whole else np.round(found, 9 - math.floor(math.log10(self._step)))

    def rank(self, numbers: Any) -> Any:
        return np.floor((numbers - self._first) / self._step + 0.5)

    def snapped(self, numbers: Any) -> Any:
        return self._nth(self.rank(numbers))

    def _edges(self, numbers: Any) -> tuple[Any, Any]:
        return np.maximum(numbers - self._step / 2, self.range[0]), np.minimum(numbers + self._step / 2, self.range[1])

    def gap(self, unit: float) -> float:
        return self._step / self.scale.per_unit(self.nearest(unit, self.range) if self.scale.is_log else 1.0)


class Listed(_Discrete):
    """One of some numbers, in rising order."""

    levels: np.ndarray

    def __init__(self, name: str, ends: Range, scale: Scale, choices: Sequence[float]) -> None:
        super().__init__(name, ends, scale)
        self._choices, self.levels = choices, np.array(choices, float)
        self._borders = np.concatenate([self.levels[:1], (self.levels[1:] + self.levels[:-1]) / 2, self.levels[-1:]])
        self.count, kinds = len(choices), {*map(type, choices)}
        self.dtype = kinds.pop() if kinds in ({float}, {int}) and max(map(abs, choices)) < 2**63 else object

    def value(self, number: float) -> Any:
        return self._choices[self.rank(number)]

    def numbers_in_order(self) -> np.ndarray:
        return self.levels

    def between(self, low: float, high: float) -> Range:
        inside = self.levels[(low <= self.levels) & (self.levels <= high)].tolist()
        return (inside[0], inside[-1]) if inside else (math.inf, -math.inf)

    def rank(self, numbers: Any) -> Any:
        return self._borders[1:-1].searchsorted(numbers, "right")

    def snapped(self, numbers: Any) -> Any:
        return self.levels[self.rank(numbers)]

    def _edges(self, numbers: Any) -> tuple[Any, Any]:
        return self._borders[rank := self.rank(numbers)], self._borders[rank + 1]

    def gap(self, unit: float) -> float:
        return 1 / (len(self.levels) - 1)


class Labelled(Stepped):
    """One of some plain values, which have no order."""

    def __init__(self, name: str, labels: Sequence[Any]) -> None:
        super().__init__(name, (0.0, len(labels) - 1.0), False, 1.0)
        self.labels, self._choices, self.dtype = tuple(labels), Choices(labels), object

    def value(self, number: float) -> Any:
        label = self.labels[int(number)]
        return copy.deepcopy(label) if isinstance(label, list | dict | tuple) else label  # the caller may change it

    def shown(self, number: float) -> str:
        return repr(self.value(number))

    @property
    def extent(self) -> Any:
        return copy.deepcopy(list(self.labels))

    def number(self, value: Any) -> float:
        if (place := self._choices.place(value)) is None:
            raise self._refusal(value, f"is not one of its choices, {list(self.labels)}.")
        return float(place)

    def numbers(self, values: Any, what: str, may_lie_outside: bool = False) -> np.ndarray:
        if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
            raise InputError(f"The {what}{self.of_name} should be one choice for each round.")
        known: dict[Any, float] = {}  # a log has few spellings, and reading one is slow

        def number(value: Any) -> float:
            if (key := value if type(value) is str else (repr(value),)) not in known:
                is_outside = may_lie_outside and self._choices.place(value) is None and plain(value) is not None
                known[key] = math.nan if is_outside else self.number(value)
            return known[key]

        return np.array([*map(number, values.to_pylist() if hasattr(values, "to_pylist") else values)], float)

    def narrowed(self, given: Any) -> Range:
        """One choice, or a collection of them."""
        is_many = isinstance(given, list | tuple | set | frozenset) and given and self._choices.place(given) is None
        codes = {*map(self.number, given if is_many else [given])}
        others = tuple(code for code in range(len(self.labels)) if code not in codes)
        return Among.of((min(codes), max(codes)), others * (len(codes) > 1))


class Pinned(Labelled):
    """It has one value, so no learner is told of it."""

    def __init__(self, name: str, value: Any) -> None:
        super().__init__(name, [value])

    @property
    def extent(self) -> Any:
        return (float(self.labels[0]),) * 2 if is_number(self.labels[0]) else super().extent

    def narrowed(self, given: Any) -> Range:
        is_range = is_number(self.labels[0]) and is_sequence(given)
        return Knob(self.name, self.extent, self.scale).narrowed(given) if is_range else super().narrowed(given)


def _probability(draws: Any, low: float, high: float, number: float, allowed: Range) -> float:
    """Draws beyond the allowed range go to its ends."""
    return draws.between(low if number > allowed[0] else -math.inf, high if number < allowed[1] else math.inf)
