"""The action space. Inside, an action is a number for each knob. Outside it is a dict, one value or an array."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError, InterfaceError, suggest
from pbco_dist.core.knob_keys import Description, knob_of
from pbco_dist.core.knobs import Knob, Pinned
from pbco_dist.core.scales import Range
from pbco_dist.core.values import plain

_FEWEST_INSIDE = 20  # rounds of a log


class ActionSpace:
    """Named knobs, whose action is a dict.

    `knobs` has those that can vary, the ones with labels first, because the best numbers often depend on those. A knob
    with `when` comes after those that decide whether it applies. Where it does not, its value is None.
    """

    def __init__(self, description: Description) -> None:
        self.description, self.names = description, [name for name, _ in description if name]
        self._given = [knob_of(name, keys) for name, keys in description]
        self.by_name = {knob.name or "action": knob for knob in self._given}
        whens = {name: keys["when"] for name, keys in description if "when" in keys}
        self.conditions = {name: self._conditions(name, whens, ()) for name in whens}
        self.knobs = sorted((knob for knob in self._given if not isinstance(knob, Pinned)), key=self._rank)
        self.places = {knob.name or "action": place for place, knob in enumerate(self.knobs)}
        self._places = [(knob, self.places.get(knob.name)) for knob in self._given]
        self.ranges = [knob.range for knob in self.knobs]
        if not self.knobs:
            raise InputError("Each knob has only one value, so there is nothing to tune.")

    def _conditions(self, name: str, whens: dict[str, Any], seen: tuple[str, ...]) -> list[tuple[str, list[float]]]:
        """Each knob that decides whether this one applies, with the numbers for which it does."""
        found = []
        for other, values in whens.get(name, {}).items():
            try:
                if other not in self.by_name:
                    raise InputError(f"{other!r} is not a knob. {suggest(other, self.names)}")
                if other in (*seen, name) or not self.by_name[other].is_stepped:
                    raise InputError(
                        f"{other!r} should be a knob with choices or steps that does not depend on this one."
                    )
                found.append((other, [*map(self.by_name[other].number, values)]))
            except InputError as error:
                raise InputError(f"The knob {name!r}, in `when`: {error}") from None
            found += self._conditions(other, whens, (*seen, name))
        return found

    def _rank(self, knob: Knob) -> tuple[bool, int]:
        others = [self.by_name[name] for name, _ in self.conditions.get(knob.name, ())]
        return not all(own.labels for own in (knob, *others)), len(others)

    def applies(self, name: str, numbers: Any) -> Any:
        """`numbers` is by knob, and its items may be arrays."""
        found: Any = True
        for other, allowed in self.conditions.get(name, ()):
            own = numbers[self.places[other]] if other in self.places else 0.0
            found = found & (np.isin(own, allowed) if isinstance(own, np.ndarray) else own in allowed)
        return found

    def blanked(self, numbers: np.ndarray) -> np.ndarray:
        """By knob and round, with NaN where a knob does not apply."""
        pairs = zip(self.knobs, numbers, strict=True)
        return np.array([np.where(self.applies(knob.name, numbers), own, np.nan) for knob, own in pairs])

    def filled(self, numbers: Any) -> np.ndarray:
        """With a knob's lowest number for NaN. The last axis is by knob."""
        return np.fmax(numbers, [knob.range[0] for knob in self.knobs])

    def action(self, numbers: Sequence[float]) -> Any:
        blank = [name for name in self.conditions if not self.applies(name, numbers)]
        return {
            knob.name: None if knob.name in blank else knob.value(0.0 if place is None else numbers[place])
            for knob, place in self._places
        }

    def actions(self, numbers: np.ndarray) -> Any:
        """Of numbers by knob and round."""
        return [*map(self.action, numbers.T.tolist())]

    @property
    def extent(self) -> Any:
        return {knob.name: knob.extent for knob in self._given}

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each knob's values at points of the unit cube, whose last axis is by knob."""
        by_knob = zip(self.knobs, np.moveaxis(points, -1, 0), strict=True)
        numbers = ((knob, knob.all_nearest(units)) for knob, units in by_knob)
        return {
            knob.name: np.array(knob.labels, object)[row.astype(int)] if knob.labels else row for knob, row in numbers
        }

    def nearest(self, point: np.ndarray) -> Any:
        """The action at one point of the unit cube."""
        by_knob = zip(self.knobs, point.tolist(), strict=True)
        return self.action([knob.nearest(unit, knob.range) for knob, unit in by_knob])

    def numbers(self, action: Any) -> list[float]:
        """NaN for a knob that does not apply."""
        if not self.conditions:
            return self._each(action, "action", lambda knob, value: knob.number(value))
        self.require_names(action, "action", optional=self.conditions)
        found: list[float] = []
        for knob in self.knobs:
            found.append(knob.number(action.get(knob.name)) if self.applies(knob.name, found) else math.nan)
        return found

    def columns(self, values: Any, what: str, may_lie_outside: bool = False) -> np.ndarray:
        """By round and knob, from a dict with each knob's column of a log.

        A round that may lie outside the space, and does, has NaN. It is refused if few rounds are inside.
        """
        found = self._columns(values, what, may_lie_outside)
        for knob in (knob for knob, place in self._places if place is None and knob.name in values):
            if knob.name not in self.conditions and len(
                own := knob.numbers(values[knob.name], what, may_lie_outside)
            ) == len(found):
                found[np.isnan(own)] = np.nan
        inside = np.count_nonzero(~np.isnan(found.sum(axis=1)))
        return self.columns(values, what) if inside < min(max(_FEWEST_INSIDE, len(found) / 10), len(found)) else found

    def _columns(self, values: Any, what: str, may_lie_outside: bool) -> np.ndarray:
        """Where a knob does not apply any value would have done, so it gets a random one of its other rounds."""

        def convert(knob: Knob, column: Any) -> Any:
            return column if knob.name in self.conditions else knob.numbers(column, what, may_lie_outside)

        found = self._each(values, f"table of {what}", convert)
        if len({*map(len, found)}) > 1:
            raise InputError(f"The {what} should have as many values for each knob, and have {[*map(len, found)]}.")
        for place, knob in ((place, knob) for place, knob in enumerate(self.knobs) if knob.name in self.conditions):
            cells = found[place].to_pylist() if hasattr(found[place], "to_pylist") else list(found[place])
            rows = np.flatnonzero(np.broadcast_to(self.applies(knob.name, found), len(cells)))
            if not knob.labels and (blank := [row for row in rows if plain(cells[row]) is None]):
                raise InputError(f"Row {blank[0]} of the {what} has no value{knob.of_name}, which applies there.")
            own = knob.numbers([cells[row] for row in rows], what, may_lie_outside)
            found[place] = np.random.default_rng(0).choice([*own[own == own]] or knob.range, len(cells))
            found[place][rows] = own
        return np.column_stack(found)

    def narrowed(self, given: Any) -> list[Range]:
        """The ranges that one call allows."""
        return self._each(given, "action_range", lambda knob, value: knob.narrowed(value), self.ranges)

    def _each(self, given: Any, what: str, convert: Any, defaults: Sequence[Any] = ()) -> list[Any]:
        """A pinned knob may be left out. If it is not, its value is checked too."""
        self.require_names(given, what, is_complete=not defaults)
        found = {knob.name: convert(knob, given[knob.name]) for knob in self._given if knob.name in given}
        return [found[knob.name] if knob.name in found else defaults[place] for place, knob in enumerate(self.knobs)]

    def require_names(self, given: Any, what: str, is_complete: bool = True, optional: Iterable[str] = ()) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"The {what} should be a dict by knob, with keys from {self.names}, not {given!r:.60}.")
        for name in (name for name in given if name not in self.names):
            raise InputError(f"The {what} has {name!r}, which is not a knob. {suggest(str(name), self.names)}")
        for knob in (knob for knob in self.knobs if is_complete and knob.name not in {*given, *optional}):
            raise InputError(f"The {what} lacks the knob {knob.name!r}.")

    def refereed(self, action: Any) -> Any:
        """An action that may be played, as a game records it: one number, or an array."""
        numbers = self.numbers(action)
        for knob, number in zip(self.knobs, numbers, strict=True):
            if (
                knob.is_stepped
                and not knob.labels
                and number == number
                and not math.isclose(knob.snapped(number), number)
            ):
                raise InputError(f"The knob {knob.name!r} got {number}, which is none of its steps.")
        return np.array(numbers) if numbers[1:] else numbers[0]


class OneValue(ActionSpace):
    """One knob without a name, whose value is the action."""

    def action(self, numbers: Sequence[float]) -> Any:
        return self.knobs[0].value(numbers[0])

    def actions(self, numbers: np.ndarray) -> Any:
        return self.knobs[0].values(numbers[0])

    @property
    def extent(self) -> Any:
        return self.knobs[0].extent

    def _each(self, given: Any, what: str, convert: Any, defaults: Sequence[Any] = ()) -> list[Any]:
        return [convert(self.knobs[0], given)]

    def refereed(self, action: Any) -> Any:
        try:
            number = float(action)
        except (TypeError, ValueError):
            raise InterfaceError(f"is one number, not {action!r:.60}") from None
        low, high = self.ranges[0]
        if not low <= number <= high:
            raise out_of_range(number, (low, high))
        return number


class Array(OneValue):
    """That knob many times: for several actions a round, for several games at once, or for both."""

    def __init__(self, description: Description, shape: tuple[int, ...]) -> None:
        super().__init__(description)
        self._shape = shape

    def refereed(self, action: Any) -> Any:
        try:
            numbers = np.array(action, np.float64)
        except (TypeError, ValueError):
            raise InterfaceError(f"is an array of numbers, not {action!r:.60}") from None
        if numbers.shape != self._shape:
            raise InterfaceError(f"has the shape {self._shape}, not {numbers.shape}")
        low, high = self.ranges[0]
        if not low <= numbers.min() <= numbers.max() <= high:
            raise out_of_range(numbers[~((low <= numbers) & (numbers <= high))][0], (low, high))
        numbers.flags.writeable = False  # an adversary's own functions are given it
        return numbers


def space_of(description: Description, shape: tuple[int, ...] = ()) -> ActionSpace:
    if description[0][0]:
        return ActionSpace(description)
    return Array(description, shape) if shape else OneValue(description)


def out_of_range(number: float, ends: Range) -> InputError:
    return InputError(f"The learner played {number}, which is not in the action range [{ends[0]:.6g}, {ends[1]:.6g}].")
