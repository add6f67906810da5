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
_ALLOWANCE, _AT_FIRST, _FADING = 0.02, 0.06, 800
_LEAST_OWN = 0.01  # the learner's share of the rounds: without any it could never recover
_MEMORY = 50.0  # in information, of which a round gives p·(1 − p) if the default plays with the probability p
_LATELY = 30  # rounds of each side, which are compared as they are: a drift can mislead that, but it is quick
_LEVEL_ROUNDS = 64
# In typical losses: the most that a round counts in a quick mean, and in the share at all. The gain counts it in full.
_LARGE, _FREAK = 2.0, 30.0
FIRST_SHARE = 0.8  # of the default. It fades, as a few rounds can be misleading.
# Exploration widens with experience. A round within the allowance adds up to the first to that, and any other keeps
# the second share of it.
_HASTE, _RETREAT = 10, 0.99


@dataclass
class Gain:
    """The default's mean loss less that of what was played, with a normal-mixture confidence sequence."""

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
    levels: tuple[float, float] = (0.0, 0.0)  # of the latest relative losses: plain, and priced
    # The evidence that the learner costs more, the information, and the variance of that evidence.
    sums: tuple[float, float, float] = (0.0, 0.0, 0.0)
    lately: list[tuple[int, float]] = field(default_factory=lambda: [(0, 0.0)] * 2)  # by side: rounds, and the mean
    noise: float = 0.0  # the variance of a round
    has_fallen_back: bool = False
    experience: float = 0.0

    @property
    def safety(self) -> Any:
        """All that a copy needs to act by it."""
        return self.share, self.has_fallen_back

    @safety.setter
    def safety(self, told: Any) -> None:
        self.share, self.has_fallen_back = told

    def add(self, plain: float, priced: float, is_default: bool, share: float, experience: float) -> float:
        """Both losses are relative to the typical one. Returns the plain one's residual.

        `experience` is that at the decision. A late round vouches for at most twice as much.
        """
        self.rounds += 1
        residuals, rate = (plain - self.levels[0], priced - self.levels[1]), 1 / min(self.rounds + 1, _LEVEL_ROUNDS)
        first, second = (level + rate * _capped(own, _LARGE) for level, own in zip(self.levels, residuals, strict=True))
        self.levels = first, second
        usual = self._usual_cost(_capped(residuals[1], _FREAK), is_default, share)
        most = max(self.experience, 2 * experience + _HASTE)
        self._decide(*usual, *self._late_cost(_capped(priced, _LARGE), is_default), is_default)
        self.experience = min(self.experience, most)
        return residuals[0]

    def _usual_cost(self, residual: float, is_default: bool, share: float) -> tuple[float, float]:
        """By how much a round of the learner's exceeds one of the default's, and the standard error."""
        (evidence, known, variance), information = self.sums, share * (1 - share)
        kept = 1 - information / _MEMORY
        evidence, known = kept * evidence + residual * (share - is_default), kept * known + information
        self.sums = evidence, known, (variance := kept**2 * variance + residual**2 * information)
        return evidence / known, math.sqrt(variance) / known

    def _late_cost(self, loss: float, is_default: bool) -> tuple[float, float]:
        count, mean = self.lately[is_default]
        self.lately[is_default] = count + 1, mean + (loss - mean) / min(count + 1, _LATELY)
        self.noise += ((loss - mean) ** 2 - self.noise) / min(self.rounds, _LEVEL_ROUNDS)
        error = math.sqrt(self.noise * sum(1 / min(count + 1e-9, 2 * _LATELY) for count, _ in self.lately))
        return self.lately[0][1] - self.lately[1][1], error

    def _decide(self, usually: float, error: float, lately: float, lately_error: float, is_default: bool) -> None:
        allowance = _ALLOWANCE + _AT_FIRST * math.exp(-self.rounds / _FADING)
        cost = max(usually + error / 2, lately - lately_error / 2, allowance)
        self.share = min(
            max(1 - allowance / cost, self.least, FIRST_SHARE / (1 + self.rounds / _LEVEL_ROUNDS)),
            max(1 - _LEAST_OWN, self.least),
        )
        self.has_fallen_back = max(usually - 2 * error, lately - 3 * lately_error) > allowance
        if not is_default:
            self.experience = (
                self.experience + min(2 * self.rounds / _LATELY, _HASTE)
                if max(usually, lately - lately_error) < allowance
                else self.experience * _RETREAT + 1
            )


def _capped(value: float, most: float) -> float:
    return min(max(value, -most), most)
