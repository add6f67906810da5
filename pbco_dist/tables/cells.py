"""One column's cells, and the ways in which they can be read. Each is tried on a sample before the whole column."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.base.errors import InputError
from pbco_dist.tables import moments, numbers
from pbco_dist.tables.patterns import Texts, folded, mask, matches
from pbco_dist.tables.raw import RawTable

_SAMPLE = 500
_OCTET = r"(25[0-5]|2[0-4]\d|1?\d?\d)"
_ADDRESS = rf"{_OCTET}(\.{_OCTET}){{3}}"
_BOTH_MARKS = r"[-+]?(\d+|[1-9]\d{0,2}\.\d{3})(?i:e[-+]?\d+)?"


class Readings(NamedTuple):
    """A column's values under each decimal mark, or each order of a date, under which any cell has one."""

    values: dict[str, np.ndarray]
    unit: str | None = None


class Cells:
    def __init__(self, table: RawTable, index: int, is_target: bool = False) -> None:
        self.name, self._table, self._is_target = table.names[index], table, is_target
        column = table.columns[index]
        self.is_dictionary = pa.types.is_dictionary(column.type)
        self.column = column.cast(column.type.value_type) if self.is_dictionary else column
        self.is_text = pa.types.is_string(self.column.type) or pa.types.is_large_string(self.column.type)

    def __len__(self) -> int:
        return len(self.column)

    @cached_property
    def raw_sample(self) -> Texts:
        """Distinct cells from all over the column."""
        filled = self.column.drop_null() if self.column.null_count > len(self) / 2 else self.column
        starts = (
            np.linspace(0, len(filled), _SAMPLE // 25, endpoint=False).astype(int) if len(filled) > _SAMPLE else [0]
        )
        pieces = [filled.slice(start, 25 if len(starts) > 1 else None).combine_chunks() for start in starts]
        return pc.unique(pa.concat_arrays(pieces)).drop_null()

    @cached_property
    def sample(self) -> Texts:
        found = folded(self.raw_sample).drop_null()
        return found if len(found) else self.texts.drop_null().slice(0, _SAMPLE)

    @cached_property
    def _encoded(self) -> tuple[pa.Array, np.ndarray]:
        encoded = self.column.dictionary_encode("encode").combine_chunks()
        return encoded.dictionary, np.asarray(encoded.indices)

    @property
    def distinct(self) -> pa.Array:
        """In the order of their first rows."""
        return self._encoded[0]

    @property
    def codes(self) -> np.ndarray:
        """Each row's place in `distinct`."""
        return self._encoded[1]

    @cached_property
    def texts(self) -> Texts:
        """`distinct`, folded."""
        return folded(self.distinct)

    @cached_property
    def is_present(self) -> np.ndarray:
        if (quick := self._quick_numbers) is not None or (quick := self._quick_dates) is not None:
            return ~np.isnan(quick)
        return mask(self.texts.is_valid())[self.codes] if self.is_text else mask(self.column.is_valid())

    @property
    def is_plain(self) -> bool:
        return self._quick_numbers is not None

    @cached_property
    def _quick_numbers(self) -> np.ndarray | None:
        kind = self.column.type
        if pa.types.is_duration(kind):
            return (
                np.asarray(
                    self.column.cast(pa.duration("us"), safe=False).cast(pa.int64()).cast(pa.float64(), safe=False)
                )
                / 1e6
            )
        if pa.types.is_decimal(kind):
            return numbers.plain(self.column.cast(pa.string()))
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return np.asarray(self.column.cast(pa.float64(), safe=False))
        if not self.is_text or numbers.plain(folded(self.raw_sample)) is None:
            return None
        found = numbers.plain(self.column) if numbers.plain(self.raw_sample) is not None else None
        return numbers.plain(folded(self.column)) if found is None else found

    @cached_property
    def _quick_dates(self) -> np.ndarray | None:
        kind = self.column.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_time(kind):
            return moments.of_arrow(self.column)
        return moments.iso(self.column) if self.is_text else None

    @cached_property
    def as_numbers(self) -> Readings:
        if (quick := self._quick_numbers) is not None:
            # 1.234 is also a whole number with a thousands mark.
            may_be_grouped = self.is_text and matches(self.sample, _BOTH_MARKS).all() and (quick % 1 > 0).any()
            if not may_be_grouped:
                return Readings({"point": quick}, "s" if pa.types.is_duration(self.column.type) else None)
        if not self.is_text or self._quick_dates is not None or matches(self.sample, _ADDRESS).all():
            return Readings({})
        best = Readings({})
        for reading in (self._decimals, self._quantities, self._durations):
            found = reading()
            if self.complete(found):
                return found
            best = max(
                best,
                found,
                key=lambda own: max(((~np.isnan(values)).sum() for values in own.values.values()), default=0),
            )
        return best

    def _decimals(self) -> Readings:
        if all(np.isnan(numbers.decimal(self.sample, mark)).all() for mark in numbers.MARKS):
            return Readings({})
        # Dollars and pounds are written with a decimal point.
        marks = ("point",) if matches(self.sample, r"[-+(]* ?[$£][\d,]+(\.\d\d?)?\)?").all() else numbers.MARKS
        found = Readings({mark: numbers.decimal(self.texts, mark)[self.codes] for mark in marks})
        return (
            found
            if len(marks) == 2 or self.complete(found)
            else Readings({mark: numbers.decimal(self.texts, mark)[self.codes] for mark in numbers.MARKS})
        )

    def _quantities(self) -> Readings:
        sampled = set(numbers.split_units(self.sample)[1].to_pylist()) - {""}
        if not sampled or not (self._is_target or sampled & numbers.KNOWN_UNITS):
            return Readings({})
        amounts, units = numbers.split_units(self.texts)
        is_amount = np.any([~np.isnan(numbers.decimal(amounts, mark)) for mark in numbers.MARKS], axis=0)
        counts = pc.value_counts(units.filter(pa.array(is_amount & ~matches(self.texts, "0")))).to_pylist()
        used = {own["values"] for own in counts}
        # 3G and 4G are labels, and 500m beside 2 may be thousandths.
        is_doubtful = (matches(self.sample, r"\d[a-z]").all() and not self._is_target) or used == {"", "m"}
        if not used or is_doubtful:
            return Readings({})
        unit = numbers.common_unit(used)
        if unit is None:  # the cells in other units are then named as strangers
            unit = max(counts, key=lambda own: own["counts"])["values"]
            strangers = ~mask(pc.equal(units, unit))
        else:
            strangers = np.zeros(len(units), bool)
        return Readings(
            {
                mark: np.where(strangers, np.nan, numbers.in_unit(self.texts, mark, unit))[self.codes]
                for mark in numbers.MARKS
            },
            unit,
        )

    def _durations(self) -> Readings:
        is_labels = matches(self.sample, r"p?\d[a-z]").all() and not self._is_target
        if is_labels or np.isnan(numbers.durations(self.sample)).all():
            return Readings({})
        # As a feature, 09:30 is a time of day.
        if not self._is_target and self.complete(self.as_dates):
            return Readings({})
        found = numbers.durations(self.texts)
        return Readings(
            {
                "point": np.where(
                    np.isnan(found),
                    numbers.in_unit(self.texts, "point", "s") + np.where(matches(self.texts, r"0|.*\pL"), 0, np.nan),
                    found,
                )[self.codes]
            },
            "s",
        )

    @cached_property
    def as_dates(self) -> Readings:
        if self._quick_dates is not None:
            return Readings({"dmy": self._quick_dates})
        if not self.is_text or all(
            np.isnan(own).all() for own in moments.of_text(self.sample, moments.ORDERS).values()
        ):
            return Readings({})
        return Readings(
            {order: days[self.codes] for order, days in moments.of_text(self.texts, moments.ORDERS).items()}
        )

    def strangers(self, values: np.ndarray) -> np.ndarray:
        """The rows that hold something, and have no value."""
        return np.flatnonzero(np.isnan(values) & self.is_present)

    def complete(self, readings: Readings) -> dict[str, np.ndarray]:
        return {name: values for name, values in readings.values.items() if not len(self.strangers(values))}

    def cell(self, row: int) -> Any:
        try:
            value = self.column[row].as_py()
        except (ValueError, OverflowError):
            return "…"
        return value.strip() if isinstance(value, str) else value

    def place(self, row: int) -> str:
        return f"Column {self.name!r}, {self._table.place(row)}: {self.cell(row)!r:.80}"

    def refuse(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.place(row)} {problem}")
