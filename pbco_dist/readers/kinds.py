"""Decides what each column is, and says so. The target has no say in it."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.core.values import ALSO_LABELS, fold, is_missing, spelt, to_label
from pbco_dist.features import moments, numbers
from pbco_dist.features.column import EPOCH_UNITS, Column, epoch_unit
from pbco_dist.features.patterns import matches
from pbco_dist.readers.cells import LENGTH_NAME, Cells, Readings
from pbco_dist.readers.evidence import Evidence
from pbco_dist.readers.outliers import Survey, survey
from pbco_dist.readers.raw import MOST_FEATURES, MOST_VALUES, too_many_features

MOST_LEVELS = 32
# Past the first, the best weight of a standardised feature may lie outside the action set.
_WARNED_INFLATION, _CLIPPED_INFLATION = 5, 20
_INDEX_NAME = re.compile(r"|unnamed: ?\d+|__index_level_\d+__")
_ID_NAME = re.compile(rf"(?i:{_INDEX_NAME.pattern}|index|idx|row ?(names?|num(ber)?)?|uuid|nr|no\.?|#)")
_ID_ENDING = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z](Id|ID)")
_CODE_NAME = re.compile(r".*(response|status|error|exit|return|http)[ _.-]?code|(.*http[ _.-]?)status|errno")
_VERSION_NAME = re.compile(r"(?i:(.*[ _.-])?(ver|version|release))|.*[a-z]Version")
_TIME_NAME = re.compile(
    r".*(time|date|stamp|epoch|unix|created|updated|modified).*|(.*[ _.-])?(ts|t|at|when|day|start|end)([ _.-].*)?"
)
_OTHERWISE = "Correct it, or name the column in adversary.categories or adversary.drop."


class Used(NamedTuple):
    """The columns of the encoder that come of one of the table's, each with its values. None if it is dropped."""

    parts: list[tuple[Column, np.ndarray]]
    remark: str
    warning: str = ""
    lumped: np.ndarray | None = None  # each row's own label, if the rest share a feature


def classify(cells: Cells, evidence: Evidence) -> Used:
    if pa.types.is_nested(cells.column.type):
        return _vector(cells)
    if not cells.is_present.any():
        return Used([], "empty")
    readings = cells.complete(cells.as_numbers)
    if _is_id(cells, readings):
        return Used([], "an id")
    is_labelled = cells.is_dictionary and (readings or not cells.complete(cells.as_dates))
    if is_labelled or _ID_ENDING.fullmatch(cells.name) or _is_code(cells, readings) or _is_version(cells):
        return category(cells)
    if readings:
        mark = evidence.mark(cells)
        return _count_as_date(cells, readings[mark]) or _number(cells, mark, readings[mark])
    if cells.complete(cells.as_dates):
        order = evidence.order(cells)
        complete = cells.complete(cells.as_dates)
        days = complete.get(order, next(iter(complete.values())))
        return _date(Column(cells.name, "date", order), days)
    if (
        cells.is_text
        and not matches(cells.sample, r"\D*\d+\D+\d+\D+\d.*|.*\d:\d.*|[^\pL]*").any()
        and not cells.as_numbers.values
    ):
        return category(cells)  # words, some of which may name a month
    is_money = cells.as_numbers.unit in numbers.CURRENCIES and not numbers.currencies(cells.sample).null_count
    for found, least, problem in (
        (cells.as_dates, 0.5, "is not a date like the others. Correct it, or name the column in adversary.drop."),
        (cells.as_numbers, 0 if is_money else 0.75, f"is not a number like the others. {_OTHERWISE}"),
    ):
        if (row := _stranger(cells, found, least)) is not None and (
            found is cells.as_dates or is_money or len(cells.texts.drop_null()) > 6
        ):
            raise cells.refuse(row, problem)
    return category(cells)


def ranks(cells: Cells, evidence: Evidence) -> np.ndarray:
    """Values that put a column of dates or numbers in order."""
    if readings := cells.complete(cells.as_numbers):
        return readings[evidence.mark(cells)]
    if readings := cells.complete(cells.as_dates):
        return readings.get(evidence.order(cells), next(iter(readings.values())))
    raise cells.refuse(_stranger(cells, cells.as_dates, 0) or 0, "is no date or number, as a time must be.")


def _stranger(cells: Cells, readings: Readings, least: float) -> int | None:
    """The first row that spoils a reading which at least this share of the distinct cells have."""
    if not readings.values:
        return None
    rows = min(map(cells.strangers, readings.values.values()), key=len)
    return int(rows[0]) if 1 - len(np.unique(cells.codes[rows])) / len(cells.texts.drop_null()) >= least else None


def _is_id(cells: Cells, readings: dict[str, np.ndarray]) -> bool:
    if not (_ID_ENDING.fullmatch(cells.name) or _ID_NAME.fullmatch(fold(cells.name))):
        return False
    values = next(iter(readings.values()), None)
    if values is not None:
        with np.errstate(invalid="ignore"):
            if (values % 1 > 0).any():  # measured
                return False
            # NO is also a gas. A row's number counts up, or leaves few gaps.
            counts = (np.diff(values) > 0).all() or np.nanmax(values) - np.nanmin(values) < 2 * len(values)
        if cells.name == "NO" and not counts:
            return False
        if _INDEX_NAME.fullmatch(fold(cells.name)):  # pandas' row numbers, which repeat where tables were joined
            return True
    return cells.name.startswith("__index_level_") or len(cells.distinct) > max(0.9 * len(cells), 1)


def _is_code(cells: Cells, readings: dict[str, np.ndarray]) -> bool:
    name, values = fold(cells.name), readings.get("point")
    if values is None or not (name == "status" or _CODE_NAME.fullmatch(name)):
        return False
    return name != "status" or bool(np.nanmin(values) >= 100 and np.nanmax(values) < 600)


def _is_version(cells: Cells) -> bool:
    if (
        not cells.is_text
        or not matches(cells.sample, r"\d+(\.\d+)*").all()
        or not matches(cells.sample, r".*\..*").any()
    ):
        return False
    if _VERSION_NAME.fullmatch(cells.name):
        return True
    if matches(cells.sample, r"\d\d?(\.\d\d?){1,2}").all() and matches(cells.sample, r".*\..*\..*").any():
        return not cells.complete(cells.as_dates) and not matches(cells.sample, r"\d\d\.\d\d\.\d\d").all()
    # 3.10 beside 3.9: a program that writes numbers pads all of them, or none.
    is_uneven = matches(cells.sample, r"\d\d?\.[1-9]0").any() and matches(cells.sample, r"\d\d?\.\d").any()
    return bool(
        is_uneven
        and matches(cells.sample, r"\d\d?\.[1-9]?\d").all()
        and len(cells.distinct) <= min(MOST_LEVELS, len(cells) / 2)
    )


def _count_as_date(cells: Cells, values: np.ndarray) -> Used | None:
    """20240314, or seconds since 1970, or their thousandths."""
    low, high, name = np.nanmin(values), np.nanmax(values), fold(cells.name)
    is_named = _TIME_NAME.fullmatch(name) and not LENGTH_NAME.fullmatch(name)
    if cells.as_numbers.unit is not None:
        return None
    if low >= 19000101 and high <= 20991231 and not (values % 1 > 0).any():
        days = moments.of_text(pa.array(values, from_pandas=True).cast(pa.int64()).cast(pa.string()), ("ymd",))["ymd"]
        if not len(cells.strangers(days)) and (is_named or len(cells.distinct) > 5):
            return _date(Column(cells.name, "date", "ymd"), days)
    if is_named and (unit := epoch_unit(low, high)):
        return _date(Column(cells.name, "date", unit=unit), values / (86_400 * EPOCH_UNITS[unit]))
    return None


def check_amounts(cells: Cells, values: np.ndarray, remedy: str) -> str:
    """Refuses what cannot be read with certainty. Returns a warning, if any."""
    if np.nanmax(values) > 1e100 or np.nanmin(values) < -1e100:
        raise cells.refuse(int(np.argmax(np.abs(values) > 1e100)), f"is too large. {remedy}")
    if cells.is_plain or not cells.is_text:
        return ""
    bits, octets = (matches(cells.distinct, rf".*\d ?[KMGT]i?{sign}(/s)?\s*") for sign in "bB")
    if bits.any() and octets.any():
        raise cells.refuse(int(bits[cells.codes].argmax()), f"may be in bits, beside cells in bytes. {remedy}")
    is_share = matches(cells.texts, ".*%.*")[cells.codes]
    for row in np.flatnonzero(is_share.any() & ~is_share & (np.abs(values) > 0))[:1]:
        return f"{cells.place(row)} has no % sign, as other cells do, so it counts as {100 * values[row]:g}%."
    return ""


def describe_reading(mark: str, unit: str | None) -> str:
    return " with a decimal comma" * (mark == "comma") + (f" in {unit}" if unit else "")


def _number(cells: Cells, mark: str, values: np.ndarray, item: int | None = None) -> Used:
    doubt = check_amounts(cells, values, _OTHERWISE)
    unit = None if item is not None else cells.as_numbers.unit
    column = Column(cells.name, "number", mark, unit=unit, item=item)
    found = survey(values)
    used = _filled(column, values, found, "a number" + describe_reading(mark, unit))._replace(warning=doubt)
    if not used.parts or found.inflation < _WARNED_INFLATION:
        return used
    wild = np.flatnonzero((values < found.usual[0]) | (values > found.usual[1]))
    warning = f"{cells.place(int(wild[0]))} is one of {len(wild):,} value(s) far from the rest"
    if found.inflation < _CLIPPED_INFLATION:
        return used._replace(warning=f"{warning}. They weaken the feature: correct them, if they are wrong.")
    column.limits = list(found.usual)
    return used._replace(warning=f"{warning}. They would drown the feature, so it is clipped to {column.limits}.")


def _date(column: Column, days: np.ndarray) -> Used:
    span, has_times = np.nanmax(days) - np.nanmin(days), np.nanstd(days - np.floor(days)) > 1e-6
    cycles = {365.25: ("yearly", span > 365), 7.0: ("weekly", span > 14), 1.0: ("daily", has_times)}
    column.periods = [period for period, (_, is_seen) in cycles.items() if is_seen]
    names = ", ".join(cycles[period][0] for period in column.periods)
    return _filled(
        column, days, survey(days), f"a date, as a trend and {len(column.periods)} cycle(s)" + (names and f": {names}")
    )


def _filled(column: Column, values: np.ndarray, found: Survey, remark: str) -> Used:
    missing = int(np.isnan(values).sum())
    if found.low == found.high and not missing:
        return Used([], "the same in every row")
    column.fill, column.flags_missing = found.median, missing > 0
    return Used(
        [(column, values)],
        remark + f"; {missing:,} missing cell(s) filled with the median, and flagged" * (missing > 0),
    )


def _vector(cells: Cells) -> Used:
    kind = cells.column.type
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    if not is_list or not (pa.types.is_floating(kind.value_type) or pa.types.is_integer(kind.value_type)):
        return Used([], "its cells are nested")
    lengths = pc.unique(pc.list_value_length(cells.column)).drop_null().to_pylist()
    if len(lengths) != 1 or not lengths[0]:
        return Used([], "its cells are nested, in lists of different lengths")
    if lengths[0] > MOST_FEATURES or lengths[0] * len(cells) > MOST_VALUES:
        raise too_many_features(lengths[0])
    matrix = np.full((lengths[0], len(cells)), np.nan)
    items = pc.list_flatten(cells.column).cast(pa.float64(), safe=False)
    matrix[:, np.asarray(cells.column.is_valid())] = np.asarray(items).reshape(-1, lengths[0]).T
    found = [_number(cells, "point", values, item) for item, values in enumerate(matrix) if not np.isnan(values).all()]
    warning = next((own.warning for own in found if own.warning), "")
    return Used([part for own in found for part in own.parts], f"a list of {lengths[0]:,} numbers", warning)


def category(cells: Cells) -> Used:
    if pa.types.is_nested(cells.column.type):
        return Used([], "its cells are nested")
    free_text = Used([], "an id or free text, as most values differ")
    if len(cells.distinct) > max(0.9 * len(cells), 10_000):
        return free_text
    values = cells.distinct.to_pylist()
    spellings = {fold(value) if isinstance(value, str) else "" for value in values if is_missing(value)}
    labels = [to_label(value, ALSO_LABELS if len(spellings) > 1 else ()) for value in values]
    counts: Counter[str] = Counter()
    for label, count in zip(labels, np.bincount(cells.codes).tolist(), strict=True):
        counts[label] += count
    if len(counts) == 1:
        return Used([], "the same in every row")
    if len(counts) == len(cells) > 4 or len(counts) > max(MOST_LEVELS, len(cells) / 2):
        return free_text
    # By frequency and then first appearance: neither depends on how labels are spelt or encoded.
    places = {level: place for place, (level, _) in enumerate(counts.most_common(MOST_LEVELS))}
    remark = f"{len(counts):,} categories"
    if len(counts) > len(places):
        remark += f", of which all but the {MOST_LEVELS} most frequent share a feature"
    if "" in counts:
        remark += f"; {counts['']:,} missing cell(s) form one"
    for label in sorted(ALSO_LABELS & places.keys()):
        remark += f"; {label!r} is a label, which pandas reads as missing unless it gets keep_default_na=False"
    meanings = {spelt(level) for level in places}
    twins = [label for label in counts if label not in places and spelt(label) in meanings]
    column = Column(cells.name, "category", levels=list(places), has_rest=len(counts) > len(places), twins=twins)
    codes = np.array([places.get(label, len(places)) for label in labels], np.int8)
    return Used([(column, codes[cells.codes])], remark, lumped=cells.codes if column.has_rest else None)
