"""Tests of a log against its estimated policy: for exploration, densities, missing losses and the loss's sign."""

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.knobs import Knob
from pbco_dist.offpolicy.behaviour import Behaviour
from pbco_dist.offpolicy.log import CERTAIN, FEWEST_ROWS, Log
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design

_EXPLAINED = 0.15  # actions count as a function of the context if less than this share of their deviation is left
_BINS = 8  # of the action, among which shares and means are compared
_NOTABLE = 0.02  # a share that is worth a warning


def is_blind(log: Log, found: Behaviour, knob: Knob) -> bool:
    if found.deviation > _EXPLAINED * found.actions.std():
        return False
    if log.densities is None:
        return True
    # Densities may vouch for exploration that is real, but narrow.
    widths = 1 / (log.densities * knob.scale.per_unit(log.actions))
    is_certain = np.nanmin(log.densities) >= 1 and (knob.is_stepped or np.nanmax(log.densities) == 1)
    return bool(is_certain or np.nanmedian(widths) > 10 * found.deviation)


def is_clipped(actions: Floats) -> np.ndarray:
    """Whether each is one of many at an end of the log's range. Those have no density."""
    at_ends = [actions == end for end in (actions.min(), actions.max())]
    return np.any([own & (own.mean() >= 0.01) for own in at_ends], axis=0)


def estimated_densities(log: Log, found: Behaviour, knob: Knob) -> Floats:
    """Per unit of the action, or for steps their probabilities."""
    if not knob.is_stepped:
        return found.densities() / knob.scale.per_unit(log.actions)
    return found.chances(*knob.cells(log.actions)) + 1 / len(log.actions)


def are_densities_plausible(log: Log, found: Behaviour, knob: Knob) -> bool:
    """True ones foretell the actions at least as well as estimated ones, and not vastly better."""
    if log.densities is None or knob.is_stepped:
        return True
    given = log.densities * knob.scale.per_unit(log.actions)
    rows = found.explores & (given > 0) & (log.actions > log.actions.min()) & (log.actions < log.actions.max())
    if np.count_nonzero(rows) < FEWEST_ROWS / 2:
        return True
    ours, theirs = np.log(found.densities()[rows]), np.log(given[rows])
    excess, is_even = float(np.mean(theirs - ours)), not np.ptp(log.densities[rows])
    error = CERTAIN * float(np.std(theirs - ours) / np.sqrt(len(ours)))
    is_opposed = not is_even and ours.std() > 0.3 and np.corrcoef(ours, theirs)[0, 1] < -0.3
    return -0.2 - error < excess < np.log(2 if is_even else 10) + error and not is_opposed


def _by_action(found: Behaviour, values: Floats) -> tuple[Floats, np.ndarray]:
    """Means and counts of the exploring rounds, in bins of the action's distance from its centre."""
    draws = (found.misses / found.spreads)[found.explores]
    bins = np.searchsorted(np.quantile(draws, np.linspace(0, 1, _BINS + 1)[1:-1]), draws)
    counts = np.bincount(bins)
    return np.bincount(bins, values[found.explores])[counts > 0] / counts[counts > 0], counts[counts > 0]


def cause_of_missing(is_known: np.ndarray, found: Behaviour, design: Design) -> str:
    """`missing` if losses are lost by their action, `uneven` if by their context, and else nothing."""
    if is_known.all():
        return ""
    is_lost = 1.0 - is_known
    expected = plain.additive_fit(design, is_lost).fitted
    means, counts = _by_action(found, is_lost - expected)
    means -= np.average(means, weights=counts)
    if counts @ means**2 > (_BINS + 1.5 * CERTAIN**2) * is_lost[found.explores].var() and np.ptp(means) > _NOTABLE:
        return "missing"
    return "uneven" if expected.var() > _NOTABLE * is_lost.var() and is_lost.mean() > _NOTABLE else ""


def peaks_inside(found: Behaviour, residuals: Floats, independent: float) -> bool:
    """`independent` is the share of the rounds that count."""
    means, counts = _by_action(found, residuals) if found.explores.any() else (np.zeros(0), np.zeros(0))
    if len(means) < 3:
        return False
    top, ends = means.argmax(), [0, -1]
    errors = residuals.std() * np.sqrt((1 / counts[top] + 1 / counts[ends]) / independent)
    is_arch = means[ends].max() <= np.median(means[1:-1])
    return bool(is_arch and (means[top] - means[ends] > 0.8 * CERTAIN * errors).all())
