"""Which numbers the rules leave to each knob, given the earlier knobs and the context.

A number is allowed if the later knobs can then keep the rules, with the values of one of some *witnesses*: settings
that are chosen once. So no knob leads into a dead end, and what is allowed is known before a knob is drawn.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.errors import InputError, suggest
from pbco_dist.core.knobs import Knob, excluded
from pbco_dist.core.rules import Rule, as_operand
from pbco_dist.core.scales import Range
from pbco_dist.core.space import ActionSpace
from pbco_dist.core.values import leaves, plain
from pbco_dist.core.witnesses import candidates

Known = tuple[Any, ...]  # the context's values that the rules name

_WITNESSES, _INNER = 192, 64  # of which so many are random settings within the ranges
_GRID, _MOST_PAIRS = 257, 1 << 16  # a knob's numbers are all tried if they are this few, or these times the witnesses
_FINER, _REFINEMENTS = np.linspace(0, 1, 33), 3  # else the ends of what is allowed are sought between those of a grid
_MOST_REMEMBERED = 256


class Pieces(NamedTuple):
    """The allowed ranges of a knob, in order. A draw goes to the one between whose `cuts` it lies."""

    lows: np.ndarray
    highs: np.ndarray
    cuts: np.ndarray  # in the unit range
    tried: np.ndarray | None  # the allowed numbers of a grid, if not all numbers were tried

    def around(self, unit: float) -> tuple[Range, Range]:
        """The range for a draw, and the draws that go to it."""
        index = int(self.cuts.searchsorted(unit, "right")) - 1
        return (self.lows.item(index), self.highs.item(index)), (self.cuts.item(index), self.cuts.item(index + 1))


class _Group(NamedTuple):
    """The rules that bear on a knob, also through later ones."""

    rules: list[Rule]
    earlier: list[int]
    later: list[int]
    witnesses: np.ndarray  # those that differ in the later knobs


class RuleBook:
    def __init__(self, space: ActionSpace, texts: Sequence[str], default: Sequence[float] | None = None) -> None:
        self._space, self.rules = space, [*map(Rule, texts)]
        self._places = {rule: self._checked_places(rule) for rule in self.rules}
        self.keys = [*dict.fromkeys(name for rule in self.rules for name in rule.names if name not in space.by_name)]
        self._labels = {knob.name: np.fromiter(knob.labels, object) for knob in space.by_name.values() if knob.labels}
        self._remembered: dict[Any, Pieces] = {}
        for rule in self.rules if default else ():
            if not self._holds([rule], default or (), ()):
                raise InputError(f"The default breaks the rule {rule.text!r}.")
        self._witnesses = self._found_witnesses(default)
        ruled = {place for places in self._places.values() for place in places}
        self.groups = {place: self._group(place) for place in ruled}

    def _checked_places(self, rule: Rule) -> set[int]:
        space = self._space
        if not (named := [name for name in rule.names if name in space.by_name]):
            raise rule.refusal(f"names no knob. {suggest(next(iter(rule.names), ''), space.by_name)}")
        for name, value in rule.compared:
            if (
                (knob := space.by_name.get(name))
                and value not in knob.labels
                and (knob.labels or isinstance(value, str))
            ):
                raise rule.refusal(f"compares {name!r} with {value!r}, which is not one of its values.")
        parents = [parent for name in named for parent, _ in space.conditions.get(name, ())]
        return {space.places[name] for name in (*named, *parents) if name in space.places} or {0}

    def _connected(self, place: int, first: int) -> tuple[list[Rule], set[int]]:
        """The rules that are linked to a knob through knobs from `first` on, and all their knobs."""
        links = {place}
        while True:
            rules = [rule for rule in self.rules if self._places[rule] & links]
            places = {own for rule in rules for own in self._places[rule]}
            if links >= (wider := {own for own in places if own >= first}):
                return rules, places
            links |= wider

    def _group(self, place: int) -> _Group:
        rules, places = self._connected(place, place)
        later = sorted(own for own in places if own > place)
        rows = np.unique(self._witnesses[:, later], axis=0, return_index=True)[1] if later else np.zeros(1, int)
        return _Group(rules, sorted(own for own in places if own < place), later, rows)

    def _found_witnesses(self, default: Sequence[float] | None) -> np.ndarray:
        """By witness and knob."""
        found = self._space.filled(np.full((_WITNESSES, len(self._space.knobs)), math.nan))
        for places in {tuple(sorted(self._connected(min(own), 0)[1])) for own in self._places.values()}:
            given = self._space.filled([default])[:, places] if default else found[:0, places]
            found[:, places] = np.resize(self._keeping(places, given), (_WITNESSES, len(places)))
        return found

    def _keeping(self, places: tuple[int, ...], given: np.ndarray) -> np.ndarray:
        """Numbers of these knobs that keep their rules, as far as those do not depend on the context."""
        knobs, rules = [self._space.knobs[place] for place in places], self._connected(places[0], 0)[0]

        def numbers_of(units: np.ndarray) -> np.ndarray:
            return np.column_stack([knob.all_nearest(own) for knob, own in zip(knobs, units.T, strict=True)])

        def breaches(numbers: np.ndarray) -> np.ndarray:
            verdicts = self._verdicts(rules, dict(zip(places, numbers.T, strict=True)), ())
            return sum((~own for own in verdicts), np.zeros(len(numbers), int))

        starts = np.column_stack([knob.scale.all_to_unit(own) for knob, own in zip(knobs, given.T, strict=True)])
        tried = np.vstack([given, *map(numbers_of, candidates(lambda units: breaches(numbers_of(units)), starts))])
        if not len(kept := tried[breaches(tried) == 0]):
            raise InputError(
                f"No setting was found that keeps {_listed(rules)}. Check the knobs' ranges. If you know such a "
                "setting, give it as `default`. If one knob follows from the others, compute it yourself."
            )
        kept = kept[np.sort(np.unique(kept, axis=0, return_index=True)[1])]
        return kept if len(kept) <= _WITNESSES else np.vstack([kept[: _WITNESSES - _INNER], kept[-_INNER:]])

    def known(self, context: Mapping[Any, Any]) -> Known:
        if not all(key in context for key in self.keys):
            context = dict(leaf for key, value in context.items() for leaf in leaves(str(key), value))
        found = tuple(plain(context.get(key)) for key in self.keys)
        for key, value in zip(self.keys, found, strict=True):
            if not isinstance(value, str | int | float):
                hint = "" if key in context else f" {suggest(key, [*self._space.by_name, *map(str, context)])}"
                rule = next(rule for rule in self.rules if key in rule.names)
                raise rule.refusal(f"names {key!r}, which is no knob, and has no number or label in the context.{hint}")
        return found

    def allows(self, numbers: Any, known: Known) -> Any:
        """`numbers` is by knob. Its items and those of `known` may be arrays."""
        return self._holds(self.rules, numbers, known)

    def _holds(self, rules: list[Rule], numbers: Any, known: Known) -> Any:
        return functools.reduce(np.logical_and, self._verdicts(rules, numbers, known), np.True_)

    def _verdicts(self, rules: list[Rule], numbers: Any, known: Known) -> list[Any]:
        """Whether each condition holds, of those whose context is known.

        A rule does not bear on a round in which one of its knobs does not apply.
        """
        space, found, unknown = self._space, [], self.keys[len(known) :]
        given = zip(self.keys, known, strict=False)
        values = {key: own if isinstance(own, np.ndarray) else as_operand(own) for key, own in given}
        with np.errstate(all="ignore"):
            for rule in rules:
                applies = np.True_
                for name in (name for name in rule.names if name in space.by_name):
                    own = np.asarray(numbers[space.places[name]] if name in space.places else 0.0, np.float64)
                    is_label = name in self._labels
                    values[name] = self._labels[name][np.fmax(own, 0).astype(int), ...] if is_label else own
                    applies = applies & space.applies(name, numbers)
                terms = (term for term, names in rule.conditions if names.isdisjoint(unknown))
                found += [term(values).astype(bool) | ~applies for term in terms]
        return found

    def _can_be_kept(
        self, place: int, tried: np.ndarray, earlier: Sequence[float], known: Known, ranges: Sequence[Range]
    ) -> Any:
        group, numbers = self.groups[place], dict[int, Any](enumerate(earlier[:place]))
        numbers |= {own: _within(self._witnesses[group.witnesses, own], ranges[own]) for own in group.later}
        found = self._holds(group.rules, numbers | {place: tried[..., None]}, known)
        return np.broadcast_to(found, (*tried.shape, len(group.witnesses))).any(axis=-1)

    def pieces(self, place: int, earlier: Sequence[float], known: Known, ranges: Sequence[Range]) -> Pieces:
        own = [earlier[index] for index in self.groups[place].earlier]
        key = place, *own, *known, ranges is self._space.ranges or tuple((*ends, excluded(ends)) for ends in ranges)
        if key not in self._remembered:
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.clear()
            self._remembered[key] = self._pieces(place, earlier, known, ranges)
        return self._remembered[key]

    def _pieces(self, place: int, earlier: Sequence[float], known: Known, ranges: Sequence[Range]) -> Pieces:
        knob, group = self._space.knobs[place], self.groups[place]
        is_whole = knob.count <= max(_GRID, _MOST_PAIRS / len(group.witnesses))
        if is_whole:
            tried = knob.numbers_in_order()
            tried = tried[tried == _within(tried, ranges[place])]
        else:
            grid = knob.all_nearest(np.linspace(0, 1, _GRID))
            tried = np.unique(np.concatenate([grid, knob.range, self._witnesses[:, place]]).clip(*ranges[place]))
        if not (is_kept := self._can_be_kept(place, tried, earlier, known, ranges)).any():
            where = ", ".join(f"{key}={value!r}" for key, value in zip(self.keys, known, strict=True))
            where = f" where {where}" * bool(where) + " within action_range" * (ranges is not self._space.ranges)
            raise InputError(f"No setting was found that keeps {_listed(group.rules)}{where}.")
        steps = np.flatnonzero(np.diff(is_kept, prepend=False, append=False))
        inside = tried[steps - np.arange(len(steps)) % 2]  # the low and the high end of each piece
        if not is_whole:
            outside, rows = (
                tried[(steps - 1 + np.arange(len(steps)) % 2).clip(0, len(tried) - 1)],
                np.arange(len(steps)),
            )
            for _ in range(_REFINEMENTS * bool((inside != outside).any())):
                finer = knob.snapped(inside[:, None] + (outside - inside)[:, None] * _FINER).clip(*ranges[place])
                kept = self._can_be_kept(place, finer[:, 1:-1], earlier, known, ranges).cumprod(axis=1).sum(axis=1)
                inside, outside = finer[rows, kept], finer[rows, kept + 1]
        lows, highs = inside[::2], inside[1::2]
        return Pieces(lows, highs, _cuts(knob, lows, highs), None if is_whole else tried[is_kept])

    def confirmed(
        self, place: int, number: float, earlier: Sequence[float], known: Known, ranges: Sequence[Range]
    ) -> float:
        """A rule may fail between two numbers of a grid that both keep it."""
        tried = self.pieces(place, earlier, known, ranges).tried
        if tried is None or self._can_be_kept(place, np.array(number), earlier, known, ranges):
            return number
        return float(tried[np.abs(tried - number).argmin()])

    def nearest(self, numbers: Sequence[float], known: Known, ranges: Sequence[Range]) -> list[float]:
        """What is played for these numbers."""
        found = list(numbers)
        for place in sorted(self.groups):
            ends = self.pieces(place, found, known, ranges).around(self._space.knobs[place].scale.to_unit(found[place]))
            found[place] = self.confirmed(place, min(max(found[place], ends[0][0]), ends[0][1]), found, known, ranges)
        return found


def _within(numbers: np.ndarray, ends: Range) -> np.ndarray:
    numbers = numbers.clip(*ends)
    return np.where(np.isin(numbers, excluded(ends)), ends[0], numbers) if excluded(ends) else numbers


def _cuts(knob: Knob, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Halfway between the pieces, but never through the part of the unit range that stands for one number."""
    if len(lows) == 1:
        return np.array([-math.inf, math.inf])
    middles = knob.all_nearest((knob.scale.all_to_unit(lows[1:]) + knob.scale.all_to_unit(highs[:-1])) / 2)
    return np.concatenate([[-math.inf], np.where(middles == lows[1:], *knob.cells(middles)), [math.inf]])


def _listed(rules: list[Rule]) -> str:
    return f"the rule{'s' * (len(rules) > 1)} " + " and ".join(repr(rule.text) for rule in rules)
