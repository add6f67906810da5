"""Rows that are no data: repeated headers, units, and totals."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.tables import numbers
from pbco_dist.tables.labels import fold, is_missing
from pbco_dist.tables.patterns import folded, mask
from pbco_dist.tables.raw import RawTable

_TOTAL = r"(grand )?totals?|summe|gesamt(summe|ergebnis)?|aggregated?|overall"
_SUBTOTAL = r"(?i)^\s*((.* )?(sub-?)?totals?( .*)?|.*(summe|ergebnis)|gesamt)\s*:?\s*$"
_STATISTICS: dict[str, Any] = {
    "sum": np.sum,
    "all": np.sum,
    "average": np.mean,
    "avg": np.mean,
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
}
TOTAL_WORDS = (b"otal", b"OTAL", b"umme", b"rgebnis", b"esamt")
_RULE = re.compile(r"[-=+: ]*")
_MOST_FOOTERS = 6
_FEWEST_SUMMED = 4  # rows, below which a sum is too often a coincidence


def _texts(table: RawTable) -> dict[int, pa.ChunkedArray]:
    return {
        index: column
        for index, column in table.columns.items()
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    }


def _row(table: RawTable, row: int) -> dict[int, str]:
    return {index: (column[row].as_py() or "").strip() for index, column in _texts(table).items()}


def _has_digit(cell: str) -> bool:
    return bool(re.search(r"(?<![^\W\d])(?<!\^)\d", cell))  # the 2 of m2 is no value


def without_headings(table: RawTable, goal: int) -> RawTable:
    """In text: a rule or a row of units below the header, and the header again, as in files that were joined."""
    if not table.separator:
        return table
    if len(table.lines) and all(map(_RULE.fullmatch, (first := _row(table, 0)).values())) and "--" in first[goal]:
        table = table.without([0], "a rule")
    if len(table.lines) > 2:
        first, second = _row(table, 0), _row(table, 1)
        numeric = [index for index in first if _has_digit(second[index]) and not is_missing(first[index])]
        is_unit = fold(first[goal]).strip("[]()") in numbers.KNOWN_UNITS or first[goal][:1] in ("[", "(")
        if goal in numeric and not any(_has_digit(first[index]) for index in first) and (is_unit or len(numeric) > 1):
            table = table.without([0], "a row of units")
    named = np.flatnonzero(mask(pc.equal(pc.utf8_trim_whitespace(table.columns[goal]), table.names[goal])))
    same = (
        [
            mask(pc.equal(pc.utf8_trim(column.take(named).fill_null(""), " \ufeff#"), table.names[index].strip("# ")))
            for index, column in table.columns.items()
        ]
        if len(named)
        else []
    )
    return table.without(named[np.sum(same, axis=0) >= max(len(same) - 1, 2)] if same else [], "the header again")


def _label(table: RawTable, row: int, goal: int) -> tuple[int, str]:
    """The row's first cell of text that is filled."""
    return next(
        ((index, fold(cell).rstrip(":")) for index, cell in _row(table, row).items() if cell and index != goal),
        (-1, ""),
    )


def _is_alone(table: RawTable, index: int, label: str) -> bool:
    found = table.columns[index].filter(pc.match_substring(table.columns[index], label, ignore_case=True))
    return bool(mask(pc.equal(pc.utf8_rtrim(folded(found), ":"), label)).sum() == 1)


def without_totals(table: RawTable, goal: int, targets: np.ndarray) -> tuple[RawTable, str]:
    """`targets` are as well as they can be read so far. Also returns a warning, if a last row only may be a total."""
    labelled = [
        np.flatnonzero(mask(pc.match_substring_regex(column, _SUBTOTAL)))
        for index, column in _texts(table).items()
        if index != goal and _may_hold_totals(column)
    ]
    values, totals, start = np.nan_to_num(targets), [], 0
    running, subtotalled = np.cumsum(values), 0.0
    for row in np.unique(np.concatenate([[], *labelled])).astype(int).tolist():
        before = running[row - 1] if row else 0.0
        since = before - (running[start - 1] if start else 0.0)
        if row and values[row] and (_is_close(values[row], since) or _is_close(values[row], before - subtotalled)):
            totals.append(row)
            start, subtotalled = row + 1, subtotalled + values[row]
    kept = np.delete(np.arange(len(values)), totals)
    # A label such as `total` that is data elsewhere in its column is data here too.
    if len(totals) < sum(map(len, labelled)) / 2:
        kept, totals = np.arange(len(values)), []
    for count in range(min(_MOST_FOOTERS, len(kept) - 2), 0, -1):
        above = targets[kept[:-count]]
        if all(_is_footer(table, goal, row, targets[row], above[~np.isnan(above)]) for row in kept[-count:].tolist()):
            totals, kept = [*totals, *kept[-count:].tolist()], kept[:-count]
            break
    is_sum = (
        len(kept) > _FEWEST_SUMMED and values[kept[-1]] and _is_close(values[kept[-1]], values[kept[:-1]].sum(), 1e-9)
    )
    warning = (
        f"The target of {table.place(kept[-1])} is the sum of all others. If that is a total, delete it."
        if is_sum
        else ""
    )
    return table.without(totals, "a total"), warning


def _may_hold_totals(column: pa.ChunkedArray) -> bool:
    """A search of the raw bytes is far quicker than one by cell."""
    buffers = (np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in column.chunks)
    texts = (own.tobytes() for own in buffers if own.max(initial=0) >= ord("A"))
    return any(word in text for text in texts for word in TOTAL_WORDS)


def _is_close(value: float, expected: float, share: float = 1e-3) -> bool:
    return bool(abs(value - expected) <= share * abs(expected))


def _is_footer(table: RawTable, goal: int, row: int, target: float, above: np.ndarray) -> bool:
    index, label = _label(table, row, goal)
    if re.fullmatch(_TOTAL, label):
        return _is_alone(table, index, label)
    if not len(above):
        return False
    if label in _STATISTICS:
        return (np.isnan(target) or _is_close(target, _STATISTICS[label](above), 5e-3)) and _is_alone(
            table, index, label
        )
    # With no label: a sum, in a row that leaves empty what no other row does.
    has_own_gap = any(not cell and table.columns[own].null_count == 1 for own, cell in _row(table, row).items())
    return has_own_gap and len(above) >= _FEWEST_SUMMED and bool(target) and _is_close(target, above.sum(), 1e-6)
