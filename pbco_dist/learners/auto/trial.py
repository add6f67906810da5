"""After a jump in the losses, auto starts afresh. But the cause may be an outage or a new level, so the old model is
only set aside, and it comes back if its own predictions come true again.
"""

from dataclasses import dataclass

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.change import CERTAIN
from pbco_dist.learners.auto.interface import Watched

LONGEST = 4000  # rounds, after which it is given up
_STREAK = BLOCK // 2  # of losses as it expects them, while it plays, by which an outage is over


@dataclass
class Retired:
    model: Watched
    since: int  # the number of the last decision before the fresh start
    seen: int  # how many losses had come when it last looked
    next_try: int = 0  # it plays again only after so many, as trying costs if the best action has moved
    playing_from: int = 0  # the first of its own decisions, while it is being tried
    hits: int = 0
    misses: int = 0
    level_test_at: int = 2 * BLOCK  # so many rounds after the jump, and whenever they have doubled

    def plays(self, number: int) -> bool:
        """If losses come late, it plays no more than it needs to be judged."""
        return bool(self.playing_from) and number <= self.playing_from + _STREAK

    def see(self, numbers: Floats, scores: Floats, count: int) -> bool:
        """`scores` are new losses' surprises, in deviations. True if the outage is over."""
        for number, is_expected in zip(numbers.tolist(), (np.abs(scores) < CERTAIN).tolist(), strict=True):
            if not self.playing_from and is_expected and count >= self.next_try:
                self.playing_from, self.hits, self.misses = count + 1, 0, 0
            elif self.playing_from and number >= self.playing_from:
                self.hits, self.misses = self.hits + is_expected, self.misses + (not is_expected)
                if self.misses > 1:
                    self.playing_from, self.next_try = 0, count + max(count - self.since, _STREAK)
        return bool(self.playing_from) and self.hits >= _STREAK


def is_only_the_level(surprises: Floats, deviations: Floats, regrets: Floats) -> bool:
    """Whether a model still tells how much worse the wide exploration is than its policy, whatever the level."""
    errors = np.abs(surprises - np.median(surprises))
    costs = regrets.clip(max=np.quantile(regrets, 0.9))
    costs -= costs.mean()
    expected, shown = costs @ regrets, costs @ (regrets + surprises)
    is_telling = shown > max(expected / 2, CERTAIN * np.linalg.norm(costs) * np.median(deviations))
    return bool(is_telling and np.mean(errors < 2 * deviations + np.abs(regrets) / 4) > 0.8)
