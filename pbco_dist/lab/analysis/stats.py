"""Means, paired ratios and fitted exponents, each with a 95% interval over instances."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from pbco_dist.lab.analysis.curves import Curves, shared_finals

_RESAMPLES, _MOST_KEPT = 2000, 500
_RANKS, _ENDS = np.linspace(0, 1, _RESAMPLES), np.array([0.025, 0.975])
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
    """`band` for a vector. A report takes many of these, and of few values each."""
    count = len(values)
    centre = float(np.add.reduce(values)) / count if count else np.nan
    if count < 2 or not math.isfinite(centre):
        return Estimate(centre, np.nan, np.nan)
    deviations = values - centre
    half = float(stdtrit(count - 1, 0.975)) * math.sqrt(deviations @ deviations / (count - 1) / count)
    return Estimate(centre, centre - half, centre + half)


def bootstrap(samples: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> Estimate:
    """A statistic of the columns' means. Rows are instances, and are resampled whole, which keeps pairs."""
    count = len(samples)
    if count == 0:
        return NO_ESTIMATE
    with np.errstate(all="ignore"):
        value = float(statistic(np.add.reduce(samples, keepdims=True) / count)[0])
        if count == 1 or not math.isfinite(value):
            return Estimate(value, np.nan, np.nan)
        if count <= _MOST_KEPT:
            shares, repeats = _kept_resamples(count)
            found = np.repeat(statistic(shares @ samples), repeats)
        else:
            found = np.concatenate([statistic(shares @ samples) for shares in _resamples(count)])
    found.sort()
    if math.isnan(found[-1]):  # NaN sorts last
        return Estimate(value, np.nan, np.nan)
    return Estimate(value, *np.interp(_ENDS, _RANKS, found).tolist())


def _resamples(count: int) -> Iterator[np.ndarray]:
    """Blocks of rows. A row has each instance's share of one resample."""
    rng, rows = np.random.default_rng(0), max(_RESAMPLES * _MOST_KEPT // count, 1)
    for start in range(0, _RESAMPLES, rows):
        drawn = rng.integers(count, size=(min(rows, _RESAMPLES - start), count))
        yield np.array([np.bincount(own, minlength=count) for own in drawn]) / count


@functools.lru_cache(maxsize=8)
def _kept_resamples(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, and how often each was drawn. Cells with as many instances share them."""
    return np.unique(next(_resamples(count)), axis=0, return_counts=True)


def is_clearly_positive(cell: Curves) -> bool:
    """Whether the regret stands clear of 0, of the comparator's error and of rounding. Else a ratio means nothing."""
    finals, losses = cell.final.tolist(), cell.loss[:, -1].tolist()
    least = max(cell.gap if cell.gap > 0 else 0.0, 1e-9 * sum(map(abs, losses)) / len(losses))
    return cell.has_regret and (min(finals) > least or mean(cell.final).low > least)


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
    gains = np.column_stack([cell.fixed - cell.loss[:, -1], cell.fixed - cell.oracle])
    if not gains[:, 1].mean() > 1e-6 * np.abs(cell.fixed).mean():
        return NO_ESTIMATE
    return bootstrap(gains, lambda means: means[:, 0] / means[:, 1])


def exponent(sizes: Sequence[float] | np.ndarray, samples: np.ndarray) -> Estimate:
    """The slope of log mean regret against log size."""
    centred = np.log(sizes)
    centred -= centred.sum() / len(centred)
    weights = centred / (centred @ centred)
    return bootstrap(samples, lambda means: np.log(means) @ weights)
