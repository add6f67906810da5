"""Whether the problem has changed: a quick look at each batch of losses, and a closer one at each refit."""

import math

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.ideal import Steps
from pbco_dist.regression.additive import EVIDENCE, scores_of
from pbco_dist.regression.design import Design, sampled
from pbco_dist.regression.shape import Shape, Spots

CERTAIN = 4.0  # standard errors. These tests are repeated all the time, so they ask for more than the others.
FIRST_TIME = 1.5  # times as much evidence is needed until the problem has once been seen to change
MISFIT = 0.02  # of the losses' spread: no model is nearer than this, even where there is no noise
_SLACK = 0.1  # of the noise's deviation: a smaller rise of the loss is not worth an early refit
_PIECES = 8  # into which the history is split, to find its best stretch


def has_jumped(surprises: Floats, deviations: Floats, level: float, share: float = 0.5) -> bool:
    """`surprises` are a batch's losses less the expected ones, and `level` their median in the batch before."""
    is_far = np.abs(surprises - level) > CERTAIN * deviations
    return bool(is_far.mean() > share and surprises.mean() > level)


def is_abrupt(surprises: Floats, deviations: Floats) -> bool:
    """Whether the losses rose within a few rounds anywhere. A steep trend also takes them far, but not so."""
    means = np.convolve(surprises, np.full(width := BLOCK // 2, 1 / width), "valid")
    return bool((means[width:] - means[:-width]).max() > CERTAIN / 2 * np.median(deviations))


def outage(is_far: np.ndarray) -> np.ndarray:
    """The rounds that lie in a long run of far losses."""
    window = np.ones(BLOCK)
    is_run = np.convolve(is_far, window, "valid") >= 0.9 * BLOCK if len(is_far) >= BLOCK else np.zeros(0, bool)
    return is_far & (np.convolve(is_run, window) > 0) if is_run.any() else np.zeros(len(is_far), bool)


def are_usual(contexts: Floats, others: Floats) -> bool:
    """Whether no column tells these rounds from the others, as it would for a burst of a new kind of request."""
    first, second = (np.nan_to_num(part[sampled(len(part), 256)], nan=np.inf) for part in (contexts, others))
    return all(
        abs(np.mean(a[:, None] > b) - np.mean(a[:, None] < b)) < 0.6 for a, b in zip(first.T, second.T, strict=True)
    )


def cusum(before: float, surprises: Floats, deviations: Floats) -> float:
    """A running sum of losses above the expected. At 1 it is worth an early refit."""
    scores = (surprises / (deviations + 1e-300)).clip(-EVIDENCE, EVIDENCE)
    return max(before + (float(scores.mean()) - _SLACK) * math.sqrt(len(scores)) / (2 * EVIDENCE), 0.0)


def review(
    design: Design,
    steps: Steps,
    residuals: Floats,
    variances: Floats,
    levels: Floats,
    relevance: Floats,
    new: int,
    others: Floats,
    deviation: float,
    bar: float,
) -> tuple[int, float]:
    """How many of the oldest rounds to forget, and by how much losses have lately risen or slowly fallen.

    `new` rounds have come since the last refit. A rise must show with the `others`, the other knobs' regrets, and
    without them: they may be misjudged, and they grow when those knobs explore more. `bar` is 1 or `FIRST_TIME`.
    """
    count = len(residuals)
    if count < _PIECES * BLOCK:
        return 0, 0.0
    # Without noise any misfit is significant. So a first move counts only if it is beyond the exploration's deviation.
    forgotten = count // 2 * (_disagreement(design, *steps, count * 3 // 4, deviation * (bar > 1)).max() > bar)
    # Near a sharp minimum, exploration is too narrow to feel that it has moved. The loss shows it.
    start = count - min(max(new, BLOCK, count // _PIECES**2), count // 4)
    rise = _rise(residuals * relevance + levels, start)
    if rise := rise and min(rise, _rise(residuals * relevance + levels + others, start)):
        by_context = _disagreement(design, residuals, 1 / variances, start, MISFIT)[1:].max(initial=0) / bar
        forgotten = max(forgotten, start if by_context > 2 else count // 2 * (by_context > 1))
    means = levels[count % _PIECES :].reshape(_PIECES, -1).mean(axis=1)
    return int(forgotten), max(rise, float(means[0] - means[-1]))


def has_drifted(design: Design, residuals: Floats, weights: Floats, start: int, bar: float) -> bool:
    """Whether the rounds from `start` disagree with the earlier ones."""
    is_enough = min(start, len(residuals) - start) >= _PIECES
    return is_enough and bool(_disagreement(design, residuals, weights, start).max() > bar)


def has_stayed(
    design: Design, steps: Steps, found: Shape, spots: Spots, residuals: Floats, new: int, rise: float
) -> bool:
    """Whether the `new` rounds prove that the shape still holds, and rule out a move that would explain the rise."""
    if len(residuals) < BLOCK**2:  # so short a history may be that of a best action that keeps moving
        return False
    rows = slice(-max(new, BLOCK), None)
    precisions, costs = 1 / spots.read(found.variances)[rows], spots.read(found.means)[rows]
    costs = costs - np.average(costs, weights=precisions)
    expected, shown = float(precisions @ costs**2), float(precisions @ (costs * (costs + residuals[rows])))
    weights, pulls = steps.weights[rows], (steps.weights * steps.lengths)[rows]
    scores, sizes = scores_of(design.lines[:, :1], design.share_out(pulls, rows), design.share_out(weights, rows))
    total = weights.sum() + 1e-300
    move = (math.sqrt(pulls.sum() ** 2 / total + (scores**2 / (sizes + 1e-300)).sum()) + 2) / math.sqrt(total)
    cost = found.spots(np.array([-move, move])).read(found.means).max()
    return bool(shown > max(expected / 2, EVIDENCE * math.sqrt(expected)) and cost < rise / 2)


def _rise(residuals: Floats, start: int) -> float:
    """By how much the latest losses clearly exceed those of the best earlier stretch, given context and action."""
    late, pieces = residuals[start:], residuals[start % _PIECES : start].reshape(_PIECES, -1)
    error = math.sqrt(max(late.var(), residuals.var()) * (1 / len(late) + 1 / pieces.shape[1]))
    return max(float(late.mean() - pieces.mean(axis=1).min()) - CERTAIN * error, 0.0)


def _disagreement(design: Design, values: Floats, weights: Floats, start: int, least: float = 0.0) -> Floats:
    """Between the rounds before `start` and the rest: in the mean, then in each feature's slope. Above 1 it is real."""
    effects, precisions, noises, variances = [], [], [], []
    for rows in (slice(start), slice(start, None)):
        own, total = weights[rows], weights[rows].sum() + 1e-300
        mean = own @ values[rows] / total
        pulls = own * (values[rows] - mean)
        scores, sizes = scores_of(design.lines[:, :1], design.share_out(pulls, rows), design.share_out(own, rows))
        precisions.append(np.append(total, sizes) + 1e-300)
        effects.append(np.append(mean * total, scores) / precisions[-1])
        noises.append(pulls @ pulls / total)
        squares = (design.lines[:, :1] ** 2 @ design.share_out(pulls**2, rows)[:, :, None])[:, 0, 0]
        variances.append(np.append(pulls @ pulls, squares) / precisions[-1] / precisions[-1])
    # The larger noise counts for both: rare large losses may have fallen in one part only. Or it may go with a feature.
    errors = np.sqrt(np.maximum(max(noises) * (1 / precisions[0] + 1 / precisions[1]), variances[0] + variances[1]))
    return (
        np.abs(effects[0] - effects[1])
        / (np.hypot(errors, least / CERTAIN) + 1e-300)
        / math.sqrt(CERTAIN**2 + 2 * math.log(1 + len(errors)))
    )
