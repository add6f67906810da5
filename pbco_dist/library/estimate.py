"""What `evaluate` answers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """The greedy policy's mean loss, with a 95% interval from `low` to `high`."""

    mean: float
    low: float
    high: float
    logged_mean: float  # the log's own mean loss
    effective_sample_size: float  # how many rounds of the policy itself would say as much
    uncovered: float  # the share of contexts in which the log hardly ever played near the policy
    bandwidth: float  # how near, as a share of the action range

    def __str__(self) -> str:
        return (
            f"Mean loss {self.mean:.5g}, with a 95% interval from {self.low:.5g} to {self.high:.5g}. "
            f"The log's own is {self.logged_mean:.5g}.\nEffective sample size {self.effective_sample_size:,.0f}; "
            f"{self.uncovered:.1%} of contexts are not covered by the log."
        )
