"""Finds the few values that lie far from all the others."""

from typing import NamedTuple

import numpy as np

_WIDTHS = 10  # a wild value lies this many times the central 98%'s width beyond it
_FEWEST = 8


class Survey(NamedTuple):
    low: float
    high: float
    median: float
    usual: tuple[float, float]  # the range without wild values
    inflation: float = 1.0  # the factor by which wild values raise the standard deviation


def survey(values: np.ndarray) -> Survey:
    ordered = np.sort(values[~np.isnan(values)])
    count, trimmed = len(ordered), max(len(ordered) // 100, 1)
    low, high = float(ordered[0]), float(ordered[-1])
    found = Survey(low, high, float(ordered[(count - 1) // 2 : count // 2 + 1].mean()), (low, high))
    if count < _FEWEST or not (width := ordered[-1 - trimmed] - ordered[trimmed]):
        return found
    first = np.searchsorted(ordered, ordered[trimmed] - _WIDTHS * width)
    usual = ordered[first : np.searchsorted(ordered, ordered[-1 - trimmed] + _WIDTHS * width, "right")]
    inflation = float(ordered.std() / usual.std()) if len(usual) < count and usual.std() else 1.0
    return found._replace(usual=(float(usual[0]), float(usual[-1])), inflation=inflation)
