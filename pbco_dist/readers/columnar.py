"""Tables whose cells have types: Parquet, Arrow, and tables in memory."""

import base64
import contextlib
import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.features.frames import with_index
from pbco_dist.readers.raw import MOST_BYTES, RawTable, Request, choose_columns, require_bytes, require_size

_MOST_BYTES = 2 * MOST_BYTES


def from_arrow(table: pa.Table, request: Request) -> RawTable:
    table = _flat(table)
    names, wanted = choose_columns(table.column_names, request)
    return _raw(names, wanted, table.select(wanted))


def _flat(table: pa.Table) -> pa.Table:
    """The fields of records become columns such as `request.size`, and pandas' periods their first moments."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    for index, field in enumerate(table.schema):
        tags = field.metadata or {}
        if b"pandas.period" in (tags.get(b"ARROW:extension:name"), getattr(field.type, "extension_name", "").encode()):
            import pandas as pd

            unit = getattr(field.type, "freq", None) or json.loads(tags[b"ARROW:extension:metadata"])["freq"]
            counts = np.asarray(_plain(table[index]).fill_null(np.iinfo(np.int64).min))
            starts = pd.PeriodIndex.from_ordinals(counts, freq=unit).to_timestamp()
            table = table.set_column(index, field.name, pa.array(starts))
    return table


def _leaves(schema: pa.Schema) -> list[tuple[str, int]]:
    """The name of each column after `_flat`, and the place of the field that holds it."""
    tables = (_flat(pa.Table.from_batches([], pa.schema([field]))) for field in schema)
    return [(name, index) for index, table in enumerate(tables) for name in table.column_names]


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
    leaves = [
        (name, schema.names[index])
        for schema in dict.fromkeys(file.schema_arrow for file in files)
        for name, index in _leaves(schema)
    ]
    own = [name for name, _ in (dict.fromkeys(leaves) if len(files) > 1 else leaves)]
    stored = [*own, *dict.fromkeys(key for _, keys in sources for key in keys if key not in own)]
    names, wanted = choose_columns(stored, request)
    kept = [stored[index] for index in wanted]
    fields = dict.fromkeys(field for name, field in leaves if name in kept)
    groups = [file.metadata.row_group(index) for file in files for index in range(file.metadata.num_row_groups)]
    rows = sum(file.metadata.num_rows for file in files)
    require_size(rows, rows * len(kept))
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    chunks = [
        chunk for chunk in chunks if {chunk.path_in_schema, chunk.path_in_schema.partition(".")[0]} & fields.keys()
    ]
    require_size(rows, sum(chunk.num_values for chunk in chunks))
    require_bytes(sum(chunk.total_uncompressed_size for chunk in chunks), _MOST_BYTES)
    tables, size = [], 0
    deltas = {chunk.path_in_schema for chunk in chunks if any("DELTA" in own for own in chunk.encodings)}
    for file, (source, keys) in zip(files, sources, strict=True):
        schema = file.schema_arrow
        # As a dictionary, text that repeats takes no room until its size is known. Arrow reads no deltas so.
        texts = [
            field.name
            for field in schema
            if field.name in fields.keys() - deltas and field.type in (pa.string(), pa.large_string(), pa.binary())
        ]
        table = pq.ParquetFile(source, read_dictionary=texts).read([name for name in fields if name in schema.names])
        require_bytes(size := size + sum(map(_decoded_bytes, table.columns)), _MOST_BYTES)
        table.validate(full=True)
        table = _flat(table)
        # An empty column says nothing of its type, which the other parts then give.
        columns = [_plain(own) if own.null_count < len(own) else pa.nulls(len(own)) for own in table.columns]
        table = pa.Table.from_arrays(columns, table.column_names)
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
    leaves = _leaves(open_with(source).schema)
    names, wanted = choose_columns([name for name, _ in leaves], request)
    fields = sorted({leaves[index][1] for index in wanted})
    source.seek(0)
    reader = open_with(source, options=pa.ipc.IpcReadOptions(included_fields=fields))
    batches, rows, size = [], 0, 0
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
        require_size(rows := rows + len(batch), rows * len(wanted))
        require_bytes(size := size + batch.get_total_buffer_size(), _MOST_BYTES)
        batches.append(batch)
    loaded = [index for index, (_, field) in enumerate(leaves) if field in fields]
    table = _flat(pa.Table.from_batches(batches, reader.schema))
    return _raw(names, wanted, table.select([loaded.index(index) for index in wanted]))


def from_frame(frame: Any, request: Request) -> RawTable:
    """A pandas, polars or Arrow table."""
    if not type(frame).__module__.startswith("pandas"):
        return from_arrow(frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame), request)
    frame = with_index(frame)
    require_size(len(frame), len(frame) * (frame.shape[1] - len(request.drop)))
    columns = [_from_pandas(frame.iloc[:, index]) for index in range(frame.shape[1])]
    return from_arrow(pa.Table.from_arrays(columns, [str(name) for name in frame.columns]), request)


def _from_pandas(series: Any) -> pa.Array:
    """Mixed types and intervals become text, which is then read as a file's would be."""
    with contextlib.suppress(pa.ArrowException, OverflowError):
        if "pandas.interval" not in str((array := pa.array(series)).type):
            return array
    return pa.array(series.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)
