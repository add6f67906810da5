"""An Excel sheet as CSV, so that titles, totals and text are treated as in any other file."""

import csv
import io
import itertools
import warnings
from typing import Any

from pbco_dist.base.errors import InputError, describe, suggest
from pbco_dist.tables.labels import fold
from pbco_dist.tables.raw import Request

MOST_SHEET_BYTES = 100_000_000  # of XML, which Python reads slowly
_MOST_CELLS, _HEADER_ROWS = 3_000_000, 50


def sheet_as_csv(content: bytes, request: Request, notes: list[str]) -> bytes:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            sheet = _choose(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True), request)
            notes.append(f"Read the sheet {sheet.title!r}, whose rows count as lines.")
            rows, cells = [], 0
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + max(len(row), 1)) > _MOST_CELLS:
                    raise InputError(f"adversary.path: the limit for a sheet is {_MOST_CELLS:,} cells. Save it as CSV.")
                rows.append([_text(value) for value in row])
    except InputError:
        raise
    except Exception as error:  # whatever its XML parser and zipfile raise
        raise InputError(
            f"adversary.path: cannot read the workbook ({describe(error)}). Save the sheet as CSV."
        ) from None
    text, width = io.StringIO(), max(map(len, rows), default=0)
    if width * len(rows) > 10 * _MOST_CELLS:
        raise InputError("adversary.path: the sheet has cells far outside its table. Save the table as CSV.")
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode(errors="replace")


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

    def names_target(sheet: Any) -> bool:
        top = itertools.islice(sheet.iter_rows(values_only=True), _HEADER_ROWS)
        return any(fold(str(cell)) == fold(request.target) for row in top for cell in row)

    fitting = [title for title, sheet in sheets.items() if names_target(sheet)]
    if len(fitting) > 1:
        raise InputError(f"adversary.sheet: the sheets {', '.join(map(repr, fitting))} all name the target. Set one.")
    return sheets[fitting[0] if fitting else next(iter(sheets))]
