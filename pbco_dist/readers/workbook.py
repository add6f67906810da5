"""An Excel sheet as CSV, so that titles, totals and text are treated as in any other file."""

import csv
import datetime as dt
import io
import itertools
import posixpath
import re
import warnings
import zipfile
from collections import Counter
from typing import Any
from xml.etree import ElementTree

from pbco_dist.core.errors import InputError, describe, suggest
from pbco_dist.core.values import fold
from pbco_dist.readers.raw import Request

MOST_SHEET_BYTES = 100_000_000  # of XML, which Python reads slowly
_MOST_CELLS, _HEADER_ROWS = 3_000_000, 50
# openpyxl's quick mode leaves out merged cells, hidden rows and formulas, so they are found in the sheet's XML.
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN = re.compile(rb'row [^>]*hidden="(?:1|true)"')
_FORMULA = re.compile(rb'c r="([A-Z]+\d+)"([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)(?:<(?:\w+:)?v>([^<]*))?')
_INDEXES = ("workbook.xml", "_rels/workbook.xml.rels")  # of the sheets' names, and of their files

Rows = list[list[Any]]


def sheet_as_csv(content: bytes, request: Request, notes: list[str]) -> bytes:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet, rows, cells = _choose(book, request), [], 0
            notes.append(f"Read the sheet {sheet.title!r}, whose rows count as lines.")
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + max(len(row), 1)) > _MOST_CELLS:
                    raise InputError(f"adversary.path: the limit for a sheet is {_MOST_CELLS:,} cells. Save it as CSV.")
                rows.append(list(row))
            width = max(map(len, rows), default=0)
            if width * len(rows) > 10 * _MOST_CELLS:
                raise InputError("adversary.path: the sheet has cells far outside its table. Save the table as CSV.")
            rows = [row + [None] * (width - len(row)) for row in rows]
            xml = _sheet_xml(content, sheet.title)
        _fill_merged(rows, xml, request.target)
        notes += _unsaved_formulas(rows, xml, request.target)
        _mend_durations(rows, book.epoch)
        if hidden := len(_HIDDEN.findall(xml)):
            notes.append(f"Warning: {hidden:,} hidden row(s) are read too. Delete them if they are no data.")
    except InputError:
        raise
    except Exception as error:  # whatever its XML parser and zipfile raise
        raise InputError(
            f"adversary.path: cannot read the workbook ({describe(error)}). Save the sheet as CSV."
        ) from None
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(_text, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _sheet_xml(content: bytes, title: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        sheets, links = (ElementTree.fromstring(book.read(f"xl/{name}")) for name in _INDEXES)
        (sheet,) = (own for own in sheets.iterfind(".//{*}sheet") if own.get("name") == title)
        (link,) = (value for key, value in sheet.items() if key.endswith("}id"))
        (target,) = (own.attrib["Target"] for own in links if own.get("Id") == link)
        return book.read(posixpath.normpath(posixpath.join("/xl", target))[1:])


def _fill_merged(rows: Rows, xml: bytes, target: str) -> None:
    """A value that is merged downwards holds in each row. The target's name moves to the last, which is the header."""
    from openpyxl.utils import range_boundaries

    for column, top, _, bottom in (range_boundaries(found.decode()) for found in _MERGED.findall(xml)):
        if top < min(bottom, len(rows)) and column <= len(rows[0]):
            value = rows[top - 1][column - 1]
            for row in (covered := rows[top - 1 : bottom]):
                row[column - 1] = value if row is covered[-1] or fold(str(value)) != fold(target) else None


def _unsaved_formulas(rows: Rows, xml: bytes, target: str) -> list[str]:
    """A library that writes a formula saves no value for it, or 0 for every one. Those cells are emptied."""
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    found = _FORMULA.findall(xml)
    are_zeros = len(found) > 1 and all(value in (b"", b"0") for _, _, value in found)
    counts: Counter[int] = Counter()
    for place, attributes, value in found:
        if are_zeros or not (value or b't="str"' in attributes):
            row, column = coordinate_to_tuple(place.decode())
            rows[row - 1][column - 1] = None
            counts[column - 1] += 1
    notes = []
    for column, count in counts.items():
        filled = [str(row[column]) for row in rows if row[column] is not None]
        problem = (
            f"column {get_column_letter(column + 1)}, {''.join(filled[:1])!r:.40}, has {count:,} formula(s) with no "
            "saved values. Open the workbook in a spreadsheet program, and save it."
        )
        if count > len(filled) and fold(target) in map(fold, filled):
            raise InputError(f"adversary.target: {problem}")
        notes.append(f"Warning: {problem} Until then they count as empty.")
    return notes


def _mend_durations(rows: Rows, epoch: dt.datetime) -> None:
    """In the format h:mm:ss, a duration of a day or more looks like a date in the first year of the calendar."""
    from openpyxl.utils.datetime import to_excel

    for column, values in enumerate(zip(*rows, strict=True)):
        moments = [value for value in values if isinstance(value, dt.datetime)]
        is_long = bool(moments) and max(moments) - epoch < dt.timedelta(365)
        if is_long or dt.timedelta in map(type, values):
            for row, value in zip(rows, values, strict=True):
                if isinstance(value, dt.datetime | dt.time | dt.timedelta):
                    row[column] = f"{_text(round(86_400.0 * to_excel(value, epoch), 6))} s"


def _text(value: Any) -> str:
    if isinstance(value, float):  # unlike 1.125, 1.1250 cannot be taken for a whole number
        text = repr(value)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else " ".join(str(value).split())


def _choose(workbook: Any, request: Request) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs record wrong ones
    if request.sheet is not None:
        if request.sheet not in sheets:
            raise InputError(
                f"adversary.sheet: the workbook has no sheet {request.sheet!r}. {suggest(request.sheet, sheets)}"
            )
        return sheets[request.sheet]

    def fitness(sheet: Any) -> int:
        """1 if it names the target, and 2 if numbers stand below the name."""
        top = itertools.islice(sheet.iter_rows(values_only=True), 2 * _HEADER_ROWS)
        columns = ([fold(str(cell)) for cell in own] for own in itertools.zip_longest(*top))
        below = [own[own.index(name) + 1 :] for own in columns if (name := fold(request.target)) in own[:_HEADER_ROWS]]
        return max((1 + any(re.fullmatch(r"\D{0,4}\d.{0,25}", cell) for cell in own) for own in below), default=0)

    scores = {title: fitness(sheet) for title, sheet in sheets.items()}
    fitting = [title for title, score in scores.items() if 0 < score == max(scores.values())]
    if len(fitting) > 1:
        raise InputError(f"adversary.sheet: the sheets {', '.join(map(repr, fitting))} all name the target. Set one.")
    return sheets[fitting[0] if fitting else next(iter(sheets))]
