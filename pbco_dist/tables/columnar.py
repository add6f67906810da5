"""Tables whose cells have types: Parquet, Arrow, JSON Lines, and tables in memory."""

import base64
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.base.errors import InputError
from pbco_dist.tables.raw import MOST_BYTES, RawTable, Request, choose_columns, require_bytes, require_size

_MOST_BYTES = 2 * MOST_BYTES


def from_arrow(table: pa.Table, request: Request) -> RawTable:
    names, wanted = choose_columns(table.column_names, request)
    return _raw(names, wanted, table.select(wanted))


def _raw(names: list[str], wanted: list[int], table: pa.Table, labelled: Any = None) -> RawTable:
    """`labelled` names the columns that were dictionaries when the table was written."""
    require_size(len(table), len(table) * len(wanted))
    require_bytes(sum(map(_decoded_bytes, table.columns)), _MOST_BYTES)
    table.validate(full=True)
    columns = {}
    for index, name, column in zip(wanted, table.column_names, table.columns, strict=True):
        is_labelled = pa.types.is_dictionary(column.type) if labelled is None else name in labelled
        column = _plain(column)
        columns[index] = column.dictionary_encode() if is_labelled and not pa.types.is_nested(column.type) else column
    return RawTable(names, columns, np.arange(1, len(table) + 1))


def _decoded_bytes(column: pa.ChunkedArray) -> int:
    if not (
        pa.types.is_dictionary(column.type) and column.type.value_type in (pa.string(), pa.large_string(), pa.binary())
    ):
        return column.nbytes
    return sum(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0 for chunk in column.chunks)


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """In the types that Arrow's functions take."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(
            pa.chunked_array(
                [
                    _plain(pa.chunked_array([chunk.dictionary])).combine_chunks().take(chunk.indices)
                    for chunk in column.chunks
                ]
                or [pa.nulls(0)]
            )
        )
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
    if pa.types.is_string_view(kind) or pa.types.is_null(kind) or pa.types.is_large_string(kind):
        return column.cast(pa.string())
    if pa.types.is_binary_view(kind):
        return column.cast(pa.binary())
    return column.cast(pa.float32()) if pa.types.is_float16(kind) else column


def read_parquet(sources: list[tuple[Any, dict[str, str]]], request: Request) -> RawTable:
    """Each source is an open file, and the columns that its folders' names give it."""
    import pyarrow.parquet as pq

    files = [pq.ParquetFile(source) for source, _ in sources]
    own = (
        list(dict.fromkeys(name for file in files for name in file.schema_arrow.names))
        if len(files) > 1
        else files[0].schema_arrow.names
    )
    stored = [*own, *dict.fromkeys(key for _, keys in sources for key in keys if key not in own)]
    names, wanted = choose_columns(stored, request)
    kept = [stored[index] for index in wanted]
    groups = [file.metadata.row_group(index) for file in files for index in range(file.metadata.num_row_groups)]
    rows = sum(file.metadata.num_rows for file in files)
    require_size(rows, rows * len(kept))
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    chunks = [
        chunk for chunk in chunks if chunk.path_in_schema in kept or chunk.path_in_schema.partition(".")[0] in kept
    ]
    require_size(rows, sum(chunk.num_values for chunk in chunks))
    require_bytes(sum(chunk.total_uncompressed_size for chunk in chunks), _MOST_BYTES)
    tables, size = [], 0
    for file, (source, keys) in zip(files, sources, strict=True):
        schema = file.schema_arrow
        # As a dictionary, text that repeats takes no room until its size is known.
        texts = [
            field.name
            for field in schema
            if field.name in kept and field.type in (pa.string(), pa.large_string(), pa.binary())
        ]
        table = pq.ParquetFile(source, read_dictionary=texts).read(
            list(dict.fromkeys(name for name in kept if name in schema.names))
        )
        require_bytes(size := size + sum(map(_decoded_bytes, table.columns)), _MOST_BYTES)
        table.validate(full=True)
        table = pa.Table.from_arrays([_plain(column) for column in table.columns], table.column_names)
        for key in (key for key in keys if key in kept and key not in schema.names):
            table = table.append_column(
                key,
                pa.repeat(None if keys[key].startswith("__HIVE_DEFAULT") else keys[key], len(table)).cast(pa.string()),
            )
        tables.append(table)
    table = pa.concat_tables(tables, promote_options="permissive") if len(tables) > 1 else tables[0]
    places = {name: table.schema.get_all_field_indices(name) for name in kept}
    return _raw(names, wanted, table.select([places[name].pop(0) for name in kept]), _dictionaries(files[0]))


def _dictionaries(file: Any) -> set[str]:
    """Parquet gives a dictionary of numbers back as numbers, but keeps the writer's schema."""
    written = (file.metadata.metadata or {}).get(b"ARROW:schema")
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written))) if written else file.schema_arrow
    return {field.name for field in schema if pa.types.is_dictionary(field.type)}


def read_ipc(source: Any, is_file: bool, request: Request) -> RawTable:
    open_with = pa.ipc.open_file if is_file else pa.ipc.open_stream
    names, wanted = choose_columns(open_with(source).schema.names, request)
    source.seek(0)
    reader = open_with(source, options=pa.ipc.IpcReadOptions(included_fields=wanted))
    batches, rows, size = [], 0, 0
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
        require_size(rows := rows + len(batch), rows * len(wanted))
        require_bytes(size := size + batch.get_total_buffer_size(), _MOST_BYTES)
        batches.append(batch)
    return _raw(names, wanted, pa.Table.from_batches(batches, reader.schema))


def read_json_lines(content: bytes, request: Request) -> RawTable:
    """The keys of nested objects become columns such as `request.size`."""
    from pyarrow import json

    line_count = content.count(b"\n") + (not content.endswith(b"\n"))
    require_size(line_count, content.count(b'":'))
    try:
        # Every key becomes a column of all rows, so count the keys first.
        keys = set(
            re.findall(
                rb'"([^"]{0,200})"\s*:',
                b"".join(
                    content[start : start + 20_000] for start in range(0, len(content), max(len(content) // 50, 20_000))
                ),
            )
        )
        require_size(line_count, line_count * len(keys))
        table = json.read_json(pa.BufferReader(content), json.ReadOptions(block_size=1 << 24))
    except pa.ArrowInvalid as error:
        raise InputError(
            f"adversary.path: this looks like JSON Lines, but cannot be read so: {error}. "
            "Each line should be one object, and each key should keep its type."
        ) from None
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    raw = from_arrow(table, request)
    if len(table) == line_count:
        return RawTable(raw.names, raw.columns, raw.lines, line_count=line_count)
    return raw


def from_frame(frame: Any, request: Request) -> RawTable:
    """A pandas, polars or Arrow table."""
    if not type(frame).__module__.startswith("pandas"):
        return from_arrow(frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame), request)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names, wanted = choose_columns([str(name) for name in frame.columns], request)
    require_size(len(frame), len(frame) * len(wanted))
    columns = []
    for series in (frame.iloc[:, index] for index in wanted):
        try:
            columns.append(pa.array(series))
        except (pa.ArrowException, OverflowError):  # of mixed types, which are then read as a file's would be
            columns.append(pa.array(series.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True))
    return _raw(names, wanted, pa.Table.from_arrays(columns, [str(index) for index in wanted]))
