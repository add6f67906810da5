"""What one cell means: missing, a number, a moment in time, or a label."""

import datetime as dt
import decimal
import numbers
import re
import unicodedata
from typing import Any

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "nat",
    "null",
    "none",
    "\\n",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
}
_TRUTH = {"yes": "true", "no": "false"}
_DECORATED = re.compile(r"(\()?([-+]?) ?[$€£¥]? ?([-+]?)([\d.,][\d.,' ]*?)(e[-+]?\d+)? ?[$€£¥]? ?(%)?(-)?(?(1)\))")
_DIGITS = {
    "point": re.compile(r"(\d+|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|)(?:\.(\d*))?"),
    "comma": re.compile(r"(\d+|[1-9]\d{0,2}(?:[.' ]\d{3})+|)(?:,(\d*))?"),
}
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?"
_TIME = re.compile(_CLOCK)
_NUMERIC_DATE = re.compile(rf"(\d{{1,4}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d?)(?:,?[ t]({_CLOCK}))?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_DATE = re.compile(rf"(?:[a-z]+, )?(?:\d\d?[- ]{_MONTH}|{_MONTH} \d\d?),?[- ]\d\d(?:\d\d)?(?:,? {_CLOCK})?")
_EPOCH = dt.datetime(1970, 1, 1)


def fold(text: str) -> str:
    """Text without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(value: Any) -> bool:
    if isinstance(value, numbers.Real):
        return value != value
    return value is None or fold(str(value)) in _MISSING


def to_label(value: Any) -> str:
    if is_missing(value):
        return ""
    text = fold(str(value))
    return _TRUTH.get(text, text.removesuffix(".0"))


def to_number(value: Any, mark: str) -> float | None:
    """`mark` says which sign is the decimal one: "point" or "comma"."""
    if not isinstance(value, str):
        if isinstance(value, dt.timedelta):
            return value.total_seconds()
        return (
            float(value) if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool) else None
        )
    if mark == "point" and _PLAIN.fullmatch(value):
        return float(value)
    text = fold(value).replace("−", "-").replace("’", "'").removeprefix("'")
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text[-9:].lstrip("+"))
    outer = _DECORATED.fullmatch(text)
    digits = outer and _DIGITS[mark].fullmatch(outer[4])
    if not outer or not digits or not (digits[1] or digits[2]):
        return None
    sign = "-" if outer[1] or "-" in (outer[2], outer[3], outer[7]) else ""
    exponent = int((outer[5] or "e0")[1:]) - 2 * bool(outer[6])
    return float(f"{sign}{re.sub(r'[^0-9]', '', digits[1])}.{digits[2] or 0}e{exponent}")


def to_days(value: Any, order: str) -> float | None:
    """Days since 1970, in UTC where a zone is given. `order`, "dmy" or "mdy", reads dates like 01/02/2024."""
    if isinstance(value, str):
        value = _parse_moment(fold(value), order)
    elif isinstance(value, dt.time):
        value = dt.datetime.combine(_EPOCH, value)
    elif isinstance(value, dt.date) and not isinstance(value, dt.datetime):
        value = dt.datetime.combine(value, dt.time())
    if not isinstance(value, dt.datetime):
        return None
    return (value.replace(tzinfo=None) - (value.utcoffset() or dt.timedelta()) - _EPOCH) / dt.timedelta(days=1)


def _parse_moment(text: str, order: str) -> dt.datetime | None:
    from dateutil import parser

    try:
        if found := _NUMERIC_DATE.fullmatch(text):
            first, second, third = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                day = dt.datetime(first, second, third)
            elif len(found[4]) == 1:
                return None
            else:
                year = third if third > 99 else third + (2000 if third < 69 else 1900)
                day = dt.datetime(year, *((second, first) if order == "dmy" else (first, second)))
            return parser.parse(found[5].upper(), default=day) if found[5] else day
        if _NAMED_DATE.fullmatch(text) or _TIME.fullmatch(text):
            return parser.parse(text.upper(), default=_EPOCH, dayfirst=True)
    except (ValueError, OverflowError):
        pass
    return None
