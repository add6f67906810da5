"""Columns of dates and times, as days since 1970: in UTC where a zone is given."""

import datetime as dt
import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.core.values import EPOCH
from pbco_dist.features.patterns import Texts, by_value, floats, groups, mask, matches

ORDERS = ("dmy", "mdy", "ymd")
_DAY = 86_400e6  # in microseconds
_ZONE = r"(?:z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?(?: ?\(?[a-z]{3,5}\)?)?(?: ?\[?[a-z]+/[a-z_/+-]+\]?|\[utc\])?"
# The clock is split off in Arrow. What remains has few distinct values, which Python reads.
_CLOCKED = (
    r"(?:(?P<day>.*?),?(?: at | @ | - |[ t:_]))??"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    rf"(?: ?(?P<half>[ap]m))? ?(?P<zone>{_ZONE})(?P<year> \d{{4}})?"
)
_COMPACT = r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)"
_NUMERIC = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{4}|\d\d?)")
_YEAR_FIRST = re.compile(r"((?:19|20)\d\d)(?:[-/](\d\d)|(\d\d)(\d\d))")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NTH = r"\d\d?(?:st|nd|rd|th|\.)?"
_NAMED = re.compile(
    rf"(?:[a-z]+,? )?(?:(?:{_NTH}[-/ ]{_MONTH}|{_MONTH} {_NTH}),?[-/ ]\d\d(?:\d\d)?|{_MONTH}[- ]\d{{4}})"
)
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?(?!\d)")
# Hours ahead of UTC. Another name counts as local time, which only shifts the cycles.
_ZONES = {"cet": 1, "cest": 2, "bst": 1, "west": 1, "eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"aedt": 11, "nzst": 12, "nzdt": 13}


def of_arrow(column: Texts) -> np.ndarray:
    """From one of Arrow's own types for moments."""
    if pa.types.is_time(column.type):
        column = column.cast(pa.time64("us"), safe=False)
    else:
        column = column.cast(pa.timestamp("us", getattr(column.type, "tz", None)), safe=False)
    return np.asarray(column.cast(pa.int64()).cast(pa.float64(), safe=False)) / _DAY


def iso(texts: Texts) -> np.ndarray | None:
    """Arrow's own parse of ISO 8601. None if it fails on any cell."""
    for zone in (None, "UTC"):
        try:
            texts.slice(0, 100).cast(pa.timestamp("us", zone))  # a failure costs as much as a parse
            return of_arrow(texts.cast(pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            pass
    return None


def of_text(texts: Texts, orders: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Folded text under each order of day, month and year. NaN where a cell is missing or no date."""
    if matches(texts.slice(0, 1000), f"{_COMPACT}.*").any():
        texts = pc.replace_substring_regex(texts, _COMPACT, r"\1-\2-\3 \4:\5:\6")
    parts = groups(texts, _CLOCKED)
    hour, minute, second = (floats(parts[name]) for name in ("hour", "minute", "second"))
    is_valid = (minute < 60) & (second < 60) & (hour <= np.where(mask(pc.equal(parts["half"], "")), 23, 12))
    hour = np.where(matches(parts["half"], "[ap]m"), hour % 12 + 12 * matches(parts["half"], "pm"), hour)
    fraction = floats(pc.utf8_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 6), 6, "0"))
    clock = np.where(
        is_valid, (3600 * hour + 60 * minute + second - by_value(parts["zone"], _offset)) * 1e6 + fraction, np.nan
    )
    clock[mask(parts["hour"].is_null())] = 0.0
    days = pc.coalesce(
        pc.binary_join_element_wise(parts["day"], parts["year"], pa.scalar("", parts["day"].type)), texts
    )
    return {order: (by_value(days, partial(_day, order=order)) * _DAY + clock) / _DAY for order in orders}


def _offset(zone: str) -> float:
    if found := _OFFSET.match(zone):
        return (-1 if found[1] == "-" else 1) * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 3600 * _ZONES.get(zone.strip("() "), 0)


def _day(text: str, order: str) -> int | None:
    try:
        if not text:  # a time of day alone
            return 0
        if found := _NUMERIC.fullmatch(text):
            first, second, third = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                return (dt.datetime(first, second, third) - EPOCH).days
            if len(found[4]) == 1 or (order == "ymd" and len(found[1]) + len(found[4]) != 4):
                return None
            year, month, day = {
                "dmy": (third, second, first),
                "mdy": (third, first, second),
                "ymd": (first, second, third),
            }[order]
            return (dt.datetime(year if year > 99 else year + (2000 if year < 69 else 1900), month, day) - EPOCH).days
        if found := _YEAR_FIRST.fullmatch(text):
            return (dt.datetime(int(found[1]), int(found[2] or found[3]), int(found[4] or 1)) - EPOCH).days
        if _NAMED.fullmatch(text):
            from dateutil import parser

            return (parser.parse(text, default=EPOCH, dayfirst=True, ignoretz=True) - EPOCH).days
    except (ValueError, OverflowError):
        pass
    return None
