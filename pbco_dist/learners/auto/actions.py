"""Actions as the user sees them, and in the unit range in which auto thinks."""

import math
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.learners.auto.lottery import Lottery
from pbco_dist.problem.losses import Range


class Actions:
    def __init__(self, action_range: Range, is_log: bool, is_integer: bool) -> None:
        if not (action_range[0] < action_range[1] and math.isfinite(action_range[1] - action_range[0])):
            raise InputError(f"action_range={action_range}: should be finite, with low < high.")
        self.is_log, self.is_integer = is_log, is_integer
        self.range = self._whole(*action_range) if is_integer else action_range
        if not self.range[0] < self.range[1]:
            raise InputError(f"action_range={action_range}: with integer=True it should hold two whole numbers.")
        if is_log and self.range[0] <= 0:
            raise InputError(f"action_range={action_range}: with scale='log' it should be above 0.")
        self._origin, top = map(math.log, self.range) if is_log else self.range
        self._span = top - self._origin

    @staticmethod
    def _whole(low: float, high: float) -> Range:
        return float(math.ceil(low)), float(math.floor(high))

    def narrowed(self, given: Any) -> Range:
        """The part of the range that one call allows."""
        try:
            low, high = map(float, given)
        except (TypeError, ValueError):
            raise InputError(f"action_range={given!r}: should be two numbers, low and high.") from None
        low, high = max(low, self.range[0]), min(high, self.range[1])
        if low <= high and self.is_integer:
            low, high = self._whole(low, high)
        if not low <= high:
            raise InputError(f"action_range={given!r} allows no action within the learner's range, {self.range}.")
        return low, high

    def to_unit(self, action: float) -> float:
        return ((math.log(action) if self.is_log else action) - self._origin) / self._span

    def all_to_unit(self, actions: np.ndarray) -> np.ndarray:
        return ((np.log(actions) if self.is_log else actions) - self._origin) / self._span

    def nearest(self, unit: float, allowed: Range) -> float:
        """The allowed action that stands for a point of the unit range."""
        action = self._origin + self._span * (0.0 if unit < 0 else 1.0 if unit > 1 else unit)
        if self.is_log:
            action = math.exp(action)
        if self.is_integer:
            action = float(math.floor(action + 0.5))
        if action < allowed[0] or unit <= 0:
            return allowed[0]
        return allowed[1] if action > allowed[1] or unit >= 1 else action

    def all_nearest(self, units: np.ndarray, allowed: Range) -> np.ndarray:
        actions = self._origin + self._span * units.clip(0, 1)
        actions = np.exp(actions) if self.is_log else actions
        return (np.floor(actions + 0.5) if self.is_integer else actions).clip(*allowed)

    def rounded(self, units: np.ndarray) -> np.ndarray:
        """The points of the unit range whose actions would be played for these."""
        return self.all_to_unit(self.all_nearest(units, self.range)) if self.is_integer else units

    def per_unit(self, actions: np.ndarray) -> np.ndarray:
        """How fast each action grows along the unit range."""
        return self._span * (actions if self.is_log else np.ones_like(actions))

    def step(self, unit: float) -> float:
        """The distance between whole numbers near a point, in the unit range."""
        return 1 / (self._span * (self.nearest(unit, self.range) if self.is_log else 1.0))

    def chance(self, action: float, lottery: Lottery, allowed: Range) -> tuple[float | None, float | None]:
        """The density or the probability of an action that is `nearest` to a draw."""
        if allowed[0] < action < allowed[1] and not self.is_integer:
            return lottery.density(self.to_unit(action)) / (self._span * (action if self.is_log else 1.0)), None
        half = 0.5 * self.is_integer
        low = self.to_unit(action - half) if action > allowed[0] else -math.inf
        high = self.to_unit(action + half) if action < allowed[1] else math.inf
        return None, lottery.between(low, high)
