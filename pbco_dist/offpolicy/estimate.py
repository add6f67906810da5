"""What `evaluate` answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

ASSUMED = (
    "This assumes that the log's actions were random, given its contexts. No check can see a hidden cause of both the "
    "action and its outcome."
)
_EXPLORING = (
    "What was played includes the log's exploration, so a policy can beat it and still lose to a plain default."
)


@dataclass(frozen=True)
class Estimate:
    """What `Learner.evaluate` answers: a policy's mean loss, and its gain.

    The gain is on the learner's default, if it has one that the log covers, and otherwise on what the log played.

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
        warnings: The assumptions that the log breaks, and the limits that the policy does.
        default_mean: The estimate of the default's mean loss, if the gain is on that.
        outcomes: For each limit, the estimate of the outcome's mean, and the ends of its 95% interval.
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
    default_mean: float | None = None
    outcomes: Mapping[str, tuple[float, float, float]] = field(default_factory=dict, hash=False)

    @property
    def gain(self) -> float:
        """The mean loss of what it is compared with, less the policy's."""
        return (self.logged_mean if self.default_mean is None else self.default_mean) - self.mean

    @property
    def compared_with(self) -> str:
        """`the default`, or `what was played`."""
        return "what was played" if self.default_mean is None else "the default"

    @property
    def verdict(self) -> str:
        """Whether the policy is better than what it is compared with, in words."""
        if self.gain_low <= 0 <= self.gain_high:
            return f"It is too close to say whether the policy is better than {self.compared_with}."
        found = f"{'better' if self.gain > 0 else 'worse'} than {self.compared_with}"
        return f"The policy looks {found}, but see the warnings." if self.warnings else f"The policy is {found}."

    def remarks(self) -> list[str]:
        """The lines on its outcomes, its warnings and its assumptions."""
        outcomes = (
            f"Mean {name} {mean:.5g}, from {low:.5g} to {high:.5g}."
            for name, (mean, low, high) in self.outcomes.items()
        )
        rival = [_EXPLORING] * (self.default_mean is None)
        return [*outcomes, *(f"Warning: {text}" for text in self.warnings), *rival, ASSUMED]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"outcomes": {}} | state)

    def __str__(self) -> str:
        lines = (
            f"Mean loss {self.mean:.5g}, with a 95% interval from {self.low:.5g} to {self.high:.5g}. "
            f"The log's own is {self.logged_mean:.5g}."
            + f" The default's is {self.default_mean or 0:.5g}."
            * (self.default_mean is not None),
            f"Gain {self.gain:.5g}, from {self.gain_low:.5g} to {self.gain_high:.5g}. {self.verdict}",
            f"Effective sample size {self.effective_sample_size:,.0f}; "
            f"{self.uncovered:.1%} of contexts are not covered by the log.",
            *self.remarks(),
        )
        return "\n".join(lines)
