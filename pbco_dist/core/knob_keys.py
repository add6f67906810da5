"""From the keys with which a user describes a knob to a knob of the right kind."""

import math
from collections.abc import Iterable, KeysView, Mapping, Sequence, Set
from typing import Any, Literal

import numpy as np

from pbco_dist.core.choices import checked_choice, identity, is_number
from pbco_dist.core.errors import InputError
from pbco_dist.core.knobs import Knob, Labelled, Listed, Pinned, Stepped
from pbco_dist.core.scales import Range, Ranks, Scale
from pbco_dist.core.spec import Positive, Spec
from pbco_dist.core.values import plain

MOST_KNOBS, MOST_LABELS = 32, 64
KEYS_OF_A_KNOB = ("initial", "scale", "integer", "step", "choices")  # beside its range
# Each knob's name and checked keys, as plain data. An action that is one value has one knob, whose name is empty.
Description = Sequence[tuple[str, dict[str, Any]]]


class _Keys(Spec):
    range: tuple[float, float] | None = None
    scale: Literal["linear", "log"] = "linear"
    integer: bool = False
    step: Positive | None = None
    choices: Any = None
    initial: Any = None
    when: Any = None


def described(actions: Any) -> Description:
    """From what a user gives as `actions`."""
    if not isinstance(actions, Mapping) or not actions:
        raise InputError(f"actions={actions!r:.60}: should be a dict of knobs, such as {{'timeout': (10, 2000)}}.")
    if len(actions) > MOST_KNOBS:
        raise InputError(f"actions has {len(actions)} knobs, and the limit is {MOST_KNOBS}.")
    found = []
    for name, given in actions.items():
        if not (isinstance(name, str) and name):
            raise InputError(f"The knob {name!r}: its name should be text, and not empty.")
        try:
            knob_of(name, keys := _checked(given))
        except InputError as error:
            raise InputError(f"The knob {name!r}: {str(error).replace('action_range', 'range')}") from None
        found.append((name, keys))
    return tuple(found)


def unnamed(action_range: Range | None, **keys: Any) -> Description:
    """For an action that is one value."""
    knob_of("", checked := _checked({"range": action_range, **keys}))
    return (("", checked),)


def _checked(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        if not (len(ends := _listed(given) or ()) == 2 and all(is_number(plain(end)) for end in ends)):
            raise InputError(f"{given!r:.60} should be (low, high), or a dict with 'range' or 'choices'.")
        given = {"range": ends}
    keys = _Keys.parse({str(key): _listed(item) or item if key == "range" else item for key, item in given.items()})
    found = keys.model_dump(exclude_defaults=True, exclude={"choices", "initial", "when"})
    if keys.choices is not None:
        if (choices := _listed(keys.choices)) is None:
            raise InputError(f"choices={keys.choices!r:.60}: should be a list, or another collection with an order.")
        found["choices"] = checked_choice(choices)
    if keys.when is not None:
        if not (isinstance(keys.when, Mapping) and keys.when):
            raise InputError(
                f"when={keys.when!r:.60}: should name another knob's choices, as {{'codec': ['zstd']}} does."
            )
        found["when"] = {str(name): checked_choice(_listed(own) or [own]) for name, own in keys.when.items()}
    if keys.initial is not None or ("initial" in given and None in found.get("choices", ())):
        found["initial"] = checked_choice(keys.initial if isinstance(keys.initial, Iterable) else plain(keys.initial))
    return found


def _listed(given: Any) -> list[Any] | None:
    is_unordered = isinstance(given, Set) and not isinstance(given, KeysView)
    if is_unordered or isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        return None
    return given.to_pylist() if hasattr(given, "to_pylist") else list(given)


def knob_of(name: str, keys: dict[str, Any]) -> Knob:
    if "choices" not in keys and "range" not in keys:
        raise InputError("it needs a 'range' or 'choices'.")
    knob = _with_choices(name, keys) if "choices" in keys else _with_range(name, keys)
    if "initial" in keys:
        try:
            knob.initial = knob.number(keys["initial"])
        except InputError:
            inside = "a number that is not outside the action range, [{:.6g}, {:.6g}]".format(*knob.range)
            allowed = f"one of {list(knob.labels)}" if knob.labels else inside
            raise InputError(f"initial={keys['initial']!r} should be {allowed}.") from None
    return knob


def _with_range(name: str, keys: dict[str, Any]) -> Knob:
    (low, high), is_log, is_integer = map(float, keys["range"]), keys.get("scale") == "log", keys.get("integer")
    step, start = keys.get("step", float(bool(is_integer))), f"action_range={(low, high)}"
    if not (math.isfinite(high - low) and (low < high or (name and low == high))):
        raise InputError(f"{start}: should be finite, with low < high.")
    if is_integer and step % 1:
        raise InputError("With integer=True, step and choices should be whole numbers.")
    ends = float(math.ceil(low)) if is_integer else low, high
    if is_log and (ends[0] <= 0 or high <= 0):
        raise InputError(f"{start}: with scale='log' it should be above 0.")
    knob = Stepped(name, ends, is_log, step) if step else Knob(name, ends, Scale(ends, is_log))
    if knob.range[0] < knob.range[1]:
        return knob
    # A step that is longer than the range is likelier a slip than a way to pin the knob.
    if name and knob.range[0] == knob.range[1] and (low == high or "step" not in keys):
        return Pinned(name, knob.value(knob.range[0]))
    wanted = (
        f"step={step:g} it should hold two steps" if "step" in keys else "integer=True it should hold two whole numbers"
    )
    raise InputError(f"{start}: with {wanted}.")


def _with_choices(name: str, keys: dict[str, Any]) -> Knob:
    choices = keys["choices"]
    distinct = list({identity(choice): choice for choice in choices}.values())
    is_ordered = all(is_number(choice) and abs(choice) < 1e300 for choice in choices)
    if not choices or (len(distinct) < len(choices) if name else len(distinct) < 2):
        wanted = "one value or more, and each once" if name else "two different values or more"
        raise InputError(f"choices={choices!r:.80}: should hold {wanted}.")
    if is_ordered and len({*map(float, distinct)}) == len(distinct):
        return _with_levels(name, sorted(distinct), keys)
    for key in sorted(keys.keys() - {"choices", "initial", "when"}):
        shown = key.replace("range", "action_range")
        raise InputError(f"choices that are not all finite numbers have no order, so they take no {shown!r}.")
    if len(distinct) > MOST_LABELS:
        raise InputError(f"it has {len(distinct)} choices that have no order, and the limit is {MOST_LABELS}.")
    return Labelled(name, distinct) if distinct[1:] else Pinned(name, distinct[0])


def _with_levels(name: str, levels: list[float], keys: dict[str, Any]) -> Knob:
    ends = float(levels[0]), float(levels[-1])
    low, high = keys.get("range", ends)
    if "step" in keys:
        raise InputError(f"choices={levels!r:.80}: needs no step.")
    if not low <= ends[0] <= ends[1] <= high:
        raise InputError(f"choices={levels!r:.80}: should lie within action_range={(low, high)}.")
    if keys.get("integer"):
        if any(level % 1 for level in levels):
            raise InputError("With integer=True, choices should be whole numbers.")
        levels = [*map(int, levels)]
    return Listed(name, ends, Ranks(np.array(levels, float)), levels) if levels[1:] else Pinned(name, levels[0])
