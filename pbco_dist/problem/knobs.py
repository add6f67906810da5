"""Knobs: the named parts of an action, each a number or a label. Inside, a label is its place in a list."""

import math
import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np

from pbco_dist.base.errors import InputError, suggest
from pbco_dist.base.spec import Positive, Spec
from pbco_dist.problem.actions import Actions, Range

MOST_KNOBS, MOST_LABELS = 32, 64
# A checked specification, as plain data that keeps its order in any format: each knob's name and keys.
Specification = Sequence[tuple[str, dict[str, Any]]]


class _Keys(Spec):
    range: tuple[float, float] | None = None
    scale: Literal["linear", "log"] = "linear"
    integer: bool = False
    step: Positive | None = None
    choices: Any = None
    initial: Any = None


class Knob(NamedTuple):
    actions: Actions
    initial: float | None = None
    name: str = ""
    labels: tuple[Any, ...] = ()  # choices that have no order
    is_whole: bool = False  # whether its values are given as ints

    def value(self, number: float) -> Any:
        return self.labels[int(number)] if self.labels else int(number) if self.is_whole else number

    def shown(self, number: float) -> str:
        return repr(self.value(number)) if self.labels else f"{number:.6g}"

    def number(self, value: Any) -> float:
        """Raises InputError for a value that the knob cannot take."""
        if type(value) is not float:
            value = _plain(value)
        if self.labels:
            if not isinstance(value, str | int | float | None) or value not in self.labels:
                raise self._refusal(value, f"is not one of its choices, {list(self.labels)}.")
            return float(self.labels.index(value))
        if type(value) is not float and not isinstance(value, numbers.Real | Decimal):
            raise self._refusal(value, "should be one number.")
        low, high = self.actions.range
        if not low <= float(value) <= high:
            raise self._refusal(value, f"is outside the learner's range, [{low:.6g}, {high:.6g}].")
        return float(value)

    def _refusal(self, value: Any, problem: str) -> InputError:
        what = f"The value {value!r:.60} of the knob {self.name!r}" if self.name else f"The action {value}"
        return InputError(f"{what} {problem}")


class Knobs:
    """An action is a dict with a value for each knob, or a plain number if the only knob has no name.

    `ordered` has the knobs with labels first, because the best numbers often depend on them. Lists follow that order.
    """

    def __init__(self, knobs: Sequence[Knob]) -> None:
        self.names = [knob.name for knob in knobs if knob.name]
        self.ordered = sorted(knobs, key=lambda knob: not knob.labels)
        self.ranges = [knob.actions.range for knob in self.ordered]
        places = {knob.name: place for place, knob in enumerate(self.ordered)}
        self._given = [(knob, places[knob.name]) for knob in knobs]

    @classmethod
    def of(cls, specification: Specification) -> "Knobs":
        return cls([_knob(name, keys) for name, keys in specification])

    def action(self, numbers: Sequence[float]) -> Any:
        if not self.names:
            return numbers[0]
        return {knob.name: knob.value(numbers[place]) for knob, place in self._given}

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each knob's values at points of the unit cube, whose last axis is by knob."""
        found = {}
        for knob, own in zip(self.ordered, np.moveaxis(points, -1, 0), strict=True):
            values = knob.actions.all_nearest(own, knob.actions.range)
            found[knob.name] = np.array(knob.labels, object)[values.astype(int)] if knob.labels else values
        return found

    def nearest(self, point: np.ndarray) -> Any:
        """The action at one point of the unit cube."""
        return self.action(
            [
                knob.actions.nearest(own, knob.actions.range)
                for knob, own in zip(self.ordered, point.tolist(), strict=True)
            ]
        )

    def numbers(self, action: Any) -> list[float]:
        if not self.names:
            return [self.ordered[0].number(action)]
        self.require_names(action, "action")
        return [knob.number(action[knob.name]) for knob in self.ordered]

    def require_names(self, given: Any, what: str, is_complete: bool = True) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"The {what} should be a dict by knob, with keys from {self.names}, not {given!r:.60}.")
        for name in (name for name in given if name not in self.names):
            raise InputError(f"The {what} has {name!r}, which is not a knob. {suggest(str(name), self.names)}")
        for name in (name for name in self.names if is_complete and name not in given):
            raise InputError(f"The {what} lacks the knob {name!r}.")

    def narrowed(self, given: Any) -> list[Range]:
        """The ranges that one call allows."""
        if not self.names:
            return [self.ordered[0].actions.narrowed(given)]
        self.require_names(given, "action_range", is_complete=False)
        return [
            _narrowed(knob, given[knob.name]) if knob.name in given else knob.actions.range for knob in self.ordered
        ]


def _narrowed(knob: Knob, given: Any) -> Range:
    if knob.labels:
        return knob.number(given), knob.number(given)
    try:
        return knob.actions.narrowed(given)
    except InputError as error:
        raise InputError(f"The knob {knob.name!r}: {error}") from None


def specify(actions: Any) -> Specification:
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
            _knob(name, keys := _checked(given))
        except InputError as error:
            raise InputError(f"The knob {name!r}: {str(error).replace('action_range', 'range')}") from None
        found.append((name, keys))
    return tuple(found)


def _checked(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        if not (_is_list(given) and len(given) == 2 and all(is_number(_plain(own)) for own in given)):
            raise InputError(f"{given!r:.60} should be (low, high), or a dict with 'range' or 'choices'.")
        given = {"range": given}
    keys = _Keys.parse({str(key): list(own) if _is_list(own) else own for key, own in given.items()})
    found = {**keys.model_dump(exclude_defaults=True), "initial": _plain(keys.initial)}
    if keys.choices is not None:
        if not isinstance(keys.choices, list):
            raise InputError(f"choices={keys.choices!r:.60}: should be a list.")
        found["choices"] = [_plain(own) for own in keys.choices]
        for own in found["choices"]:
            if not (isinstance(own, str | bool | None) or (is_number(own) and math.isfinite(own))):
                raise InputError(f"the choice {own!r:.60} should be text, a finite number, True, False or None.")
    if "initial" not in given:  # None may be a choice
        del found["initial"]
    return found


def _knob(name: str, keys: dict[str, Any]) -> Knob:
    choices, step, is_integer = keys.get("choices"), keys.get("step", 0.0), keys.get("integer", False)
    if choices is None and "range" not in keys:
        raise InputError("it needs a 'range' or 'choices'.")
    if choices is not None and not 2 <= len(set(choices)) == len(choices):
        raise InputError(f"choices={choices!r:.80}: should hold two values or more, and each once.")
    if choices is None or all(map(is_number, choices)):
        low, high = map(float, keys.get("range") or (min(choices or ()), max(choices or ())))
        actions = Actions((low, high), keys.get("scale") == "log", is_integer, step, choices)
        are_whole = all(type(own) is int for own in choices) if choices else bool(step) and step % 1 == low % 1 == 0
        knob = Knob(actions, None, name, (), is_integer or are_whole)
    else:
        for key in sorted(keys.keys() - {"choices", "initial"}):
            raise InputError(f"choices that are not numbers have no order, so they take no {key!r}.")
        if len(choices) > MOST_LABELS:
            raise InputError(f"it has {len(choices)} choices that have no order, and the limit is {MOST_LABELS}.")
        knob = Knob(Actions((0.0, len(choices) - 1.0), False, True), None, name, tuple(choices))
    if "initial" not in keys or (keys["initial"] is None and None not in knob.labels):
        return knob
    try:
        return knob._replace(initial=knob.number(keys["initial"]))
    except InputError:
        allowed = f"one of {choices}" if knob.labels else "a number from {:g} to {:g}".format(*knob.actions.range)
        raise InputError(f"initial={keys['initial']!r} should be {allowed}.") from None


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_list(value: Any) -> bool:
    return (isinstance(value, Sequence) and not isinstance(value, str | bytes)) or np.ndim(value) == 1
