"""Rounds that are not independent: neighbours in time, groups that share an action, and copies of one round."""

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.offpolicy.log import CERTAIN, Log

_NOTABLE = 0.02  # the share of a variance that is worth a remedy
_FEWEST_LEVELS, _FEWEST_REPEATS = 10, 5


def by_time(values: Floats, units: Ints) -> Floats:
    """The part of each value that the neighbouring units foretell, as in a trend or a season. 0 unless it is clear."""
    codes = np.unique(units, return_inverse=True)[1]
    means = np.bincount(codes, values - values.mean()) / np.bincount(codes)
    count, sums, places = len(means), np.append(0, np.cumsum(means)), np.arange(len(means))
    # Each pair of neighbours counts twice, which doubles what chance explains.
    best, found = max(2 * CERTAIN**2 / count, _NOTABLE), np.zeros(count)
    for reach in 3 ** np.arange(int(np.log(max(count / 4, 1)) / np.log(3)) + 1) if count > 8 else ():
        low, high = np.maximum(places - reach, 0), np.minimum(places + reach + 1, count)
        around = (sums[high] - sums[low] - means) / (high - low - 1)
        product, size = means @ around, around @ around
        if product > 0 and (share := product**2 / (size * (means @ means))) > best:
            best, found = share, around * min(product / size, 1.0)
    return found[codes]


def fingerprints(*columns: Floats) -> Ints:
    """The same number for rows that are the same. A missing value adds nothing, so columns may be added later."""
    found = np.zeros(len(columns[0]), np.uint64)
    for place, column in enumerate(columns):
        bits = (np.asarray(column, np.float64) + 0.0).view(np.uint64) ^ np.uint64(place * 0x9E3779B97F4A7C15 % 2**64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(factor)
        found += np.where(column == column, bits ^ (bits >> np.uint64(29)), np.uint64(0))
    return (found >> np.uint64(1)).astype(np.int64)


def whole_rows(log: Log) -> Ints:
    return fingerprints(*log.actions.T, log.losses, *log.contexts.T)


def _pairs(values: np.ndarray) -> float:
    """How many pairs are equal."""
    counts = np.unique(values, return_counts=True)[1].astype(float)
    return float(counts @ (counts - 1) / 2)


def copies(log: Log) -> Ints | None:
    """Groups, if rows repeat so that the same context, or the same action, nearly always means the same round."""
    pairs = _pairs(prints := whole_rows(log))
    if pairs < 0.05 * len(prints):
        return None
    alike = min(_pairs(fingerprints(*own.T)) for own in (log.actions, log.contexts) if own.size)
    return prints if pairs > 0.9 * alike and len(np.unique(prints)) >= 2 * _FEWEST_LEVELS else None


def sharing_an_action(actions: Floats, residuals: Floats, has_order: bool) -> Ints | None:
    return _shared_shocks(actions, residuals) if (found := _runs(actions)) is None and has_order else found


def _runs(actions: Floats) -> Ints | None:
    """Groups, if the action changes from row to row far less often than a new draw would make it."""
    changes, count = np.diff(actions) != 0, len(actions)
    expected = (1 - _pairs(actions) / (count * (count - 1) / 2)) * (count - 1)
    return np.append(0, np.cumsum(changes)) if 0 < changes.sum() < 0.6 * expected - CERTAIN * expected**0.5 else None


def _shared_shocks(actions: Floats, residuals: Floats) -> Ints | None:
    """Groups, if the loss of each repeated action strays from its neighbours' up and down, and by more than chance."""
    levels, codes, counts = np.unique(actions, return_inverse=True, return_counts=True)
    if not _FEWEST_LEVELS <= len(levels) <= len(actions) / _FEWEST_REPEATS:
        return None
    means = np.bincount(codes, residuals) / counts
    within = np.bincount(codes, (residuals - means[codes]) ** 2)
    variances = (within + within.sum() / (len(actions) - len(levels))) / counts**2
    left = (levels[2:] - levels[1:-1]) / (levels[2:] - levels[:-2])
    strays = means[1:-1] - left * means[:-2] - (1 - left) * means[2:]
    errors = np.sqrt(variances[1:-1] + left**2 * variances[:-2] + (1 - left) ** 2 * variances[2:]) + 1e-300
    is_rough = np.median(np.abs(strays) / errors) > 0.7 + 3.5 / np.sqrt(len(levels))
    return codes if is_rough and np.mean(np.sign(strays[1:] * strays[:-1])) < -0.1 else None


def is_explained_by(labels: Ints, values: Floats) -> bool:
    """Whether values with the same label are clearly more alike than others."""
    _, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    if not 1 < len(counts) < len(values) - CERTAIN**2 or not values.var():
        return False
    freedom = len(values) - len(counts)
    within = np.sum((values - (np.bincount(codes, values) / counts)[codes]) ** 2) / freedom
    return bool(1 - within / values.var() > max(0.1, CERTAIN * np.sqrt(2 * len(counts) / (freedom * len(values)))))
