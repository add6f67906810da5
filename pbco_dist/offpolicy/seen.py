"""A small sample of the rows that a learner was fitted to, by which it knows them again."""

import numpy as np

from pbco_dist.core.jit import Ints
from pbco_dist.offpolicy import dependence
from pbco_dist.offpolicy.log import CERTAIN, Log

_KEPT = 2048  # the least fingerprints, which are a random sample
CONCERN = (
    "The learner was fitted to these same rows, which flatters it. So the interval is widened to hold the log's own "
    "loss. Evaluate it on rounds that it has not seen."
)


def remember(kept: Ints, log: Log) -> Ints:
    return np.sort(np.append(kept, dependence.whole_rows(log)))[:_KEPT]


def has_seen(kept: Ints, log: Log) -> bool:
    """Whether more rows are known than in a fresh log. By Good and Turing, that is the share of repeated ones."""
    prints, counts = dependence.whole_rows(log), np.unique(kept, return_counts=True)[1]
    prints = prints[prints <= kept[-1]] if len(kept) == _KEPT else prints
    if not len(kept) or not len(prints):
        return False
    expected, found = 1 - np.count_nonzero(counts == 1) / len(kept), np.isin(prints, kept).mean()
    error = np.sqrt(expected * (1 - expected) * (1 / len(np.unique(prints)) + 2 / len(counts)))
    return bool(found - expected > max(0.1, CERTAIN * error))
