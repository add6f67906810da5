"""Means, paired ratios and fitted exponents, each with a 95% interval over instances."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from pbco_dist.analysis.curves import Curves, shared_finals

_RESAMPLES = 2000
Row = dict[str, Any]


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def columns(self, name: str) -> Row:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)


def band(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over the first axis, and its Student-t interval."""
    count, centre = len(values), values.mean(axis=0)
    half = stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return centre, centre - half, centre + half


def mean(values: np.ndarray) -> Estimate:
    return Estimate(*map(float, band(values)))


def bootstrap(samples: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> Estimate:
    """A statistic of the columns' means. Rows are instances, and are resampled whole, which keeps pairs."""
    count = len(samples)
    if count == 0:
        return NO_ESTIMATE
    with np.errstate(all="ignore"):
        value = float(statistic(samples.mean(axis=0)[None])[0])
        if count == 1 or not np.isfinite(value):
            return Estimate(value, np.nan, np.nan)
        rng, batch = np.random.default_rng(0), max(min(_RESAMPLES, 4_000_000 // samples.size), 1)
        means = [samples[rng.integers(count, size=(batch, count))].mean(axis=1) for _ in range(_RESAMPLES // batch)]
        low, high = np.percentile(statistic(np.concatenate(means)), [2.5, 97.5])
    return Estimate(value, float(low), float(high))


def is_clearly_positive(cell: Curves) -> bool:
    """Whether the regret stands clear of 0, of the comparator's error and of rounding. Else a ratio means nothing."""
    least = max(np.nan_to_num(cell.gap), 1e-9 * float(np.abs(cell.loss[:, -1]).mean()))
    return cell.has_regret and bool(cell.final.min() > least or mean(cell.final).low > least)


def ratio(cell: Curves, other: Curves) -> Estimate:
    if not (is_clearly_positive(cell) and is_clearly_positive(other)):
        return NO_ESTIMATE
    return bootstrap(
        shared_finals([cell, other]), lambda means: np.where(means[:, 1] > 0, means[:, 0] / means[:, 1], np.nan)
    )


def difference(cell: Curves, other: Curves) -> Estimate:
    pairs = shared_finals([cell, other])
    return mean(pairs[:, 0] - pairs[:, 1]) if len(pairs) else NO_ESTIMATE


def share_of_gain(cell: Curves) -> Estimate:
    """0 at the best fixed action's loss, and 1 at that of the best action for each round."""
    gains = np.column_stack([cell.fixed[:, -1] - cell.loss[:, -1], cell.fixed[:, -1] - cell.oracle[:, -1]])
    if not gains[:, 1].mean() > 1e-6 * np.abs(cell.fixed[:, -1]).mean():
        return NO_ESTIMATE
    return bootstrap(gains, lambda means: means[:, 0] / means[:, 1])


def exponent(sizes: Sequence[float] | np.ndarray, samples: np.ndarray) -> Estimate:
    """The slope of log mean regret against log size."""
    centred = np.log(sizes) - np.log(sizes).mean()
    return bootstrap(samples, lambda means: np.log(means) @ centred / (centred @ centred))
