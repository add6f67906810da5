"""Decides what each column is, says so, and builds the contexts. The target has no say in them."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats
from pbco_dist.tables.encoder import Column, Encoder
from pbco_dist.tables.reader import RawTable
from pbco_dist.tables.values import fold, is_missing, to_days, to_label, to_number

MOST_FEATURES, MOST_VALUES, MOST_LEVELS = 1_000, 60_000_000, 32
_ID_NAME = re.compile(r"(?i:|unnamed: ?\d+|__index_level_\d+__|index|idx|row ?(names?|num(ber)?)?|uuid|nr|no\.?|#)")
_ID_ENDING = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z](Id|ID)")
_MARKS, _ORDERS = ("point", "comma"), ("dmy", "mdy")


@dataclass(frozen=True)
class Dataset:
    arrays: tuple[Floats, Floats]  # contexts and targets
    encoder: Encoder
    context_norm: float
    digest: str
    notes: tuple[str, ...]


class _Cells:
    """A column as its distinct values, so that each is interpreted once."""

    def __init__(self, table: RawTable, index: int, rows: Sequence[int]) -> None:
        self.name, self._table, self._rows = table.names[index], table, rows
        places: dict[Any, int] = {}
        cells = table.columns[index]
        self.codes = np.array([places.setdefault(cells[row], len(places)) for row in rows])
        self.values = list(places)
        self.present = [value for value in self.values if not is_missing(value)]

    @cached_property
    def numbers(self) -> dict[str, list[float | None]]:
        return {mark: [to_number(value, mark) for value in self.present] for mark in _MARKS}

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell is a number."""
        return [mark for mark in _MARKS if None not in self.numbers[mark]]

    def refuse(self, value: Any, problem: str) -> InputError:
        row = self._rows[int(np.argmax(self.codes == self.values.index(value)))]
        return InputError(f"Column {self.name!r}, {self._table.place(row)}: {value!r} {problem}")


def prepare(
    table: RawTable,
    target: str,
    drop: Sequence[str],
    categories: Sequence[str],
    mark: str | None,
    order: str | None,
) -> Dataset:
    goal = table.find(target, "target")
    dropped = {table.find(name, "drop") for name in drop}
    labelled = {table.find(name, "categories") for name in categories}
    if len(table.names) - len(dropped) > 2 * MOST_FEATURES:
        raise _too_many(len(table.names) - len(dropped))
    notes = list(table.notes)
    rows = [row for row, value in enumerate(table.columns[goal]) if not is_missing(value)]
    if len(rows) < len(table.lines):
        notes.append(f"Skipped {len(table.lines) - len(rows):,} row(s) with no {table.names[goal]!r}.")
    if len(rows) < 2:
        raise InputError(f"adversary.target: {table.names[goal]!r} has fewer than two values.")

    candidates = {}
    for index, name in enumerate(table.names):
        if index in dropped:
            notes.append(f"Dropped {name!r}: named in adversary.drop.")
        elif any(isinstance(value, list | dict) for value in table.columns[index]) and index != goal:
            notes.append(f"Dropped {name!r}: its cells are nested.")
        else:
            candidates[index] = _Cells(table, index, rows)
    if goal not in candidates:
        raise InputError("adversary.drop names the target.")
    marks = _file_marks(candidates.values(), table.separator, mark)
    targets = _targets(candidates.pop(goal), marks)

    used = []
    for index, cells in candidates.items():
        column, remark = _category(cells) if index in labelled else _classify(cells, marks, order)
        notes.append(f"{'Used' if column else 'Dropped'} {cells.name!r}: {remark}.")
        if column:
            used.append((column, cells))
    contexts, encoder = _standardise(used, len(rows))
    notes.append(
        f"Playing {len(rows):,} rows, d = {contexts.shape[1]} with the constant; target {table.names[goal]!r}."
    )
    digest = hashlib.sha256(repr(contexts.shape).encode())
    for array in (contexts, targets):
        digest.update(array.data)
    norm = float(np.sqrt(np.einsum("ij,ij->i", contexts, contexts).max()))
    return Dataset((contexts, targets), encoder, norm, digest.hexdigest()[:16], tuple(notes))


def _too_many(width: int) -> InputError:
    return InputError(
        f"adversary.path: the table makes {width:,} features, and the limits are {MOST_FEATURES:,} features "
        f"and {MOST_VALUES:,} rows × features. Leave columns out with adversary.drop, or use a sample."
    )


def _standardise(used: list[tuple[Column, _Cells]], rows: int) -> tuple[Floats, Encoder]:
    width = sum(column.width for column, _ in used)
    if not used:
        raise InputError("adversary.path: no column beside the target can serve as a feature.")
    if width > MOST_FEATURES or width * rows > MOST_VALUES:
        raise _too_many(width)
    contexts = np.column_stack([np.ones(rows), *(column.features(cells.values)[cells.codes] for column, cells in used)])
    contexts = np.ascontiguousarray(contexts)
    features = contexts[:, 1:]
    means, scales = features.mean(axis=0), features.std(axis=0)
    scales[scales <= 1e-13 * np.abs(means)] = 1.0
    features -= means
    features /= scales
    return contexts, Encoder([column for column, _ in used], means.tolist(), scales.tolist())


def _file_marks(columns: Any, separator: str, given: str | None) -> list[str]:
    """The decimal marks that the file as a whole may use, which settles cells like 1,234."""
    if given:
        return [given]
    return sorted({cells.marks[0] for cells in columns if len(cells.marks) == 1}) or (
        list(_MARKS) if separator == ";" else []
    )


def _number_column(cells: _Cells, file_marks: list[str]) -> tuple[Column, Floats]:
    mark = cells.marks[0]
    if len(cells.marks) == 2:
        unclear = [value for value, a, b in zip(cells.present, *cells.numbers.values(), strict=True) if a != b]
        if len(file_marks) == 1:
            mark = file_marks[0]
        elif unclear and (file_marks or "," in unclear[0]):
            raise cells.refuse(
                unclear[0], "could have a decimal or a thousands mark. Set adversary.decimal=point or comma."
            )
    column = Column(cells.name, "number", mark)
    numbers = np.array([column.number(value) for value in cells.values])
    for index in np.flatnonzero(np.abs(numbers) > 1e100):
        raise cells.refuse(cells.values[index], "is too large. Correct it, or empty the cell.")
    return column, numbers[cells.codes]


def _first_stranger(cells: _Cells) -> tuple[Any, float]:
    """The first cell that is not a number under the likelier mark, and the share of values that are."""
    numbers = min(cells.numbers.values(), key=lambda numbers: numbers.count(None))
    return cells.present[numbers.index(None)], 1 - numbers.count(None) / len(numbers)


def _targets(cells: _Cells, file_marks: list[str]) -> Floats:
    if not cells.marks:
        raise cells.refuse(_first_stranger(cells)[0], "is not a number like the others, as adversary.target must be.")
    targets = _number_column(cells, file_marks)[1]
    if targets.min() == targets.max():
        raise InputError(f"adversary.target: {cells.name!r} is the same in every row.")
    return targets


def _classify(cells: _Cells, file_marks: list[str], order: str | None) -> tuple[Column | None, str]:
    if not cells.present or len(cells.values) == 1:
        return None, "the same in every row" if cells.present else "empty"
    is_key = _ID_ENDING.fullmatch(cells.name)
    if (is_key or _ID_NAME.fullmatch(fold(cells.name))) and len(cells.values) > 0.9 * len(cells.codes):
        is_measured = cells.marks and any(number % 1 for number in cells.numbers[cells.marks[0]] if number)
        if not is_measured:
            return None, "an id"
    if is_key:
        return _category(cells)
    if cells.marks:
        return _filled(*_number_column(cells, file_marks))
    dated = _date_column(cells, order)
    if dated:
        return _filled(*dated)
    stranger, share = _first_stranger(cells)
    if share >= 0.75 and len(cells.present) > 6:
        fix = "Correct it, or name the column in adversary.categories or adversary.drop."
        raise cells.refuse(stranger, f"is not a number like the others. {fix}")
    return _category(cells)


def _date_column(cells: _Cells, given: str | None) -> tuple[Column, Floats] | None:
    orders = [given] if given else _ORDERS
    if all(to_days(value, order) is None for value in cells.present[:8] for order in _ORDERS):
        return None
    days = {order: [to_days(value, order) for value in cells.present] for order in orders}
    order = min(days, key=lambda order: days[order].count(None))
    if days[order].count(None) > len(cells.present) / 2 and not given:
        return None
    if None in days[order]:
        stranger = cells.present[days[order].index(None)]
        raise cells.refuse(stranger, "is not a date like the others. Correct it, or name the column in adversary.drop.")
    for other in days.values():
        if None not in other and other != days[order]:
            unclear = next(value for value, a, b in zip(cells.present, other, days[order], strict=True) if a != b)
            raise cells.refuse(unclear, "could have the day or the month first. Set adversary.date_order=dmy or mdy.")
    column = Column(cells.name, "date", order)
    numbers = np.array([column.number(value) for value in cells.values])
    span, has_times = np.nanmax(numbers) - np.nanmin(numbers), np.nanstd(numbers % 1) > 1e-6
    column.periods = [period for period, seen in ((365.25, span > 365), (7.0, span > 14), (1.0, has_times)) if seen]
    return column, numbers[cells.codes]


def _filled(column: Column, numbers: Floats) -> tuple[Column, str]:
    missing = int(np.isnan(numbers).sum())
    column.fill, column.flags_missing = float(np.nanmedian(numbers)), missing > 0
    remark = "a number" if column.kind == "number" else f"a date, as a trend and {len(column.periods)} cycle(s)"
    if column.reading == "comma":
        remark += " with a decimal comma"
    return column, remark + (f"; {missing:,} missing cell(s) filled with the median, and flagged" if missing else "")


def _category(cells: _Cells) -> tuple[Column | None, str]:
    counts: Counter[str] = Counter()
    for value, count in zip(cells.values, np.bincount(cells.codes).tolist(), strict=True):
        counts[to_label(value)] += count
    if len(counts) == 1:
        return None, "the same in every row"
    if len(counts) == len(cells.codes) > 4 or len(counts) > max(MOST_LEVELS, len(cells.codes) / 2):
        return None, "an id or free text, as most values differ"
    # By frequency and then first appearance: neither depends on how labels are spelt or encoded.
    levels = [level for level, _ in counts.most_common(MOST_LEVELS)]
    remark = f"{len(counts):,} categories"
    if len(counts) > len(levels):
        remark += f", of which all but the {MOST_LEVELS} most frequent share a feature"
    if "" in counts:
        remark += f"; {counts['']:,} missing cell(s) form one"
    return Column(cells.name, "category", levels=levels, has_rest=len(counts) > len(levels)), remark
