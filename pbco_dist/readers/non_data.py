"""Rows that are no data: repeated headers, units, and totals."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.core.values import fold, is_missing
from pbco_dist.features import numbers
from pbco_dist.features.patterns import folded, mask
from pbco_dist.readers.raw import RawTable

_TOTAL = r"(grand )?totals?|summe|gesamt(summe|ergebnis)?|aggregated?|overall"
_STATISTICS: dict[str, Any] = {
    **dict.fromkeys(("total", "totals", "subtotal", "subtotals", "sum", "all", "gesamt", "summe", "ergebnis"), np.sum),
    **dict.fromkeys(("average", "avg", "mean", "mittelwert"), np.mean),
    **dict.fromkeys(("count", "anzahl"), len),
    **{"median": np.median, "min": np.min, "minimum": np.min, "max": np.max, "maximum": np.max},
    **dict.fromkeys(("std", "stdev", "stddev"), lambda values: np.std(values, ddof=len(values) > 1)),
}
_SUMMARY = rf"(?i)^\s*(?:.*[ -]|gesamt|zwischen|teil|end)??(?P<word>{'|'.join(_STATISTICS)})(?: .*)?\s*:?\s*$"
# Between the first and the last rows, only a column that holds one of these is searched for summaries.
TOTAL_WORDS = (
    b"otal",
    b"OTAL",
    b"umme",
    b"rgebnis",
    b"esamt",
    b" Average",
    b" Count",
    b" Max",
    b" Min",
    b" Mean",
    b" Sum",
    b" Anzahl",
)
_RULE = re.compile(r"[-=+: ]*")
_MOST_FOOTERS, _ALWAYS_SEARCHED = 6, 1000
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
    values = np.nan_to_num(targets)
    totals = sorted({row for index in _texts(table) if index != goal for row in _summaries(table, index, targets)})
    kept = np.delete(np.arange(len(values)), totals)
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


def _summaries(table: RawTable, index: int, targets: np.ndarray) -> list[int]:
    """Rows whose label names a statistic that their target is: of the rows just above, just below, or of all.

    A label such as `total` or `max` that is data elsewhere in its column is data here too.
    """
    rows = np.arange(len(column := table.columns[index]))
    if len(rows) > _ALWAYS_SEARCHED and not _may_hold_totals(column):
        rows = np.append(rows[:_MOST_FOOTERS], rows[-_MOST_FOOTERS:])
    coded = (column if len(rows) == len(column) else column.take(rows)).dictionary_encode("encode").combine_chunks()
    words = pc.utf8_lower(pc.struct_field(pc.extract_regex(coded.dictionary, _SUMMARY), "word")).take(coded.indices)
    rows, words = rows[mask(words.is_valid())], words.drop_null()
    if not 0 < len(rows) < len(column) - 1:
        return []
    data, places = np.nan_to_num(np.delete(targets, rows)), rows - np.arange(len(rows))  # among the data
    ends = np.unique([0, *places, len(data)])
    overall, found = {word: _STATISTICS[word](data) for word in set(words.to_pylist())}, []
    for row, place, word in zip(rows.tolist(), places.tolist(), words.to_pylist(), strict=True):
        at = int(np.searchsorted(ends, place))
        groups = data[ends[max(at - 1, 0)] : place], data[place : ends[min(at + 1, len(ends) - 1)]]
        expected = [overall[word], *(_STATISTICS[word](own) for own in groups if len(own))]
        # Any row may happen to hold the least or the mean, so there it also takes an empty cell or a value of its own.
        is_telling = targets[row] and any(_is_close(targets[row], own) for own in expected)
        if is_telling and _STATISTICS[word] is not np.sum:
            is_own = _STATISTICS[word] is np.mean and not any(targets[row] in own for own in groups)
            is_telling = is_own or not all(own[row].is_valid for own in table.columns.values())
        if is_telling:
            found.append(row)
        elif row - place > _ALWAYS_SEARCHED + 2 * len(found):  # so many misses spare the rest
            break
    return found if len(found) >= len(rows) / 2 else []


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
