"""A file's columns, before any cell is interpreted."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from pbco_dist.base.errors import InputError, format_bytes, suggest
from pbco_dist.tables.values import fold

MOST_ROWS, MOST_CELLS, MOST_BYTES = 2_000_000, 30_000_000, 500_000_000
_SEPARATORS = (",", ";", "\t", "|")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt"}
_SAMPLE = 200


@dataclass
class RawTable:
    names: list[str]
    columns: list[Sequence[Any]]
    lines: Sequence[int]  # where each row stands in the file
    notes: list[str]
    separator: str = ""

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def find(self, name: str, key: str) -> int:
        """The column of this name, in any letter case."""
        for same in (str, fold):
            found = [i for i, own in enumerate(self.names) if same(own) == same(name)]
            if len(found) == 1:
                return found[0]
        raise _no_column(key, name, self.names)


def _no_column(key: str, name: str, names: list[str]) -> InputError:
    return InputError(f"adversary.{key}: the table has no single column {name!r}. {suggest(name, names)}")


def read_table(path: Path, target: str, encoding: str | None, separator: str | None) -> RawTable:
    try:
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"adversary.path: {path.name} is a workbook or zip file. Save the sheet as CSV.")
        if start.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):
            table = _read_columnar(path, start)
        else:
            table = _read_text(path, target, encoding, separator)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"adversary.path: cannot read {path}: {error}") from None
    for name, count in Counter(table.names).items():
        if count > 1 and name:
            raise InputError(f"adversary.path: {count} columns are named {name!r}. Rename all but one.")
    return table


def _require_size(rows: int, columns: int) -> None:
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(
            f"adversary.path: the table has {rows:,} rows of {columns:,} columns, and the limits are "
            f"{MOST_ROWS:,} rows and {MOST_CELLS:,} cells. Use a sample of it."
        )


def _read_columnar(path: Path, start: bytes) -> RawTable:
    if start.startswith(b"PAR1"):
        import pyarrow.parquet as pq

        file = pq.ParquetFile(path)
        _require_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    else:
        table = (pa.ipc.open_file if start.startswith(b"ARROW1") else pa.ipc.open_stream)(pa.memory_map(str(path)))
        table = table.read_all()
        _require_size(table.num_rows, table.num_columns)
    columns = [column.to_pylist() for column in table.columns]
    return RawTable([name.strip() for name in table.column_names], columns, range(1, table.num_rows + 1), [])


def _decode(content: bytes, target: str, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 8:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"adversary.encoding: the file is not {encoding} text ({error}).") from None
    patched = content.decode("utf-8", "replace")
    broken = patched.count("\ufffd")
    whole_non_ascii = len(patched) - len(patched.encode("ascii", "ignore")) - broken
    if broken <= whole_non_ascii:
        line = patched.count("\n", 0, patched.index("\ufffd")) + 1
        raise InputError(f"adversary.path: line {line} has a byte that is not UTF-8, unlike the rest. Correct it.")
    # A wrong guess can misspell a label, but it keeps labels apart and changes no number.
    page = next(
        (page for page in _CODE_PAGES if fold(target) in fold(content[:65536].decode(page, "replace"))),
        "cp1252",
    )
    notes.append(f"The file is not UTF-8 and was read as {page}. If labels look wrong, set adversary.encoding.")
    try:
        return content.decode(page)
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Rows that are not empty, each with its last line's number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            if "".join(record).strip():
                yield reader.line_num, record
    except csv.Error as error:
        raise InputError(f"adversary.path: line {reader.line_num}: {error}. Is a quote left open?") from None


def _filled(record: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in record)


def _find_header(text: str, target: str, separators: Sequence[str]) -> tuple[str, int]:
    """The separator, and the place of the first row that names the target beside other columns."""
    samples = {sep: [row for _, row in itertools.islice(_records(text[: 1 << 20], sep), _SAMPLE)] for sep in separators}
    found = {}
    for separator, rows in samples.items():
        named = [i for i, row in enumerate(rows) if _filled(row) > 1 and fold(target) in map(fold, row)]
        if named:
            first = max(named, key=lambda i: (_filled(rows[i]), -i))  # a title may name the target too
            found[separator] = (sum(len(row) == len(rows[first]) for row in rows[first:]), first)
    if not found:
        rows = max(samples.values(), key=lambda rows: sum(len(row) > 1 for row in rows))
        if not any(len(row) > 1 for row in rows):
            raise InputError("adversary.path: found no table of two columns or more. Set adversary.separator?")
        raise _no_column("target", target, [cell.strip() for cell in max(rows, key=_filled)])
    best = [separator for separator in found if found[separator][0] == max(found.values())[0]]
    if len(best) > 1:
        raise InputError(f"adversary.separator: both {best[0]!r} and {best[1]!r} fit the file. Set one.")
    return best[0], found[best[0]][1]


def _read_text(path: Path, target: str, encoding: str | None, separator: str | None) -> RawTable:
    with pa.input_stream(str(path)) as stream:  # this also unpacks .gz, .bz2 and .zst
        parts: list[bytes] = []
        while part := stream.read(1 << 24):
            parts.append(part)
            if max(path.stat().st_size, len(parts) << 24) > MOST_BYTES + (1 << 24):
                raise InputError(f"adversary.path: the limit for text is {format_bytes(MOST_BYTES)}. Use a sample.")
    notes: list[str] = []
    text = _decode(b"".join(parts), target, encoding, notes).rstrip("\x1a")
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise InputError(f"adversary.separator={separator!r}: should be one character, or tab.")
    declared = re.match(r'"?sep=(.)"?\s', text)
    given = separator or (declared and declared[1])
    separator, skipped = _find_header(text, target, [given] if given else _SEPARATORS)
    records = itertools.islice(_records(text, separator), skipped, None)
    names = [cell.strip() for cell in next(records)[1]]
    _require_size(max(text.count("\n"), text.count("\r")) - 1, len(names))
    if skipped:
        notes.append(f"Skipped {skipped} row(s) above the header.")
    lines, rows = _body(list(records), names, notes)
    return RawTable(names, list(zip(*rows, strict=True)), lines, notes, separator)


def _body(records: list[tuple[int, list[str]]], names: list[str], notes: list[str]) -> tuple[list[int], list[Any]]:
    while records and _is_footer(records[-1][1], len(names)):
        notes.append(f"Skipped line {records.pop()[0]}, a note or total below the table.")
    needed = max(i for i, name in enumerate(names) if name) + 1  # a header may end in separators
    lines, rows = [], []
    for line, row in records:
        if row[0].strip() == names[0] and [cell.strip() for cell in row] == names:
            notes.append(f"Skipped line {line}, which repeats the header.")
            continue
        if len(row) != len(names):
            if row[0].startswith("#") and len(row) < needed:
                notes.append(f"Skipped line {line}, a comment.")
                continue
            if len(row) < needed or _filled(row[len(names) :]):
                raise InputError(
                    f"adversary.path: line {line} has {len(row)} cells, and the header {len(names)}. "
                    "Quote cells that hold the separator, and keep the separators of empty cells."
                )
            row = (row + [""] * len(names))[: len(names)]
        lines.append(line)
        rows.append(row)
    if not rows:
        raise InputError("adversary.path: the table has a header and no rows.")
    return lines, rows


def _is_footer(row: list[str], width: int) -> bool:
    first = next(cell for cell in row if cell.strip())
    is_note = len(row) == 1 < width and first.strip()[0] not in "0123456789+-." and "\n" not in first
    return is_note or fold(first).rstrip(":") in _TOTALS
