"""What a request varies: keys, each with its values. This reads them from a command line's overrides."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString, ValueType

from pbco_dist.core.errors import InputError
from pbco_dist.core.ranges import SearchRange

MOST_CELLS = 100_000
GROUPS = ("learner", "adversary", "loss", "model", "action_set", "channel")
# These are taken as typed. Paths, URIs and column names are full of characters that Hydra's grammar claims.
_SINGLE_TEXT = {
    "output",
    "name",
    "replay",
    "ray.address",
    "tracking.uri",
    "tracking.experiment",
    "adversary.separator",
    "adversary.comment",
}
_NAME_LISTS = {"adversary.drop", "adversary.categories", "adversary.knobs", "adversary.context"}
_TEXT = (
    _SINGLE_TEXT
    | _NAME_LISTS
    | {"adversary.path", "adversary.target", "adversary.sheet", "adversary.loss", "adversary.reward"}
)
_NOT_TEXT = {"null", "true", "false", "inf", "nan"}
LIST_KEYS = _NAME_LISTS | {"adversary.action_range", "learner.rules"}


class Verbatim(str):
    """Text in which `${` is not an interpolation."""


@dataclass(frozen=True)
class Axis:
    key: str
    values: list[Any]
    adds: bool = False  # whether the key may be new to the config
    search: SearchRange | None = None  # what it stands for in a cell that is tuned


@dataclass(frozen=True)
class Choice:
    """An option of a config group or a user's class, with keys that apply to it alone."""

    option: str | type
    axes: list[Axis] = field(default_factory=list)


def parse_override(text: str, may_sweep: bool, options: dict[str, set[str]]) -> Axis:
    """`options` lists each config group's files."""
    head, equals, raw = text.partition("=")
    key = head.lstrip("+")
    if not equals or not key or key.startswith(("~", "hydra.")):
        raise InputError(f"{head}: an override should be key=value, with a key from --help.")
    if key in _TEXT and raw not in ("", "null") and raw[0] not in "'\"[":
        if key in _NAME_LISTS:
            return Axis(key, [raw.split(",")], head != key)
        splits = key not in _SINGLE_TEXT and may_sweep
        return Axis(key, [Verbatim(part) for part in (raw.split(",") if splits else [raw])], head != key)
    try:
        override = OverridesParser.create().parse_override(text)
    except Exception as error:  # its functions raise whatever their arguments cause
        reason = str(error).splitlines()[0] if "while evaluating" in str(error) else f"Quote it: \"{key}='...'\""
        raise InputError(f"{key}: cannot read the value. {reason}.") from None
    if search := _search_range(key, override):
        return Axis(key, [] if override.is_interval_sweep() else _values(key, override, options), head != key, search)
    return Axis(key, _values(key, override, options), head != key)


def as_typed(key: str, value: Any) -> str:
    """The text that `parse_override` reads as this value, where nothing is swept."""
    if isinstance(value, list | tuple):
        return f"[{','.join(as_typed('', item) for item in value)}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}:{as_typed('', item)}" for name, item in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    is_verbatim = key in _TEXT and value not in ("", "null") and value[0] not in "'\"["
    is_word = re.fullmatch(r"[A-Za-z_][\w.]*", value, re.ASCII) and value.lower() not in _NOT_TEXT
    return value if is_verbatim or is_word else QuotedString(value, Quote.single).with_quotes()


def _search_range(key: str, override: Any) -> SearchRange | None:
    """As Hydra's Optuna sweeper spells them. A plain a,b,c always makes cells."""
    value = override.value()
    if not key.startswith("learner."):
        return None
    if override.is_interval_sweep():
        is_whole, is_log = isinstance(value.start, int) and isinstance(value.end, int), "log" in value.tags
        if not -1e300 < value.start < value.end < 1e300 or (is_log and value.start <= 0):
            raise InputError(f"{key}: an interval should be finite, rise, and with tag(log, …) lie above 0.")
        return SearchRange(float(value.start), float(value.end), is_log, is_whole)
    if override.value_type not in (ValueType.RANGE_SWEEP, ValueType.CHOICE_SWEEP):
        return None
    values = _values(key, override, {})
    if override.is_range_sweep() and len(values) > 1:
        return SearchRange(float(min(values)), float(max(values)), False, isinstance(values[0], int), abs(value.step))
    return SearchRange(choices=tuple(values)) if values else None


def _values(key: str, override: Any, options: dict[str, set[str]]) -> list[Any]:
    if override.value_type == ValueType.GLOB_CHOICE_SWEEP:
        if key not in options:
            raise InputError(f"{key}: glob() chooses among a config group's options, and this is not a group.")
        return override.value().filter(sorted(options[key]))
    if not override.is_sweep_override():
        return [_unquote(override.value())]
    if not override.is_discrete_sweep():
        raise InputError(f"{key}: list the values, as a,b,c or range(...).")
    try:
        values = list(itertools.islice(_swept(override), MOST_CELLS + 1))
        if len(values) > MOST_CELLS:
            raise ValueError(f"it has more than {MOST_CELLS:,} values")
        return [*map(_unquote, values)]
    except Exception as error:
        raise InputError(f"{key}: cannot list the values: {error}.") from None


def _swept(override: Any) -> Iterator[Any]:
    """Hydra steps in binary, so that three steps of 0.1 are not 0.3."""
    swept = override.value()
    if not override.is_range_sweep() or all(isinstance(own, int) for own in (swept.start, swept.stop, swept.step)):
        return override.sweep_iterator()
    start, stop, step = (Decimal(repr(own)) for own in (swept.start, swept.stop, swept.step))
    return (float(start + count * step) for count in range(math.ceil((stop - start) / step)))


def _unquote(value: Any) -> Any:
    if isinstance(value, list):
        return [_unquote(item) for item in value]
    if isinstance(value, dict):
        return {key: _unquote(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value
