"""Whether the problem has changed: quick looks at each batch of losses, and closer ones at each refit."""

import math

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import additive
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.ideal import Steps

BATCH, LONGEST_BATCH = 48, 192  # losses between two quick looks: more as the history grows
_JUMP = 4.0  # standard deviations of a single loss, for the median of a batch
_SLACK, _ALARM = 0.1, 6.0  # of a CUSUM of surprises: in deviations of a loss, and in standard errors of a batch
_LARGEST_SURPRISE = 3.0

_FEWEST_ROWS, _PIECES = 160, 8
_RISE_EVIDENCE = 4.0  # standard errors
# χ² for a move of the best action in all contexts together; and, beyond what noise gives, for a change by context.
_COMMON_DRIFT, _DRIFT_DEVIATIONS, _DRIFT_MARGIN = 20.0, 4.0, 12.0
_ABRUPT = 5.0  # times that limit


def has_jumped(surprises: Floats, deviations: Floats, level: float) -> bool:
    """`surprises` are a batch's losses less the expected ones, and `level` their median in the batch before."""
    return bool(
        2 * np.count_nonzero(np.abs(surprises - level) > _JUMP * deviations) > len(surprises)
        and surprises.mean() > level
    )


def unease(before: float, surprises: Floats, deviations: Floats) -> float:
    """A running sum of losses above the expected. At 1 it is worth an early refit."""
    scores = (surprises / (deviations + 1e-300)).clip(-_LARGEST_SURPRISE, _LARGEST_SURPRISE)
    return max(before + (float(scores.mean()) - _SLACK) * math.sqrt(len(scores)) / _ALARM, 0.0)


def review(draft: Draft, steps: Steps, last_number: float) -> tuple[int, float]:
    """How many of the oldest rounds to forget, and by how much losses have lately risen or slowly fallen."""
    count = draft.count
    forgotten = _outdated(draft.design, *steps, count * 3 // 4, False)
    # Near a sharp minimum, exploration is too narrow to feel that it has moved. The loss shows it.
    new = count - int(np.searchsorted(draft.rounds.numbers, last_number, "right"))
    start, residuals = count - min(max(new, _FEWEST_ROWS // 4, count // 64), count // 4), draft.residuals()
    if rise := _rise(residuals + draft.levels / draft.scales, start):
        forgotten = max(forgotten, _outdated(draft.design, residuals, 1 / draft.variances(), start, True))
    # Losses that have slowly fallen may have left the policy behind as well.
    levels = draft.levels[count % _PIECES :].reshape(_PIECES, -1).mean(axis=1)
    return forgotten, max(rise, float(levels[0] - levels[-1]))


def _rise(residuals: Floats, start: int) -> float:
    """By how much the latest losses clearly exceed those of the best earlier stretch, given context and action."""
    if len(residuals) < _FEWEST_ROWS:
        return 0.0
    late, pieces = residuals[start:], residuals[start % _PIECES : start].reshape(_PIECES, -1)
    error = math.sqrt(max(late.var(), residuals.var()) * (1 / len(late) + 1 / pieces.shape[1]))
    return max(float(late.mean() - pieces.mean(axis=1).min()) - _RISE_EVIDENCE * error, 0.0)


def _outdated(design: Design, residuals: Floats, weights: Floats, start: int, has_level: bool) -> int:
    """How many of the oldest rounds to forget, because the rounds from `start` on ask for another fit.

    With `has_level`, a change that is the same in all contexts does not count.
    """
    count = len(residuals)
    if count < _FEWEST_ROWS or not (weights[:start].any() and weights[start:].any()):
        return 0
    rows, columns, _ = additive.functions(design, np.eye(1, 1 + 2 * len(design.lines))[0])
    dense, weights = np.column_stack([np.ones(count), residuals]), weights / weights.sum()
    early = additive.gram(design, rows, columns, np.sqrt(weights[:start]), dense[:start])
    late = additive.gram(design, rows, columns, np.sqrt(weights[start:]), dense[start:], start)
    # The larger counts for both: rare large losses may have fallen in one part only.
    noise = max(_noise(weights[part], residuals[part]) for part in (slice(start), slice(start, None)))
    if not noise > 0:
        return 0
    common, size = _difference(early[-2:, -2:], late[-2:, -2:]) / noise, len(columns) + 1
    excess = 0.0 if has_level else common / _COMMON_DRIFT
    if count - start > 4 * size:
        limit = size + _DRIFT_DEVIATIONS * math.sqrt(2 * size) + _DRIFT_MARGIN
        excess = max(excess, (_difference(early, late) / noise - common) / limit)
    return start if excess > _ABRUPT and has_level else count // 2 if excess > 1 else 0


def _noise(weights: Floats, residuals: Floats) -> float:
    centred = residuals - weights @ residuals / weights.sum()
    return float(((weights * centred) ** 2).sum() / weights.sum())


def _difference(early: Floats, late: Floats) -> float:
    """Wald's χ² between two regressions with noise 1, each given by the products of its columns and its target."""
    inverses = [np.linalg.inv(own[:-1, :-1] + 1e-6 * own[-2, -2] * np.eye(len(own) - 1)) for own in (early, late)]
    gap = inverses[0] @ early[:-1, -1] - inverses[1] @ late[:-1, -1]
    return float(gap @ np.linalg.solve(inverses[0] + inverses[1], gap))
