"""JSON: a record on each line, or one document. The keys of nested objects become columns such as `request.size`."""

import contextlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pbco_dist.core.errors import InputError
from pbco_dist.core.values import fold
from pbco_dist.readers.columnar import from_arrow
from pbco_dist.readers.raw import RawTable, Request, require_size

_MOST_BANNER_LINES = 20
_START = re.compile(rb'\s*(\{\s*"|\[\s*[{\[])|([^\n{]*\n){1,%d}(\{\s*"[^\n]*\}\s*\n){2}' % _MOST_BANNER_LINES)


def looks_like(content: bytes) -> bool:
    return bool(_START.match(content[:100_000]))


def read(content: bytes, request: Request) -> RawTable:
    line_count = content.count(b"\n") + (not content.endswith(b"\n"))
    require_size(0, content.count(b'":'))
    if (records := _document(content)) is not None:
        return replace(from_arrow(_table(records, request), request), absent="missing")
    # Every key becomes a column of all rows, so count the keys first.
    sample = b"".join(content[at : at + 20_000] for at in range(0, len(content), max(len(content) // 50, 20_000)))
    require_size(line_count, line_count * len(set(re.findall(rb'"([^"]{0,200})"\s*:', sample))))
    with contextlib.suppress(pa.ArrowInvalid):  # Arrow is quick, but it needs each key to keep its type
        from pyarrow.json import ReadOptions, read_json

        table = read_json(pa.BufferReader(content), ReadOptions(block_size=1 << 24))
        return replace(from_arrow(table, request), line_count=line_count * (len(table) == line_count), absent="missing")
    by_line, above = _by_line(content.decode().removesuffix("\n").split("\n"))
    raw, skipped = from_arrow(_table(list(by_line.values()), request), request), {"above the first record": above}
    return replace(raw, lines=np.array(list(by_line)), skipped=skipped, line_count=line_count, absent="missing")


def _by_line(lines: list[str]) -> tuple[dict[int, Any], list[int]]:
    records, above = {}, []
    for number, line in enumerate(lines, 1):
        try:
            if not isinstance(record := json.loads(line), dict):
                raise ValueError
            records[number] = record
        except ValueError:
            if line.strip() and (records or "{" in line):
                problem = "is cut short" if line.count("{") > line.count("}") else "is not one JSON object"
                raise InputError(f"adversary.path: this is JSON Lines, but line {number} {problem}.") from None
            above += [number] * (not records)
    return records, above


def _document(content: bytes) -> list[Any] | None:
    """The records, if all of the file is one list or object, in a layout by row or by column."""
    if re.match(rb"\s*\{[^\n]*\}\s*\n\s*\S", content[:1_000_000]):
        return None
    try:
        found = json.loads(content)
    except ValueError as error:
        if content.lstrip()[:1] == b"[":
            raise InputError(f"adversary.path: this JSON cannot be read: {error}.") from None
        return None
    if isinstance(found, dict):
        lists = [own for own in found.values() if isinstance(own, list) and own and isinstance(own[0], dict)]
        if isinstance(found.get("columns"), list) and isinstance(found.get("data"), list):
            found = [
                dict(zip(map(str, found["columns"]), row, strict=False)) for row in found["data"] if type(row) is list
            ]
        elif len(lists) == 1:
            found = lists[0]
        elif all(isinstance(own, dict | list) for own in found.values()):
            by_row: dict[Any, dict[str, Any]] = {}
            for name, own in found.items():
                for row, value in own.items() if isinstance(own, dict) else enumerate(own):
                    by_row.setdefault(row, {})[name] = value
            found = list(found.values() if all(map(str.isdecimal, found)) else by_row.values())
    if not (isinstance(found, list) and all(isinstance(own, dict) for own in found)):
        raise InputError("adversary.path: this JSON holds no list of objects. Save it as JSON Lines, an object a line.")
    return found


def _fields(record: dict[str, Any], dropped: set[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if dropped and fold(prefix + key) in dropped:
            yield prefix + key, None
        else:
            yield from (
                _fields(value, dropped, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
            )


def _table(records: list[Any], request: Request) -> pa.Table:
    dropped = {*map(fold, request.drop)}
    columns: dict[str, list[Any]] = {}
    for row, record in enumerate(records):
        for name, value in _fields(record, dropped):
            if name not in columns:
                require_size(len(records), len(records) * (len(columns) + 1))
                columns[name] = [None] * len(records)
            columns[name][row] = value
    return pa.table({name: _array(values) for name, values in columns.items()})


def _array(values: list[Any]) -> pa.Array:
    """Mixed types become text, which is then read as a CSV file's would be. Among lists, they stay nested."""
    kinds = {*map(type, values)} - {type(None)}
    with contextlib.suppress(pa.ArrowException, OverflowError):
        if len(kinds) < 2 or kinds == {int, float}:
            return pa.array(values)
    return pa.array([None if own is None else [str(own)] if list in kinds else str(own) for own in values])
