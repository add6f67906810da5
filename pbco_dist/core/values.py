"""Single values, as any library makes them and as text spells them."""

import contextlib
import datetime as dt
import decimal
import enum
import numbers
import re
import unicodedata
from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError

MISSING = frozenset(
    {"", *["na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", "--", "–", "—", "?", "."]}
    | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}  # a spreadsheet's errors
)
# Beside another word for a missing cell, these are labels: no compression, or North America.
ALSO_LABELS = frozenset({"none", "na"})
EPOCH = dt.datetime(1970, 1, 1)
TRUTH_PAIRS = (("f", "t"), ("n", "y"), ("no", "yes"), ("off", "on"))
_TRUTH = {"yes": "true", "no": "false"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ Tt]\d\d:.*)?|(?P<time>\d\d:\d\d:\d\d(\.\d+)?)")


def fold(text: str) -> str:
    """Text without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(value: Any) -> bool:
    return (cell := plain(value)) is None or (isinstance(cell, str) and fold(cell) in MISSING)


def to_label(value: Any, kept: Container[str] = ()) -> str:
    """`kept` holds those words for a missing cell that are labels in this column."""
    text = fold(str(value))
    if is_missing(value):
        return text if isinstance(value, str) and text in kept else ""
    return _TRUTH.get(text, text.removesuffix(".0"))


def plain(value: Any) -> Any:
    """None, text, a bool, an int, a float, a datetime, a time or a timedelta. A value of no such kind is kept."""
    if type(value) in (str, float, int, bool) or isinstance(value, dt.datetime):
        return value if value == value else None
    if isinstance(value, enum.Enum):
        value = value.value if isinstance(value, str | numbers.Real) else value.name
    if isinstance(value, str | bytes):
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.char}8[us]").item()
    if isinstance(value, np.generic | np.ndarray) and not value.ndim and value.dtype.char != "g":
        return plain(value.item())
    if isinstance(value, numbers.Real | decimal.Decimal):
        return value if isinstance(value, int) else float(value) if value == value else None
    if type(value).__name__ == "NAType":
        return None
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    return value.start_time if type(value).__name__ == "Period" else value


def spelt(text: str) -> Any:
    """The number, truth value or ISO 8601 moment that text spells in every country, or else the text."""
    if text[:1] not in "0123456789+-. ":
        return {"true": True, "false": False}.get(text.lower(), text)
    with contextlib.suppress(ValueError):
        if found := _ISO.fullmatch(text):
            return (dt.time if found["time"] else dt.datetime).fromisoformat(text.upper())
        if "_" not in text and abs(number := float(text)) < np.inf:
            return int(text) if text.isdecimal() else number
    return text


def numbers_spelt(text: str) -> set[float]:
    """The numbers that text may spell, with a decimal point or a decimal comma."""
    found = set()
    for mark, other in (".,", ",."):
        if re.fullmatch(rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d+)?", text, re.ASCII):
            found.add(float(text.replace(other, "").replace(mark, ".")))
    return {float(text)} if text.count(".") == 1 and "," not in text and found else found


def as_column(values: Any, what: str) -> np.ndarray:
    """One number for each round of a log."""
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} should be numbers: {error}.") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"The {what} should be one number for each round, and have shape {array.shape}.")
    return array.ravel()


def since_1970(moment: dt.datetime) -> dt.timedelta:
    """A moment without a zone counts as UTC."""
    return dt.datetime.__sub__(moment, EPOCH.replace(tzinfo=dt.UTC) if moment.tzinfo else EPOCH)


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A mapping or a list gives a value for each item, under a name such as `request.size` or `vector.0`."""
    if isinstance(value, Mapping | list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from leaves(f"{name}.{key}", item)
    else:
        yield name, value
