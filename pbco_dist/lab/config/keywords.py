"""Reads `simulate`'s keywords as the axes that a command line would give."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.lab.adversaries.files import hold
from pbco_dist.lab.config.axes import GROUPS, LIST_KEYS, MOST_CELLS, Axis, Choice, Verbatim, parse_override

_SEARCH = re.compile(r"(interval|choice|range|tag|int|float)\(.*\)$")


def keyword_axes(keywords: Mapping[str, Any]) -> list[Axis]:
    return [axis for key, value in keywords.items() for axis in _axes(key, value)]


def _axes(key: str, value: Any) -> Iterator[Axis]:
    if key == "tracking" and isinstance(value, bool):
        yield Axis("tracking.enabled", [value])
    elif isinstance(value, Mapping) and not (key in GROUPS and {"name", "_target_"} & value.keys()) and "." not in key:
        for name, item in value.items():
            yield from _axes(f"{key}.{name}", item)
    elif key in GROUPS:
        yield Axis(key, [_choice(key, item) for item in _swept(key, value, True)])
    else:
        yield _axis(key, value, False)


def _choice(group: str, item: Any) -> Choice:
    keys = dict(item) if isinstance(item, Mapping) else {"name": item}
    option = keys.pop("_target_" if isinstance(keys.get("_target_"), type) else "name", None)
    if not isinstance(option, str | type):
        found = "no name" if option is None else f"an object of the class {type(option).__name__}"
        raise InputError(
            f"{group}: should be a name, a class, or a mapping such as {{'name': MyClass, 'key': 1}}, and has {found}."
        )
    return Choice(option, [_axis(f"{group}.{name}", value, True) for name, value in keys.items()])


def _axis(key: str, value: Any, adds: bool) -> Axis:
    if key in ("adversary.path", "adversary.data") and any(
        map(_is_frame, value if isinstance(value, list) else [value])
    ):
        frames = value if isinstance(value, list) else [value]
        return Axis("adversary.path", [Verbatim(hold(own)) if _is_frame(own) else _plain(own) for own in frames], adds)
    if key.startswith("learner.") and isinstance(value, str) and _SEARCH.match(value):
        return parse_override(f"{'+' * adds}{key}={value}", True, {})
    return Axis(key, [_plain(item) for item in _swept(key, value, "." not in key)], adds)


def _is_frame(value: Any) -> bool:
    return hasattr(value, "__arrow_c_stream__") or type(value).__name__ == "DataFrame"


def _swept(key: str, value: Any, tuples_sweep: bool) -> list[Any]:
    """Below a group a tuple is one value, as is a flat list for a key that takes a list."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | range) and not (tuples_sweep and isinstance(value, tuple)):
        return [value]
    if len(value[: MOST_CELLS + 1]) > MOST_CELLS:
        raise InputError(f"{key}: has more than {MOST_CELLS:,} values.")
    if key in LIST_KEYS and not any(isinstance(item, list | tuple) for item in value):
        return [value]
    if not value:
        raise InputError(f"{key}: the list is empty.")
    return list(value)


def _plain(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return Verbatim(os.fspath(value))
    if isinstance(value, list | tuple):
        return [item.item() if isinstance(item, np.generic) else item for item in value]
    return value.item() if isinstance(value, np.generic) else value
