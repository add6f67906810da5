"""How a text table is written, judged from its first lines: the separator, the quotes and the header."""

import csv
import io
import itertools
import re
from dataclasses import dataclass

from pbco_dist.core.errors import InputError
from pbco_dist.core.values import fold
from pbco_dist.readers.raw import Request, no_column

_SEPARATORS = (",", ";", "\t", "|")
_SAMPLE_BYTES, _SAMPLE_ROWS = 1 << 20, 200
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|\.\d+)(e[-+]?\d+)?", re.I)
_QUOTES = {"double": '"', "single": "'", "none": ""}

Row = tuple[int, list[str]]  # its last line, and its cells


@dataclass(frozen=True)
class Dialect:
    separator: str  # a space stands for any run of blanks
    quote: str
    names: list[str]
    header_line: int
    sample: list[list[str]]  # the first rows below the header


def split(text: str, separator: str, quote: str, escape: str | None = None) -> list[Row]:
    """The first rows that are not empty."""
    text = re.sub(r"(?m)[ \t]+$", "", text.replace("\t", " ")) if separator == " " else text
    quoting = csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE
    reader = csv.reader(
        io.StringIO(text, newline="\n"),
        delimiter=separator,
        quotechar=quote or None,
        quoting=quoting,  # type: ignore[arg-type]
        escapechar=escape,
        skipinitialspace=True,
    )  # type: ignore[arg-type]
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice(((reader.line_num, row) for row in reader if "".join(row).strip()), _SAMPLE_ROWS))
    except csv.Error as error:  # below the header, the check of the quotes names the line
        if not rows:
            raise InputError(f"adversary.path: line {reader.line_num}: {error}. Is a quote left open?") from None
    return rows


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def find_dialect(content: bytes, request: Request) -> Dialect:
    text = content[:_SAMPLE_BYTES].decode(errors="ignore")
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.separator or "", request.separator)
    if given is not None and (len(given) != 1 or not given.isascii() or given in "\"'\n\r\0"):
        raise InputError(f"adversary.separator={given!r}: should be one ASCII character, or tab, or space.")
    if declared := re.match(r'"?sep=([!#-&(-~\t])"?\s', text):
        given = given or declared[1]
    attempts = [
        ([given] if given else separators, quote)
        for separators in (_SEPARATORS, [" "])
        for quote in (['"', "'"] if request.quote is None else [_QUOTES[request.quote]])
    ]
    for separators, quote in attempts:
        found = {separator: own for separator in separators if (own := _header(split(text, separator, quote), request))}
        best = [separator for separator in found if found[separator][0] == max(own[0] for own in found.values())]
        if len(best) > 1:
            raise InputError(f"adversary.separator: both {best[0]!r} and {best[1]!r} fit the file. Set one.")
        if best and (best[0] != " " or given or found[" "][0] > max(len(found[" "][1]) / 2, 1)):
            (line, names), *below = found[best[0]][1]
            sample = [row for _, row in below]
            return Dialect(
                best[0], quote, _with_row_names(_uncommented(names), sample, text, line, best[0]), line, sample
            )
    raise _no_header(text, request, [given] if given else [*_SEPARATORS, " "])


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _uncommented(row: list[str]) -> list[str]:
    """numpy.savetxt puts `# ` before the header."""
    if row[0] == "#" or not row[0].startswith("#"):
        return row
    return [row[0][1:].strip(), *row[1:]]


def _header(rows: list[Row], request: Request) -> tuple[int, list[Row]] | None:
    """How many rows fit the header, and the rows from it on."""
    target = fold(request.target)
    named = [
        i
        for i, (line, row) in enumerate(rows)
        if _filled(row) > 1 and target in map(fold, [*row, _uncommented(row)[0]]) and request.header in (None, line)
    ]
    if not named:
        return None
    # A title may name the target too, but a row with numbers in it takes the place of no earlier one.
    first = max(
        [named[0], *(i for i in named if not any(map(is_number, rows[i][1])))], key=lambda i: (_filled(rows[i][1]), -i)
    )
    header = rows[first][1]
    if request.header is None and any(map(is_number, header)):
        is_below_data = any(len(row) == len(header) and _filled(row) >= len(row) - 1 for _, row in rows[:first])
        numbers = [cell.strip() for cell in header if cell.strip()]
        counts_up = all(map(str.isdecimal, numbers)) and [int(cell[:18]) for cell in numbers] == sorted(
            {int(cell[:18]) for cell in numbers}
        )
        if (is_below_data and is_number(request.target)) or (all(map(is_number, numbers)) and not counts_up):
            raise InputError(
                f"adversary.target: {request.target!r} stands in line {rows[first][0]}, which looks like data, so the "
                f"file seems to have no header with that name. Add one, or set adversary.header={rows[first][0]}."
            )
    widths = [len(row) - len(header) for _, row in rows[first + 1 :]]
    return 1 + max(widths.count(0), widths.count(1) - 1, widths.count(-1) * (header[0] == "#")), rows[first:]


def _with_row_names(names: list[str], sample: list[list[str]], text: str, line: int, separator: str) -> list[str]:
    """R's write.table gives the column of row names no heading. A separator at each line's end looks much the same."""
    if separator == " " and names[0] == "#" and sample and len(sample[0]) == len(names) - 1:
        return names[1:]
    rows = sample[:-1] if len(sample) > 2 else sample  # the last may be cut off, or a note
    if not rows or any(len(row) != len(names) + 1 for row in rows):
        return names
    firsts, is_quoted = [row[0] for row in rows], text.split("\n", line)[-1].lstrip().startswith('"')
    are_counts = all(cell.isdecimal() for cell in firsts)
    if not any(row[-1].strip() for row in rows):
        has_quoted_numbers = not re.search(rf"{re.escape(separator)}[-\d]", text.split("\n", line + 1)[line])
        return ["", *names] if is_quoted and are_counts and not has_quoted_numbers else [*names, ""]
    are_names = len(set(firsts)) == len(firsts) and (
        is_quoted or (separator != "," and (are_counts or not any(map(is_number, firsts))))
    )
    return ["", *names] if are_names else names


def _no_header(text: str, request: Request, separators: list[str]) -> InputError:
    samples = [[row for _, row in split(text, separator, '"')] for separator in separators]
    rows = max(samples, key=lambda rows: sum(len(row) > 1 for row in rows))
    if not any(len(row) > 1 for row in rows):
        return InputError("adversary.path: found no table of two columns or more. Set adversary.separator?")
    fullest = max(rows, key=_filled)
    if sum(map(is_number, fullest)) >= len(fullest) / 2:
        return InputError(
            f"adversary.target: the file seems to have no header. Add a line with the names, {request.target!r} too."
        )
    return no_column("target", request.target, [cell.strip() for cell in fullest])
