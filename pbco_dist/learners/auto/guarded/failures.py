"""Rounds that crashed or timed out, and so have no loss. The models are given one that is worse than any other."""

import numpy as np
from scipy import special

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.method import capped

_PENALTY = 2.0  # times the span of the other losses
_FEWEST, _PARTS, _CHANCE = 20, 6, 1e-3  # failures; parts of a knob's values; and how unlikely a link to those must be


def cost(losses: Floats) -> float:
    if not len(losses := losses[losses == losses]):
        return 1.0
    losses = capped(losses)
    return float(losses.max() + _PENALTY * (np.ptp(losses) or abs(losses.max()) or 1.0))


def are_by_chance(played: Floats, has_failed: np.ndarray) -> bool:
    """Whether they are about as common at all values of each knob. Their cost would then only add noise."""
    if not _FEWEST <= np.count_nonzero(has_failed) < len(has_failed) / 2:
        return False
    rate = has_failed.mean()
    for numbers in np.nan_to_num(played.T, nan=np.inf):
        edges = np.quantile(numbers, [0.02, *np.arange(1, _PARTS) / _PARTS, 0.98], method="lower")
        parts = np.searchsorted(edges, numbers) + np.searchsorted(edges, numbers, "right")
        counts, failed = np.bincount(parts), np.bincount(parts, has_failed)
        if special.bdtrc(failed - 1, counts, rate).min() < _CHANCE / len(counts) / len(played.T):
            return False
    return True
