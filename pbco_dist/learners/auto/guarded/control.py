"""A random share of the rounds plays the default. That measures the gain, and the gain decides the share.

Both use *residuals*: losses less what is typical of their contexts. The typical loss is known before the coin is
tossed, so it cannot bias the comparison. Nor can a drift, as both sides play at the same times.
"""

import math
from dataclasses import dataclass, field
from typing import Any

_FEWEST_ROUNDS = 10  # of each side, for an interval
_RISK, _TIGHTEST_AT = 0.05, 1000  # that the interval ever misses; and the round at which it is at its best
# Exploration may cost this share of the default's loss, and at first the second more, which fades over so many rounds.
_ALLOWANCE, _AT_FIRST, _FADING = 0.02, 0.07, 800
_LEAST_OWN = 0.01  # the learner's share of the rounds: without any it could never recover
_MEMORIES = (6.0, 50.0)  # in information, of which a round gives p·(1 − p) if the default plays with the probability p
_LEVEL_ROUNDS = 64
# Exploration widens with experience. A round within the allowance adds the first, and any other keeps the second share.
_HASTE, _RETREAT = 10, 0.99


@dataclass
class Gain:
    """The default's mean loss less that of what was played, with a confidence sequence (Waudby-Smith et al., 2024)."""

    rounds: int = 0
    defaults: int = 0
    total: float = 0.0
    squares: float = 0.0
    chance_squares: float = 0.0  # what `squares` would be on average, if the side made no difference to the losses
    losses: float = 0.0
    trail: list[tuple[int, float, float]] = field(default_factory=list)  # rounds, the gain and its margin

    def add(self, loss: float, residual: float, is_default: bool, share: float) -> None:
        score = residual * (is_default / share - 1)
        self.rounds, self.defaults, self.losses = self.rounds + 1, self.defaults + is_default, self.losses + loss
        self.total, self.squares = self.total + score, self.squares + score**2
        self.chance_squares += residual**2 * (1 - share) / share
        if self.rounds > 1.03 * (self.trail[-1][0] if self.trail else 0) and self.margin < math.inf:
            self.trail.append((self.rounds, self.mean, self.margin))

    @property
    def mean(self) -> float:
        return self.total / self.rounds if self.rounds else math.nan

    @property
    def margin(self) -> float:
        """The default's few rounds may lack the rare large losses that the learner's show, so those count too."""
        if min(self.defaults, self.rounds - self.defaults) < _FEWEST_ROUNDS:
            return math.inf
        variance = max(self.squares - self.total * self.mean, self.chance_squares) / self.rounds
        mixed = self.rounds * (spread := 8 / _TIGHTEST_AT) + 1
        return math.sqrt(variance * mixed / spread * math.log(mixed / _RISK**2)) / self.rounds


@dataclass
class Control:
    least: float  # of the default's share
    share: float
    rounds: int = 0
    levels: tuple[float, float] = (0.0, 0.0)  # of the latest relative residuals: of the loss, and of the priced loss
    # By memory: the evidence that the learner costs more, the information, and the variance of that evidence.
    sums: list[tuple[float, float, float]] = field(default_factory=lambda: [(0.0, 0.0, 0.0)] * len(_MEMORIES))
    has_fallen_back: bool = False
    experience: float = 0.0

    @property
    def safety(self) -> Any:
        """All that a copy needs to act by it."""
        return self.share, self.has_fallen_back

    @safety.setter
    def safety(self, told: Any) -> None:
        self.share, self.has_fallen_back = told

    def residuals(self, relative: tuple[float, float]) -> tuple[float, float]:
        first, second = (own - level for own, level in zip(relative, self.levels, strict=True))
        self.rounds += 1
        rate = 1 / min(self.rounds + 1, _LEVEL_ROUNDS)
        self.levels = self.levels[0] + rate * min(max(first, -2), 2), self.levels[1] + rate * min(max(second, -2), 2)
        return first, second

    def add(self, residual: float, is_default: bool, share: float) -> None:
        """`residual` is of the priced loss, as a share of the typical loss."""
        information, costs = share * (1 - share), []
        for place, memory in enumerate(_MEMORIES):
            (evidence, known, variance), kept = self.sums[place], 1 - information / memory
            evidence, known = kept * evidence + residual * (share - is_default), kept * known + information
            self.sums[place] = evidence, known, (variance := kept**2 * variance + residual**2 * information)
            costs.append((evidence / known, math.sqrt(variance) / known))
        (lately, lately_error), (usually, error) = costs
        allowance = _ALLOWANCE + _AT_FIRST * math.exp(-self.rounds / _FADING)
        cost = max(usually + error / 2, lately - lately_error, allowance)
        self.share = min(max(1 - allowance / cost, self.least), max(1 - _LEAST_OWN, self.least))
        self.has_fallen_back = max(usually - 2 * error, lately - 3 * lately_error) > allowance
        if not is_default:
            self.experience = self.experience + _HASTE if usually < allowance else self.experience * _RETREAT + 1
