"""What `evaluate` answers."""

import math
from dataclasses import dataclass

ASSUMED = (
    "This assumes that the log's actions were random, given its contexts. No check can see a hidden cause of both the "
    "action and its outcome."
)


@dataclass(frozen=True)
class Estimate:
    """What `Learner.evaluate` answers: a policy's mean loss, and its gain on the policy that played the log.

    Args:
        mean: The estimate of the policy's mean loss.
        low: The lower end of its 95% interval.
        high: The upper end.
        logged_mean: The log's own mean loss.
        effective_sample_size: How many rounds of the policy itself would say as much.
        uncovered: The share of contexts in which the log hardly ever played near the policy.
        bandwidth: How near, as a share of the action range. With several knobs it is the widest of theirs.
        gain_low: The lower end of the gain's 95% interval.
        gain_high: The upper end.
        warnings: The assumptions that the log breaks.
    """

    mean: float
    low: float
    high: float
    logged_mean: float
    effective_sample_size: float
    uncovered: float
    bandwidth: float
    gain_low: float = -math.inf
    gain_high: float = math.inf
    warnings: tuple[str, ...] = ()

    @property
    def gain(self) -> float:
        """The log's own mean loss less the policy's."""
        return self.logged_mean - self.mean

    @property
    def verdict(self) -> str:
        """Whether the policy is better than what was played, in words."""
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
