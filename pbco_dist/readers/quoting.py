"""Checks a text table's quotes before it is parsed: a parser lets one stray quote swallow many rows."""

import re

import pyarrow.compute as pc

from pbco_dist.core.errors import InputError
from pbco_dist.readers.decoding import as_cell
from pbco_dist.readers.dialect import Dialect

_FIX = "Correct it, or set adversary.quote=none if quotes are ordinary characters in this file."


def _patterns(dialect: Dialect, has_escapes: bool) -> tuple[str, str]:
    """A quoted stretch, and a whole cell. Text may follow a closing quote only if no line ended within."""
    quote, end = dialect.quote, rf"\x{ord(dialect.separator):02x}\n"
    inner = rf"[^{quote}\\@]|\\[^\n]" if has_escapes else rf"[^{quote}@]|{quote}{quote}"
    quoted, in_one_line = (f"{quote}(?:{inner.replace('@', line_end)})*{quote}" for line_end in ("", r"\n"))
    trailing = "" if has_escapes else rf"|{in_one_line}[^{quote}{end}\\][^{quote}{end}]*"
    return quoted, rf"(?:{quoted} *{trailing}|[^{quote}{end}][^{end}]*|)"


def _holds(body: memoryview, pattern: str) -> bool:
    return pc.match_substring_regex(as_cell(body), pattern)[0].as_py()


def find_escapes(body: memoryview, dialect: Dialect) -> bool:
    """Whether a quote within quotes is written \\" instead of "". Raises if neither fits."""
    ends = rf"[\x{ord(dialect.separator):02x}\n]"
    for has_escapes in (False, True):
        cell = _patterns(dialect, has_escapes)[1]
        if _holds(body, rf"\A(?:{cell}{ends})*{cell}\z"):
            return has_escapes
    cell = _patterns(dialect, False)[1].replace(")*" + dialect.quote, ")*+" + dialect.quote)
    sound = re.match(rf"(?:{cell}{ends})*+".encode(), body)
    line = dialect.header_line + 1 + bytes(body[: sound.end() if sound else 0]).count(b"\n")
    raise InputError(
        f"adversary.path: line {line} opens a quote that is not closed, so cells would run together. {_FIX}"
    )


def long_records(content: bytes, start: int, dialect: Dialect, has_escapes: bool, is_confirmed: bool) -> dict[int, int]:
    """For each line on which a quoted cell with line ends begins, how many it holds."""
    separator = dialect.separator.encode()
    quoted = _patterns(dialect, has_escapes)[0].replace(")*" + dialect.quote, ")*+" + dialect.quote)
    found, line, counted = {}, dialect.header_line + 1, start
    pattern = re.compile(rf"(?<=[\x{ord(separator):02x}\n]){quoted}".encode())
    for cell in pattern.finditer(content, start):
        if ends := cell[0].count(b"\n"):
            line, counted = line + content.count(b"\n", counted, cell.start()), cell.start()
            stop = content.find(b"\n", cell.end())
            before, after = (
                content[content.rfind(b"\n", 0, cell.start()) + 1 : cell.start()],
                content[cell.end() : stop if stop >= 0 else None],
            )
            lines = (pattern.sub(b"", b"\n" + before)[1:] + cell[0] + pattern.sub(b"", after)).split(b"\n")
            if not is_confirmed and all(own.count(separator) == len(dialect.names) - 1 for own in lines if own):
                raise InputError(
                    f"adversary.path: a quote that opens in line {line} closes in line {line + ends}, and the lines "
                    f"in it look like rows of cells. {_FIX} If it is one cell, set adversary.quote=double."
                )
            found[line] = ends
    return found
