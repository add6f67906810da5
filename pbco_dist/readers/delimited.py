"""CSV and its kin, through Arrow's parser. Every cell stays text, and every line is accounted for."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pbco_dist.core.errors import InputError
from pbco_dist.core.values import is_missing
from pbco_dist.features.patterns import mask
from pbco_dist.readers import quoting
from pbco_dist.readers.decoding import as_cell
from pbco_dist.readers.dialect import Dialect, find_dialect, is_number, split
from pbco_dist.readers.non_data import TOTAL_WORDS
from pbco_dist.readers.raw import RawTable, Request, choose_columns, find, require_size

_BLOCK_BYTES = 1 << 22
_NOT_A_ROW = re.compile(r"[-=+|: ]*--[-=+|: ]*|\(\d+ rows?\)")  # as databases print tables


def read_delimited(content: bytes, request: Request, notes: list[str]) -> RawTable:
    """`content` is UTF-8 with plain line ends."""
    dialect = find_dialect(content, request)
    names, wanted = choose_columns(dialect.names, request)
    line_count = content.count(b"\n") + (not content.endswith(b"\n"))
    require_size(rows := line_count - dialect.header_line, rows * len(wanted))
    content = _without_padding(content, dialect)
    start = 0
    for _ in range(dialect.header_line):
        start = content.find(b"\n", start) + 1 or len(content)
    body = memoryview(content)[start:]
    if not len(body):
        raise InputError("adversary.path: the table has a header and no rows.")
    is_quoted = bool(dialect.quote) and content.find(dialect.quote.encode(), start) >= 0
    has_escapes = is_quoted and quoting.find_escapes(body, dialect)
    # The first column tells comments and totals from data, also if it is dropped.
    if 0 not in wanted and any(content.find(sign, start - 1) >= 0 for sign in (b"\n#", *TOTAL_WORDS)):
        wanted = [0, *wanted]
    table, uneven = _parse(body, dialect, wanted, is_quoted, has_escapes)

    lines = dialect.header_line + 1 + np.arange(len(table) + len(uneven))
    if len(lines) < rows:
        passed, extra = 0, np.zeros(len(lines) + 1, np.int64)
        for line, ends in quoting.long_records(content, start, dialect, has_escapes, request.quote is not None).items():
            extra[line - passed - dialect.header_line] += ends
            passed += ends
        lines += np.cumsum(extra[:-1])
    skipped = {"above the header": list(range(1, dialect.header_line))}
    raw = RawTable(
        names,
        dict(zip(wanted, table.columns, strict=True)),
        np.delete(lines, list(uneven)),
        skipped,
        notes,
        dialect.separator,
        line_count,
    )
    goal = find(names, request.target, "target")
    odd = {int(lines[record]): text for record, text in uneven.items()}
    raw = _with_uneven(
        _without_empty(raw, goal), odd, dialect, goal, "\\" if has_escapes else None, content.endswith(b"\n")
    )
    return _without_comments(raw, request.comment) if content.find(b"\n#", start - 1) >= 0 else raw


def _without_padding(content: bytes, dialect: Dialect) -> bytes:
    """Arrow takes a quote only at the very start of a cell, and knows no runs of blanks."""
    separator = dialect.separator
    if separator == " ":
        steps = [(r"[ \t]+", " "), (r"(?m)^ | $", "")]
    elif dialect.quote and _has_padded_quote(content, dialect):
        steps = [(rf"(?m)(^|\x{ord(separator):02x}) +{dialect.quote}", rf"\1{dialect.quote}")]
    else:
        return content
    cell = as_cell(content)
    for pattern, replacement in steps:
        cell = pc.replace_substring_regex(cell, pattern, replacement)
    return cell[0].as_buffer().to_pybytes()


def _has_padded_quote(content: bytes, dialect: Dialect) -> bool:
    quotes = np.flatnonzero(np.frombuffer(content, np.uint8)[1:] == ord(dialect.quote))
    return bool((np.frombuffer(content, np.uint8)[quotes] == ord(" ")).any())


def _parse(
    body: memoryview, dialect: Dialect, wanted: list[int], is_quoted: bool, has_escapes: bool
) -> tuple[pa.Table, dict[int, str]]:
    """The rows of the header's width, and the text of the others by their place among all."""
    uneven: dict[int, str] = {}

    def set_aside(row: csv.InvalidRow) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    names = [str(index) for index in range(len(dialect.names))]
    kept = [names[index] for index in wanted]
    parsing = csv.ParseOptions(
        delimiter=dialect.separator,
        quote_char=dialect.quote if is_quoted else False,
        escape_char="\\" if has_escapes else False,
        newlines_in_values=is_quoted,
        ignore_empty_lines=False,
        invalid_row_handler=set_aside,
    )
    converting = csv.ConvertOptions(
        check_utf8=False,
        column_types=dict.fromkeys(kept, pa.string()),
        include_columns=kept,
        null_values=[""],
        strings_can_be_null=True,
    )
    # With threads, Arrow does not say which row was uneven.
    reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES)
    return csv.read_csv(pa.BufferReader(pa.py_buffer(body)), reading, parsing, converting), uneven


def _is_blank(column: pa.ChunkedArray) -> np.ndarray:
    return ~mask(pc.not_equal(pc.utf8_trim_whitespace(column), ""))


def _without_empty(table: RawTable, goal: int) -> RawTable:
    rows = np.flatnonzero(_is_blank(table.columns[goal]))
    for column in table.columns.values():
        rows = rows[_is_blank(column.take(rows))] if len(rows) else rows
    return table.without(rows, "empty")


def _with_uneven(
    table: RawTable, uneven: dict[int, str], dialect: Dialect, goal: int, escape: str | None, is_ended: bool
) -> RawTable:
    """A row with too few or too many cells is skipped as a note, mended where nothing can have shifted, or refused."""
    width, skipped, mended = len(dialect.names), {reason: list(lines) for reason, lines in table.skipped.items()}, {}
    full = [row for row in dialect.sample if len(row) >= width]
    numeric = [index for index in range(width) if any(is_number(row[index]) for row in full)]
    named = max(index for index, name in enumerate(dialect.names) if name) + 1  # a header may end in separators
    # Only text may be left off a row's end: among numbers, any of them could be the missing one.
    fewest = named if dialect.separator == " " or not full else min(max([goal, *numeric]) + 1, named)
    last_data = table.lines[-1] if len(table.lines) else 0
    for line, text in uneven.items():
        row = next(iter(split(text, dialect.separator, dialect.quote, escape)), (0, [""]))[1]
        first = row[0].strip()
        is_note = (
            line > last_data and (len(row) == 1 or not any(map(is_number, row))) and first[:1] not in "0123456789+-."
        )
        if not "".join(row).strip():
            skipped.setdefault("empty", []).append(line)
        elif first.startswith("#") and not is_missing(first):
            skipped.setdefault("a comment", []).append(line)
        elif _NOT_A_ROW.fullmatch(text.strip()) or (is_note and len(row) < width):
            skipped.setdefault("a note", []).append(line)
        elif line > last_data and len(row) < fewest and re.fullmatch(r"(?i)(grand )?totals?:?|sum|summe|gesamt", first):
            skipped.setdefault("a total", []).append(line)
        elif (
            len(row) < (named if line == table.line_count and not is_ended and len(uneven) == 1 else fewest)
            or "".join(row[width:]).strip()
        ):
            raise InputError(
                f"adversary.path: line {line} has {len(row)} cells, and the header {width}. "
                "Quote cells that hold the separator, and keep the separators of empty cells."
            )
        else:
            mended[line] = row + [""] * (width - len(row))
    if not mended:
        return replace(table, skipped=skipped)
    lines = np.concatenate([table.lines, list(mended)])
    order = np.argsort(lines)
    columns = {
        index: pa.chunked_array(
            [*column.chunks, pa.array([row[index] or None for row in mended.values()], pa.string())]
        ).take(order)
        for index, column in table.columns.items()
    }
    return replace(table, columns=columns, lines=lines[order], skipped=skipped)


def _without_comments(table: RawTable, comment: str | None) -> RawTable:
    """A full row that begins with # may be one that was commented out, or may hold a colour or a channel."""
    first = table.columns[0]
    rows = np.flatnonzero(mask(pc.starts_with(first, "#")))
    rows = rows[[not is_missing(cell) for cell in first.take(rows).to_pylist()]] if len(rows) else rows
    if comment is not None or not len(rows):
        return table.without(rows if comment == "#" else [], "a comment")
    others = pc.unique(first.filter(pc.invert(pc.starts_with(first, "#")))).drop_null()
    marked = first.take(rows)
    rests = pc.utf8_ltrim(marked, "# ")
    is_like_data = mask(pc.is_in(rests, others)) | mask(pc.starts_with(marked, "# "))
    if len(others) and (is_like_data.any() or all(cell[:1].isdigit() for cell in others.slice(0, 100).to_pylist())):
        raise InputError(
            f"adversary.path: {table.place(rows[np.argmax(is_like_data)])} begins with # but has all its cells. "
            "Set adversary.comment='#' to skip such lines as comments, or adversary.comment=none to play them."
        )
    return table
