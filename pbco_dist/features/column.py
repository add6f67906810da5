"""One column of a schema: how any value of it becomes a number, and the features that a linear learner gets for that.

Arrow is imported only for text that needs its parsers, so that a learner in a service starts without it.
"""

import datetime as dt
import enum
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.values import EPOCH, TRUTH_PAIRS, is_missing, numbers_spelt, plain, since_1970, spelt, to_label

EPOCH_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EPOCH_SECONDS = (6e8, 2.6e9)  # 1989 to 2052
_DAY = dt.timedelta(days=1)


def epoch_unit(low: float, high: float) -> str | None:
    """The unit in which these counts since 1970 are moments of our time."""
    fitting = (unit for unit, size in EPOCH_UNITS.items() if _EPOCH_SECONDS[0] <= low / size <= _EPOCH_SECONDS[1])
    return next((unit for unit in fitting if high / EPOCH_UNITS[unit] <= _EPOCH_SECONDS[1]), None)


@dataclass
class Column:
    name: str
    kind: str  # number, date or category
    reading: str = ""  # a number's decimal mark, a date's order if the table showed one, or "exact" for labels
    fill: float = 0.0
    flags_missing: bool = False
    periods: list[float] = field(default_factory=list)  # of a date's cycles, in days
    levels: list[str] = field(default_factory=list)  # the first is the baseline, and has no feature
    has_rest: bool = False  # whether labels outside `levels` have a feature
    unit: str | None = None  # of a number, or of a date that is a count since 1970
    limits: list[float] | None = None  # a number is clipped to these
    item: int | None = None  # its place, if the cell is a list
    twins: list[str] | None = None  # labels of the rest that spell the same number as a level. None if not recorded.

    @property
    def width(self) -> int:
        if self.kind == "category":
            return len(self.levels) - 1 + self.has_rest
        return 1 + self.flags_missing + 2 * len(self.periods)

    @cached_property
    def key(self) -> str:
        return self.name if self.item is None else f"{self.name}.{self.item}"

    @cached_property
    def codes(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels)}

    @cached_property
    def _meanings(self) -> dict[Any, list[str]]:
        """The labels that spell each number or moment. A truth value is the number 0 or 1."""
        found: dict[Any, list[str]] = {}
        lower = {level.lower() for level in self.levels}
        truths = {word: truth for pair in TRUTH_PAIRS if lower >= set(pair) for truth, word in enumerate(pair)}
        loose: dict[Any, list[str]] = {}  # such as 0,5
        for label in (*self.levels, *(self.twins or ())):
            if not isinstance(meaning := truths.get(label.lower(), spelt(label)), str):
                found.setdefault(meaning, []).append(label)
            for number in numbers_spelt(label):
                loose.setdefault(number, []).append(label)
        return loose | found

    def add_level(self, label: str) -> None:
        self.codes[label] = len(self.levels)
        self.levels.append(label)
        vars(self).pop("_meanings", None)

    def value(self, given: Any) -> float:
        """A number, days since 1970, or a label's place among the levels. NaN for a missing number or date."""
        if self.kind == "category":
            is_known = type(given) is str and given in self.codes and not given.endswith(".0")
            return self.codes.get(given if is_known else self.label(given), len(self.levels))
        if self.kind == "number" and type(given) in (float, int) and abs(given) <= 1e100:
            return float(given)
        cell = spelt(text) if isinstance(text := plain(given), str) and self.reading != "comma" else text
        if is_missing(cell):
            return math.nan
        found = self._days(cell) if self.kind == "date" else self._number(cell, text)
        if not abs(found) <= 1e100:
            raise self.refuse(given, f"should hold a {self.kind}" + f" in {self.unit}" * bool(self.unit))
        return found

    def refuse(self, given: Any, problem: str) -> InputError:
        return InputError(f"Column {self.key!r} {problem}, and has {given!r:.80}.")

    def label(self, given: Any) -> str:
        """As the table wrote it: a library may have made 12 of 012, or False of f. An unseen label stays unseen."""
        cell, is_exact = plain(given), self.reading == "exact"
        spellings = (cell, given.value, given) if isinstance(given, enum.Enum) else (cell, given)
        labels = [str(own) if is_exact else to_label(own, self.codes) for own in spellings]
        known = next((label for label in labels if label in self.codes), None)
        if cell is None or isinstance(cell, str):
            is_as_written = is_exact or (self.has_rest and (self.twins is None or labels[0] in self.twins))
            same = [] if known is not None or is_as_written else self._meanings.get(spelt(labels[0]), [])
            return known if known is not None else same[0] if len(same) == 1 else labels[0]
        same = self._spelling(cell)
        if len(same) > 1 or (isinstance(cell, float) and abs(cell) >= 2**53 and known is None):
            raise self.refuse(given, "should hold text, as a number cannot tell its labels apart")
        if same or known is not None:
            return same[0] if same else str(known)
        is_spelt = {label for own in self._meanings.values() for label in own}
        others = [level for level in self.levels if level not in is_spelt and any(map(str.isdigit, level))]
        if (others or not is_spelt) and not self.has_rest:
            raise self.refuse(given, f"should hold a label such as {(others or self.levels)[-1]!r}")
        return labels[0]

    def _spelling(self, cell: Any) -> list[str]:
        same = self._meanings.get(cell, []) if cell.__hash__ else []
        if same or not isinstance(cell, float) or cell.is_integer():
            return same
        near = (own for own in self._meanings if isinstance(own, float) and math.isclose(own, cell, rel_tol=1e-7))
        return [label for own in near for label in self._meanings[own]]  # one side was in single precision

    def _number(self, cell: Any, text: Any) -> float:
        if isinstance(cell, int | float):
            return float(min(max(cell, -1e300), 1e300))
        if isinstance(cell, dt.timedelta) and self.unit == "s":
            return cell.total_seconds()
        from pbco_dist.features import numbers, patterns

        if isinstance(cell, dt.timedelta | dt.time) and self.unit:
            seconds = cell.total_seconds() if isinstance(cell, dt.timedelta) else self._clock(cell) * 86_400
            return round(seconds * (numbers.factor("s", self.unit) or math.nan), 9)
        is_text = isinstance(text, str)
        return numbers.read(patterns.one(text), self.reading or "point", self.unit)[0] if is_text else math.nan

    @staticmethod
    def _clock(time: dt.time) -> float:
        return since_1970(dt.datetime.combine(EPOCH, time)) / _DAY

    def _days(self, cell: Any) -> float:
        """A column of times of day lies within the first day of 1970, give or take a zone."""
        is_clock, days = abs(self.fill) < 2, math.nan
        if isinstance(cell, dt.datetime):
            days = since_1970(cell) // dt.timedelta.resolution / 86_400e6
        elif isinstance(cell, dt.time | dt.timedelta):
            return math.nan if not is_clock else self._clock(cell) if isinstance(cell, dt.time) else cell / _DAY
        elif isinstance(cell, int | float) and (unit := epoch_unit(cell, cell) or self.unit):
            days = cell / (86_400 * EPOCH_UNITS[unit])
        elif isinstance(cell, str | int | float):
            from pbco_dist.features import moments, patterns

            text = patterns.one(str(cell).removesuffix(".0"))
            readings = moments.of_text(text, (self.reading,) if self.reading else ("dmy", "mdy")).values()
            if len(found := {own[0] for own in readings if own[0] == own[0]}) > 1:
                raise self.refuse(cell, "should hold a date that shows which number is the month")
            days = found.pop() if found and (is_clock or ":" not in str(cell)[:3]) else math.nan
        return days % 1 if is_clock and abs(days) >= 2 else days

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
