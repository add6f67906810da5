"""One column's cells, and the ways in which they can be read. Each is tried on a sample before the whole column."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.core.errors import InputError
from pbco_dist.core.values import fold
from pbco_dist.features import moments, numbers
from pbco_dist.features.patterns import Texts, folded, mask, matches
from pbco_dist.readers.raw import RawTable

LENGTH_NAME = re.compile(r".*(elapsed|duration|latency|cpu|wall|runtime|uptime|took).*")
_SAMPLE = 500
_OCTET = r"(25[0-5]|2[0-4]\d|1?\d?\d)"
_ADDRESS = rf"{_OCTET}(\.{_OCTET}){{3}}"
_BOTH_MARKS = r"[-+]?(\d+|[1-9]\d{0,2}\.\d{3})(?i:e[-+]?\d+)?"


class Readings(NamedTuple):
    """A column's values under each decimal mark, or each order of a date, under which any cell has one."""

    values: dict[str, np.ndarray]
    unit: str | None = None


def _commonest(texts: Texts) -> str | None:
    counts = pc.value_counts(texts.drop_null()).to_pylist()
    return max(counts, key=lambda own: own["counts"])["values"] if counts else None


class Cells:
    def __init__(self, table: RawTable, index: int, is_amount: bool = False) -> None:
        self.name, self._table, self._is_amount = table.names[index], table, is_amount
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
        for unit, marks in self._guesses():
            found = Readings({mark: numbers.read(self.texts, mark, unit)[self.codes] for mark in marks}, unit)
            if unit and unit not in numbers.CURRENCIES:
                # Beside other cells' units, a bare number could be in any. 0 is 0 in all.
                for values in found.values.values():
                    values[(matches(self.texts, r"[-+]?[\d.,' ]+") & ~matches(self.texts, "0"))[self.codes]] = np.nan
            if self.complete(found):
                return found
            best = max(best, found, key=lambda own: max(map(np.sum, map(np.isfinite, own.values.values())), default=0))
        return best

    def _guesses(self) -> Iterator[tuple[str | None, tuple[str, ...]]]:
        """Units that the column may be in, each with the decimal marks that it may have."""
        sample = self.sample
        if not all(np.isnan(numbers.decimal(sample, mark)).all() for mark in numbers.MARKS):
            currency = _commonest(numbers.currencies(self.texts)) if matches(sample, r".*[\pL\p{Sc}].*").any() else None
            if matches(sample, r"[-+(]* ?[$£][\d,]+(\.\d\d?)?\)?").all():  # these are written with a decimal point
                yield currency, ("point",)
            yield currency, numbers.MARKS
            if currency:
                return
        # 3G and 4G are labels.
        if matches(sample, r"p?\d[a-z]").all() and not self._is_amount:
            return
        sampled, is_duration = (
            set(numbers.split_units(sample)[1].to_pylist()) - {""},
            numbers.durations(sample) >= -np.inf,
        )
        if sampled & numbers.KNOWN_UNITS or (sampled and self._is_amount):
            amounts, units = numbers.split_units(self.texts)
            is_amount = np.any([~np.isnan(numbers.decimal(amounts, mark)) for mark in numbers.MARKS], axis=0)
            units = units.filter(pa.array(is_amount & ~matches(self.texts, "0")))
            if (unit := numbers.common_unit(set(units.to_pylist()))) is None:  # the rarer units become strangers
                unit = _commonest(units) or None
            if len(units) and np.isnan(numbers.durations(self.texts.filter(pa.array(~is_amount)))).all():
                yield unit, numbers.MARKS
        # As a feature, 09:30 is a time of day, unless its name says otherwise.
        is_length = self._is_amount or LENGTH_NAME.fullmatch(fold(self.name))
        if is_duration.any() and (is_length or not self.complete(self.as_dates)):
            yield "s", ("point",)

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
