"""Finds the few values that lie far from all the others."""

from typing import NamedTuple

import numpy as np

_WIDTHS = 10  # a wild value lies this many times the central 98%'s width beyond it
_FEWEST, _SAMPLE = 8, 5000


class Survey(NamedTuple):
    low: float
    high: float
    median: float
    usual: tuple[float, float]  # the range without wild values
    inflation: float = 1.0  # the factor by which wild values raise the standard deviation


def survey(values: np.ndarray) -> Survey:
    ordered = values[~np.isnan(values)]
    count, trimmed, low, high = len(ordered), max(len(ordered) // 100, 1), float(ordered.min()), float(ordered.max())
    central = np.ptp(np.quantile(ordered[:: max(count // _SAMPLE, 1)], [0.05, 0.95]))
    ordered.partition(count // 2)
    median = ordered[count // 2] if count % 2 else np.mean([ordered[: count // 2].max(), ordered[count // 2]])
    found = Survey(low, high, float(median), (low, high))
    if count > _SAMPLE and high - low < _WIDTHS * central:  # nothing can be wild, so spare the sort
        return found
    ordered.sort()
    if count < _FEWEST or not (width := ordered[-1 - trimmed] - ordered[trimmed]):
        return found
    first = np.searchsorted(ordered, ordered[trimmed] - _WIDTHS * width)
    usual = ordered[first : np.searchsorted(ordered, ordered[-1 - trimmed] + _WIDTHS * width, "right")]
    inflation = float(ordered.std() / usual.std()) if len(usual) < count and usual.std() else 1.0
    return found._replace(usual=(float(usual[0]), float(usual[-1])), inflation=inflation)
