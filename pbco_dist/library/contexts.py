"""What auto takes as a context, or as a table of them, made into vectors."""

import math
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import LARGEST_FEATURE, Floats
from pbco_dist.learners.auto import MOST_COLUMNS
from pbco_dist.library.calls import is_frame, is_row, rows_of
from pbco_dist.library.columns import Columns, cells_of, plain


class Contexts:
    """A learner takes contexts by name or by position, as its first one was given. `d` is set for the second kind."""

    def __init__(self, d: int | None, columns: Columns, encoder: Any = None) -> None:
        self.d, self.columns, self.encoder = d, columns, encoder

    def copy(self) -> "Contexts":
        return Contexts(self.d, Columns(self.columns.saved()), self.encoder)

    def one(self, x: Any, may_grow: bool) -> tuple[Any, Floats]:
        """As the decision keeps it, and as a vector."""
        if type(x) is np.ndarray or not (x is None or is_row(x)):
            vector = self._vectors(x, 1, may_grow)
        elif self.encoder is not None and x is not None:
            vector = self.encoder.encode_row(x)
        elif self.d:
            vector = self._vectors(self._by_position(x), 1, may_grow)
        else:
            cells = plain({} if x is None else x)
            return cells, self.columns.encode(cells, may_grow)
        return vector, vector

    def again(self, kept: Any) -> Floats:
        """The vector of what a decision kept, which has been in the caller's hands."""
        is_sound = type(kept) is np.ndarray and kept.shape == (self.d,) and kept.dot(kept) <= LARGEST_FEATURE
        return kept if is_sound else self.one(kept, False)[1]

    def many(self, table: Any, may_grow: bool) -> Floats:
        if isinstance(table, dict):
            raise InputError("The contexts should be a table, an array or a list of dicts, and not one dict.")
        if self.encoder is None and not self.d and is_frame(table):
            return self._frame(table, may_grow)
        if is_frame(table) and self.encoder is None:
            table = np.column_stack([np.asarray(column) for column in _named_columns(table).values()])
        rows = rows_of(table)
        if not hasattr(rows, "__len__") or isinstance(rows, str | bytes):
            raise InputError(
                f"The contexts should be a table, an array or a list of dicts, not a {type(rows).__name__}."
            )
        if len(rows) and not (next(iter(rows)) is None or is_row(next(iter(rows)))):
            return self._vectors(rows, 2, may_grow)
        vectors = [self.one(row, may_grow)[1] for row in rows]
        out = np.full((len(vectors), self.d or len(self.columns.is_label)), math.nan)
        for padded, vector in zip(out, vectors, strict=True):
            padded[: len(vector)] = vector
        return out

    def _by_position(self, x: Any) -> Any:
        if x is None or isinstance(x, dict):
            raise InputError(f"This learner takes vectors of {self.d} numbers. For contexts by name, leave d out.")
        return x

    def _vectors(self, values: Any, dimensions: int, may_grow: bool) -> Floats:
        try:
            array = np.array(values, np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"A context should be numbers, or a dict for labels: {error}.") from None
        if array.ndim == dimensions - 1 and self.d in (None, 1):
            array = array[..., None]
        if array.ndim != dimensions or array.shape[-1] != (self.d or array.shape[-1]):
            raise InputError(
                f"The context has shape {array.shape[dimensions - 1 :]}, and should have ({self.d or 'd'},)."
            )
        # One product is the quick test. It also fails for missing values, which are allowed.
        if not (dimensions == 1 and array.dot(array) <= LARGEST_FEATURE):
            for place in np.argwhere(np.abs(array) > LARGEST_FEATURE)[:1].tolist():
                raise InputError(f"The context has {array[*place]} at index {place[-1]}: it should be within ±1e30.")
        if not self.d and array.shape[-1]:
            if self.columns.is_label:
                raise InputError("This learner takes contexts by name, as dicts or rows, and this one is a vector.")
            if array.shape[-1] > MOST_COLUMNS:
                raise InputError(f"auto takes at most {MOST_COLUMNS:,} features. newton takes any number.")
            self.d = array.shape[-1] if may_grow else None
        return array if array.shape[-1] else np.full((*array.shape[:-1], len(self.columns.is_label)), math.nan)

    def _frame(self, frame: Any, may_grow: bool) -> Floats:
        found: dict[int, Floats] = {}
        for name, column in _named_columns(frame).items():
            numbers = _as_numbers(column)
            if numbers is None:
                self._place_values(name, column, may_grow, found)
                continue
            for row in np.flatnonzero(np.abs(numbers) > LARGEST_FEATURE)[:1]:
                raise InputError(f"Row {row} has {numbers[row]} for {name!r}: it should be within ±1e30, or missing.")
            if place := self.columns.place(name, 0.0, may_grow):
                found[place[0]] = numbers
        out = np.full((len(frame), len(self.columns.is_label)), math.nan)
        for index, values in found.items():
            out[:, index] = values
        return out

    def _place_values(self, name: str, column: Any, may_grow: bool, found: dict[int, Floats]) -> None:
        """Each distinct value is read as in a dict, the commonest first, so that those labels get a code."""
        values, codes = _distinct(column)
        tables: dict[int, Floats] = {}
        for code in np.argsort(-np.bincount(codes, minlength=len(values)), kind="stable").tolist():
            for key, cell in cells_of(name, values[code]):
                if cell is not None and (place := self.columns.place(key, cell, may_grow)):
                    if place[0] not in tables:
                        tables[place[0]] = np.full(len(values), math.nan)
                    tables[place[0]][code] = place[1]
        found |= {index: table[codes] for index, table in tables.items()}


def _named_columns(frame: Any) -> dict[str, Any]:
    names = list(getattr(frame, "column_names", None) or frame.columns)
    if len(set(map(str, names))) < len(names):
        raise InputError("Two of the table's columns have the same name. Rename or drop one.")
    return {str(name): frame[name] for name in names}


def _as_numbers(column: Any) -> Floats | None:
    import pyarrow as pa

    array = _as_arrow(column)
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
    if array is None or not any(is_kind(array.type) for is_kind in kinds):
        return None
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _as_arrow(column: Any) -> Any:
    """None for a column of mixed types."""
    import pyarrow as pa

    try:
        array = column.to_arrow() if hasattr(column, "to_arrow") else column
        array = array if isinstance(array, pa.Array | pa.ChunkedArray) else pa.array(array)
    except (pa.ArrowException, OverflowError):
        return None
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _distinct(column: Any) -> tuple[list[Any], np.ndarray]:
    """The values, and each row's place among them."""
    import pyarrow as pa

    array = _as_arrow(column)
    if array is None or pa.types.is_nested(array.type) or pa.types.is_null(array.type):
        return list(column) if array is None else array.to_pylist(), np.arange(len(column))
    coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    return [*coded.dictionary.to_pylist(), None], coded.indices.cast(pa.int64()).fill_null(
        len(coded.dictionary)
    ).to_numpy()
