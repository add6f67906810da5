"""What `evaluate` answers."""

import math
from dataclasses import dataclass

ASSUMED = (
    "This assumes that the log's actions were random, given its contexts. No check can see a hidden cause of both the "
    "action and its outcome."
)


@dataclass(frozen=True)
class Estimate:
    """A policy's mean loss, with a 95% interval from `low` to `high`, and its gain on the log's own policy."""

    mean: float
    low: float
    high: float
    logged_mean: float  # the log's own mean loss
    effective_sample_size: float  # how many rounds of the policy itself would say as much
    uncovered: float  # the share of contexts in which the log hardly ever played near the policy
    bandwidth: float  # how near, as a share of the action range
    gain_low: float = -math.inf
    gain_high: float = math.inf
    warnings: tuple[str, ...] = ()  # the assumptions that the log breaks

    @property
    def gain(self) -> float:
        """The log's own mean loss less the policy's."""
        return self.logged_mean - self.mean

    @property
    def verdict(self) -> str:
        if self.gain_low <= 0 <= self.gain_high:
            return "It is too close to say whether the policy is better than what was played."
        found = f"{'better' if self.gain > 0 else 'worse'} than what was played"
        return f"The policy looks {found}, but see the warnings." if self.warnings else f"The policy is {found}."

    def __str__(self) -> str:
        lines = (
            f"Mean loss {self.mean:.5g}, with a 95% interval from {self.low:.5g} to {self.high:.5g}. "
            f"The log's own is {self.logged_mean:.5g}.",
            f"Gain {self.gain:.5g}, from {self.gain_low:.5g} to {self.gain_high:.5g}. {self.verdict}",
            f"Effective sample size {self.effective_sample_size:,.0f}; "
            f"{self.uncovered:.1%} of contexts are not covered by the log.",
            *(f"Warning: {text}" for text in self.warnings),
            ASSUMED,
        )
        return "\n".join(lines)
