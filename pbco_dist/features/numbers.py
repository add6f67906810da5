"""Columns of text as numbers: with either decimal mark, currency, percent, units, or as durations.

Each function takes folded text, and gives NaN where a cell is missing or is not of its form.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.features.patterns import Texts, by_value, floats, groups, mask, matches

MARKS = ("point", "comma")
_DIGITS = {
    "point": r"(?:\d+|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+",
    "comma": r"(?:\d+|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,\d*)?|,\d+",
}
_DECORATED = (
    r"'?(?P<open>\()?(?P<sign>[-+]?) ?{money} ?(?P<inner>[-+]?)(?P<digits>{digits})(?:e(?P<exponent>[-+]?\d{{1,6}}))?"
    r" ?{money} ?(?P<percent>%)?(?P<trailing>-)?(?P<close>\))?"
)
_SECONDS = {
    **{"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "msec": 1e-3},
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("wk", "wks", "week", "weeks"), 7 * 86400.0),
    **dict.fromkeys(("month", "months"), 365.25 / 12 * 86400.0),
    **dict.fromkeys(("yr", "yrs", "year", "years"), 365.25 * 86400.0),
}


def _prefixed(unit: str, prefixes: str, base: float = 1e3) -> dict[str, float]:
    return {f"{prefix}{unit}": base**power for power, prefix in enumerate(prefixes, 1)}


_BYTES = {"b": 1.0, "byte": 1.0, "bytes": 1.0} | _prefixed("b", "kmgtp") | _prefixed("ib", "kmgtp", 1024.0)
# Units that convert into each other. The first of each has the factor 1, and stands for a column that mixes them.
_FAMILIES = [
    {"s": 1.0} | _SECONDS,
    _BYTES | _prefixed("i", "kmgtp", 1024.0),
    {f"{unit}/s": factor for unit, factor in _BYTES.items()},
    {"": 1.0} | _prefixed("", "kmgt"),
    *({unit: 1.0} | _prefixed(unit, "kmg") for unit in ("hz", "bps", "bit/s")),
    {"w": 1.0, "kw": 1e3},
    {"wh": 1.0, "kwh": 1e3},
    {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3},
    {"g": 1.0, "kg": 1e3, "mg": 1e-3},
]
_LONE_UNITS = "°c °f c v a ma db dbm rpm fps px lb lbs oz mi ft in l ml m2 km/h mph req/s rps qps ops/s it/s"
_CODES = "usd|eur|gbp|chf|jpy|cny|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|brl|mxn|krw|sgd|hkd|zar"
_SIGNS = {"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥", "inr": "₹"}
CURRENCIES = frozenset({*_CODES.split("|"), *_SIGNS.values()})
KNOWN_UNITS = frozenset({*_LONE_UNITS.split(), *CURRENCIES, *(unit for family in _FAMILIES for unit in family)})
_UNIT = r"(?P<number>.*\d\.?) ?(?P<unit>[\pL°][\pL/]*[23]?)"
_CURRENCY = rf"^[^a-z]*?(?P<currency>[$€£¥₹]|{_CODES})[^a-z]*$"
_PART = r"(?:(?P<{}>\d+(?:\.\d+)?) ?(?:{}),? ?)?"
_SPELT = (
    r"(?P<sign>-?)p?"
    + _PART.format("days", "days?|d")
    + "t?"
    + _PART.format("hours", "hours?|hrs?|h")
    + _PART.format("minutes", "minutes?|mins?|m")
    + _PART.format("seconds", "seconds?|secs?|s")
    + _PART.format("thousandths", "ms")
)
_CLOCKED = r"(?:(?P<days>-?\d+)(?: days?,? \+?|-|\.))?(?P<sign>-?)"
_CLOCKED += r"(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>[0-5]\d(?:\.\d+)?)"


def plain(texts: Texts) -> np.ndarray | None:
    """Arrow's own parse, which takes most columns as they are. None if it fails on any cell."""
    try:
        return np.asarray(texts.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def decimal(texts: Texts, mark: str) -> np.ndarray:
    """`mark` says which sign is the decimal one."""
    texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), "’", "'")
    parts = groups(texts, _DECORATED.format(digits=_DIGITS[mark], money=f"(?:[$€£¥₹]|{_CODES})?"))
    digits = pc.replace_substring_regex(parts["digits"], "[,' ]" if mark == "point" else "[.' ]", "")
    has = {name: mask(pc.equal(parts[name], sign)) for name, sign in (("open", "("), ("close", ")"), ("percent", "%"))}
    # A percent moves the exponent, as a division would round twice.
    exponent = np.nan_to_num(floats(parts["exponent"])).astype(np.int64) - 2 * has["percent"]
    written = [
        pc.replace_substring(digits, ",", "."),
        pa.array(exponent).cast(digits.type),
        pa.scalar("e", digits.type),
    ]
    values = floats(pc.binary_join_element_wise(*written))
    is_negative = np.any(
        [has["open"], *(mask(pc.equal(parts[name], "-")) for name in ("sign", "inner", "trailing"))], axis=0
    )
    values[is_negative] *= -1
    values[has["open"] != has["close"]] = np.nan
    values[matches(texts, r"[-+]?inf(inity)?")] = np.inf
    return values


def split_units(texts: Texts) -> tuple[Texts, Texts]:
    """Each cell's number, and its unit, which may be empty."""
    parts = groups(texts, _UNIT)
    return pc.coalesce(parts["number"], texts), pc.coalesce(parts["unit"], pc.utf8_slice_codeunits(texts, 0, 0))


def common_unit(units: set[str]) -> str | None:
    """The unit in which a column of these is read. None if they do not convert, as 500m beside 2 may not."""
    if units == {"", "m"}:
        return None
    if len(units) == 1:
        return next(iter(units))
    return next((next(iter(family)) for family in _FAMILIES if units <= family.keys()), None)


def currencies(texts: Texts) -> Texts:
    """Each cell's currency, or null. A code that has a sign counts as the sign."""
    found = pc.struct_field(pc.extract_regex(texts, _CURRENCY), "currency")
    return pc.coalesce(pa.array(_SIGNS.values(), found.type).take(pc.index_in(found, pa.array(_SIGNS))), found)


def factor(own: str, unit: str) -> float | None:
    """From `own` to `unit`. A bare number is taken to be in `unit` already."""
    if own in (unit, ""):
        return 1.0
    return next((family[own] / family[unit] for family in _FAMILIES if own in family and unit in family), None)


def read(texts: Texts, mark: str, unit: str | None) -> np.ndarray:
    """The one reading of a column of this decimal mark and unit, for its table and for any later row."""
    if unit is None:
        return decimal(texts, mark)
    if unit in CURRENCIES:
        return np.where(mask(pc.not_equal(currencies(texts), _SIGNS.get(unit, unit))), np.nan, decimal(texts, mark))
    amounts, units = split_units(texts)
    found = decimal(amounts, mark) * by_value(units, lambda own: factor(own, unit))
    if np.isnan(found).any() and (per_second := factor("s", unit)):
        seconds = durations(texts)
        if (np.isnan(found) & ~np.isnan(seconds)).any():
            return np.where(np.isnan(seconds), found, seconds * per_second)
    return found


def durations(texts: Texts) -> np.ndarray:
    """In seconds, from forms such as 1:02:03.5, 26:43, 2 days 00:04:47, 1m30s and PT1M30S."""
    found = np.full(len(texts), np.nan)
    for form in (_CLOCKED, _SPELT):
        parts = groups(texts, form)
        days, hours, minutes, seconds = (floats(parts[name]) for name in ("days", "hours", "minutes", "seconds"))
        thousandths = floats(parts["thousandths"]) if "thousandths" in parts else 0.0
        total = np.round((86400 * days + 3600 * hours + 60 * minutes + seconds + thousandths / 1000) * 1e9) / 1e9
        found = np.where(np.isnan(found), np.where(mask(pc.equal(parts["sign"], "-")), -total, total), found)
    return np.where(matches(texts, r".*\d.*"), found, np.nan)
