"""Actions as the user sees them, and as points of the range from 0 to 1, in which auto and the estimates work."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.problem.losses import Range


class Actions:
    """They may come in steps, or from a list of `levels`. Given `choices` are evenly spaced in the unit range."""

    def __init__(
        self,
        action_range: Range,
        is_log: bool,
        is_integer: bool,
        step: float | None = None,
        choices: Sequence[float] | None = None,
    ) -> None:
        if not (action_range[0] < action_range[1] and math.isfinite(action_range[1] - action_range[0])):
            raise InputError(f"action_range={action_range}: should be finite, with low < high.")
        if choices is not None and (step or len(set(choices)) < 2):
            raise InputError(f"choices={list(choices)}: should hold two different numbers or more, and needs no step.")
        if is_integer and any(own % 1 for own in (step or 0, *(choices or ()))):
            raise InputError("With integer=True, step and choices should be whole numbers.")
        self.is_log, self._step = is_log and not choices, step or float(is_integer and not choices)
        self.levels = self._ranked = np.unique(np.array(choices, float)) if choices else None
        self._first = math.ceil(action_range[0]) if is_integer else action_range[0]
        self.range = low, high = self._inside(*action_range)
        if self.levels is not None and (low, high) != (self.levels[0], self.levels[-1]):
            raise InputError(f"choices={self.levels.tolist()}: should lie within action_range={action_range}.")
        if not low < high:
            what = (
                f"step={step:g} it should hold two steps" if step else "integer=True it should hold two whole numbers"
            )
            raise InputError(f"action_range={action_range}: with {what}.")
        if self.is_log and low <= 0:
            raise InputError(f"action_range={action_range}: with scale='log' it should be above 0.")
        self._origin, top = map(math.log, self.range) if self.is_log else self.range
        self._span = top - self._origin

    @property
    def is_stepped(self) -> bool:
        return bool(self._step) or self.levels is not None

    def on(self, levels: np.ndarray | None) -> "Actions":
        """The same unit range, with only these actions, or with all for None."""
        found = copy.copy(self)
        found.levels, found._step = levels, 0.0
        return found

    def _inside(self, low: float, high: float) -> Range:
        """The least and the greatest action between these."""
        if self.levels is not None:
            inside = self.levels[(low <= self.levels) & (self.levels <= high)].tolist()
            return (inside[0], inside[-1]) if inside else (math.inf, -math.inf)
        if not self._step:
            return low, high
        first, last = (np.round((end - self._first) / self._step, 9) for end in (low, high))
        return float(self._nth(np.ceil(first))), float(self._nth(np.floor(last)))

    def _nth(self, counts: Any) -> Any:
        """Rounded, so that three steps of 0.1 are 0.3."""
        actions, digits = self._first + counts * self._step, 9 - math.floor(math.log10(self._step))
        return actions if self._step % 1 == self._first % 1 == 0 else np.round(actions, digits)

    def narrowed(self, given: Any) -> Range:
        """The part of the range that one call allows."""
        try:
            low, high = map(float, given)
        except (TypeError, ValueError):
            raise InputError(f"action_range={given!r}: should be two numbers, low and high.") from None
        low, high = max(low, self.range[0]), min(high, self.range[1])
        low, high = self._inside(low, high) if low <= high else (low, high)
        if not low <= high:
            raise InputError(f"action_range={given!r} allows no action within the learner's range, {self.range}.")
        return low, high

    def to_unit(self, action: float) -> float:
        if self._ranked is not None:
            return float(self.all_to_unit(np.float64(action)))
        return ((math.log(action) if self.is_log else action) - self._origin) / self._span

    def all_to_unit(self, actions: Any) -> Any:
        if self._ranked is not None:
            return np.interp(actions, self._ranked, np.linspace(0, 1, len(self._ranked)))
        return ((np.log(actions) if self.is_log else actions) - self._origin) / self._span

    def nearest(self, unit: float, allowed: Range) -> float:
        """The allowed action that stands for a point of the unit range."""
        if self._step or self.levels is not None:
            return float(self.all_nearest(np.float64(unit), allowed))
        action = self._origin + self._span * (0.0 if unit < 0 else 1.0 if unit > 1 else unit)
        if self.is_log:
            action = math.exp(action)
        if action < allowed[0] or unit <= 0:
            return allowed[0]
        return allowed[1] if action > allowed[1] or unit >= 1 else action

    def all_nearest(self, units: Any, allowed: Range) -> Any:
        units = np.minimum(np.maximum(units, 0.0), 1.0)
        if self._ranked is not None:
            actions = np.interp(units, np.linspace(0, 1, len(self._ranked)), self._ranked)
        else:
            actions = np.exp(self._origin + self._span * units) if self.is_log else self._origin + self._span * units
        return np.minimum(np.maximum(self.snapped(actions), allowed[0]), allowed[1])

    def snapped(self, actions: Any) -> Any:
        if self.levels is not None:
            return self.levels[self.rank(actions)]
        return self._nth(self.rank(actions)) if self._step else actions

    def rank(self, actions: Any) -> Any:
        """Of the nearest step or level."""
        if self.levels is not None:
            return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, actions, "right")
        return np.floor((actions - self._first) / self._step + 0.5)

    def cells(self, actions: Any) -> tuple[Any, Any]:
        """The ends of the part of the unit range that stands for each action."""
        if self.levels is None:
            half = self._step / 2
            ends = np.maximum(actions - half, self.range[0]), np.minimum(actions + half, self.range[1])
        else:
            edges = np.concatenate([self.levels[:1], (self.levels[1:] + self.levels[:-1]) / 2, self.levels[-1:]])
            ends = edges[self.rank(actions)], edges[self.rank(actions) + 1]
        low, high = map(self.all_to_unit, ends)
        return low, high

    def rounded(self, units: np.ndarray) -> np.ndarray:
        """The points of the unit range whose actions would be played for these."""
        return self.all_to_unit(self.all_nearest(units, self.range)) if self.is_stepped else units

    def per_unit(self, actions: np.ndarray) -> np.ndarray:
        """How fast each action grows along the unit range."""
        return self._span * (actions if self.is_log else np.ones_like(actions))

    def step(self, unit: float) -> float:
        """The distance between neighbouring actions near a point, in the unit range."""
        if self.levels is not None:
            return 1 / (len(self.levels) - 1)
        return self._step / (self._span * (self.nearest(unit, self.range) if self.is_log else 1.0))

    def chance(self, action: float, lottery: Any, allowed: Range) -> tuple[float | None, float | None]:
        """The density or the probability of an action that is `nearest` to a draw of a `Lottery`."""
        if self._step or self.levels is not None:
            low, high = map(float, self.cells(action))
        elif allowed[0] < action < allowed[1]:
            return lottery.density(self.to_unit(action)) / (self._span * (action if self.is_log else 1.0)), None
        else:
            low = high = self.to_unit(action)
        return None, lottery.between(
            low if action > allowed[0] else -math.inf, high if action < allowed[1] else math.inf
        )
