"""Tables in memory, from pandas, polars or Arrow, as named columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.values import plain

DATE_INDEX = "date index"


def is_frame(x: Any) -> bool:
    return hasattr(x, "columns") and len(getattr(x, "shape", ())) == 2


def is_row(x: Any) -> bool:
    """A dict, a pandas row or a NumPy record."""
    return isinstance(x, Mapping) or (hasattr(x, "keys") and not is_frame(x)) or isinstance(x, np.void)


def as_dict(row: Any) -> dict[Any, Any]:
    return {name: row[name] for name in row.dtype.names or ()} if isinstance(row, np.void) else dict(row.items())


def with_index(frame: Any) -> Any:
    """pandas' index is a column if it has a name or holds dates."""
    index: Any = getattr(frame, "index", None)
    if not hasattr(index, "names"):
        return frame
    if index.names == [None] and (index.dtype.kind == "M" or type(index).__name__ == "PeriodIndex"):
        frame = frame.rename_axis(DATE_INDEX)
    is_new = any(name is not None and name not in frame.columns for name in frame.index.names)
    return frame.reset_index(allow_duplicates=True) if is_new else frame


def named_columns(frame: Any) -> dict[str, Any]:
    names = list(getattr(frame, "column_names", None) or frame.columns)
    if len(set(map(str, names))) < len(names):
        raise InputError("Two of the table's columns have the same name. Rename or drop one.")
    return {str(name): frame[name] for name in names}


def rows_of(table: Any) -> Any:
    """A frame as dicts. Any other table is its rows already."""
    if not is_frame(table):
        return table
    if hasattr(table, "to_pylist"):
        return table.to_pylist()
    return table.to_dicts() if hasattr(table, "to_dicts") else table.to_dict("records")


def codes_of(labels: Iterable[Any]) -> Ints:
    """The same number for equal labels, and for all missing ones."""
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(plain(own), len(codes)) for own in labels], np.int64)


def _as_arrow(column: Any) -> Any:
    """None for a column of mixed types, or of types that only pandas knows, and where Arrow is not installed."""
    try:
        import pyarrow as pa
    except ImportError:
        return None
    try:
        array = column.to_arrow() if hasattr(column, "to_arrow") else column
        array = array if isinstance(array, pa.Array | pa.ChunkedArray) else pa.array(array)
    except (pa.ArrowException, OverflowError):
        return None
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    is_foreign = isinstance(getattr(array.type, "value_type", array.type), pa.ExtensionType)
    return None if is_foreign and hasattr(column, "iloc") else array


def as_numbers(column: Any) -> Floats | None:
    if (array := _as_arrow(column)) is None:
        return None
    import pyarrow as pa

    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
    if not any(is_kind(array.type) for is_kind in kinds):
        return None
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def distinct(column: Any) -> tuple[list[Any], np.ndarray]:
    """The values, and each row's place among them. Python objects are kept as they are, where Arrow would cast them."""
    if (array := _as_arrow(column)) is None:
        return list(column), np.arange(len(column))
    import pyarrow as pa

    if str(getattr(column, "dtype", "")) == "object" and not pa.types.is_string(array.type):
        return list(column), np.arange(len(column))
    try:
        coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    except pa.ArrowNotImplementedError:
        return array.to_pylist(), np.arange(len(column))
    codes = coded.indices.cast(pa.int64()).fill_null(len(coded.dictionary)).to_numpy()
    return [*coded.dictionary.to_pylist(), None], codes
