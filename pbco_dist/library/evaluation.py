"""A policy's mean loss, estimated from a log that another policy played. docs/logs.md has the method.

The estimate is doubly robust: a model of the loss at the policy's actions, corrected by the model's errors on the
logged rounds whose action lay within a bandwidth of the policy's.
"""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats, Ints
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.learners.auto import regression, shape
from pbco_dist.learners.auto.actions import Actions
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.logger import Logger
from pbco_dist.learners.auto.logs import Log
from pbco_dist.library.estimate import Estimate

_Z = 1.96
_FEWEST_ROWS, _LEAST_SAMPLE_SIZE = 100, 20
_BANDWIDTHS = 0.7 ** np.arange(1, 14)  # in deviations of the logged actions around their centre
_EXPLAINED = 0.15  # actions count as a function of the context if less than this share of their deviation is left
_RARE = 0.002  # a context is not covered if the log comes near its action with less than this chance
_MOST_UNCOVERED = 0.2
_UNSEEN = 2.0  # rare large losses that the rounds near the policy may have missed by chance
_DOUBT = 0.6  # the share of the model's correction for the bandwidth that may be wrong


def require_exploration(log: Log, actions: Actions, is_label: Ints) -> tuple[Design, Logger]:
    if len(log.losses) < _FEWEST_ROWS:
        raise InputError(f"The log has {len(log.losses)} usable rounds, and an estimate needs {_FEWEST_ROWS}.")
    played, remedy = actions.all_to_unit(log.actions), "so it cannot tell what other actions would have cost"
    if not np.ptp(played):
        raise InputError(f"The log has no exploration: it always played {log.actions[0]:.6g}, {remedy}.")
    with one_quiet_thread():
        design = Design(log.contexts, is_label)
        logger = Logger(design, played, has_trees=True)
    is_explained = logger.deviation < _EXPLAINED * played.std()
    if is_explained and log.densities is not None:  # they may vouch for exploration that is real, but narrow
        widths = 1 / (log.densities * actions.per_unit(log.actions))
        is_certain = actions.is_integer and np.nanmin(log.densities) >= 1
        is_explained = (
            is_certain
            or np.nanmedian(widths) > 10 * logger.deviation
            or (np.ptp(log.densities) == 0 and np.nanmax(log.densities) == 1)
        )
    if is_explained:
        raise InputError(
            f"The log shows no exploration: its actions follow from the contexts, {remedy}. "
            "Log actions with some randomness, and their densities."
        )
    return design, logger


class _LossModel(NamedTuple):
    logged: Floats  # at the logged actions
    greedy: Floats  # and at the policy's
    largest: float  # of its errors, but for a few freaks


def _model_loss(design: Design, played: Floats, greedy: Floats, losses: Floats, deviation: float) -> _LossModel:
    """A shape in the distance from the policy's action, a baseline, and trees for the rest."""
    found, baselines = shape.flat(deviation / 2), np.full(len(losses), losses.mean())
    spots = found.spots(played - greedy)
    for _ in range(3):
        found = shape.refit(found, spots, losses - baselines)
        baselines = regression.additive_fit(design, losses - spots.read(found.means)).fitted
    logged, at_greedy = baselines + spots.read(found.means), baselines + found.spots(np.zeros(1)).read(found.means)
    inputs = [np.column_stack([design.places, greedy, own, own - greedy]) for own in (played, greedy)]
    rest = regression.cross_fit(inputs[0], losses - logged, inputs[1])
    return _LossModel(
        logged + rest[0], at_greedy + rest[1], float(np.quantile(np.abs(losses - logged - rest[0]), 0.999))
    )


def _weights(log: Log, actions: Actions, logger: Logger, greedy: Floats, bandwidth: float) -> Floats:
    """For a round near the policy's action, one over the chance of that. 0 for the others."""
    centres = actions.all_to_unit(greedy)
    low, high = (actions.all_nearest(centres + side * bandwidth, actions.range) for side in (-1, 1))
    is_near, half = (low <= log.actions) & (log.actions <= high), 0.5 * actions.is_integer
    if log.densities is None:
        ends = actions.all_to_unit(low - half), actions.all_to_unit(high + half)
        chances = logger.chances(np.where(ends[0] <= 0, -np.inf, ends[0]), np.where(ends[1] >= 1, np.inf, ends[1]))
        return is_near / np.maximum(chances, 1 / len(chances))
    return np.where(is_near & (log.densities > 0), 1 / (log.densities * (high - low + 2 * half)), 0.0)


class _Trial(NamedTuple):
    bandwidth: float
    mean: float
    error: float  # standard
    bias: float  # that the bandwidth may leave
    sample_size: float


def _try(bandwidth: float, weights: Floats, losses: Floats, model: _LossModel) -> _Trial:
    weights = weights / weights.sum()
    residuals, sample_size = losses - model.logged, 1 / float(weights @ weights)
    correction = float(weights @ residuals)
    influences = (model.greedy - model.greedy.mean()) / len(losses) + weights * (residuals - correction)
    error = np.sqrt(influences @ influences * (1 + 4 / sample_size) + _UNSEEN * (model.largest / sample_size) ** 2)
    bias = _DOUBT * abs(float(weights @ (model.logged - model.greedy)))
    return _Trial(bandwidth, float(model.greedy.mean()) + correction, float(error), bias, sample_size)


def evaluate(log: Log, greedy: Floats, actions: Actions, is_label: Ints) -> Estimate:
    design, logger = require_exploration(log, actions, is_label)
    played, centres = actions.all_to_unit(log.actions), actions.all_to_unit(greedy)
    reach = np.maximum(logger.deviation / 2, actions.is_integer * 0.5 / actions.per_unit(greedy))
    uncovered = float(np.mean(logger.chances(centres - reach, centres + reach) < _RARE))
    if uncovered > _MOST_UNCOVERED:
        raise InputError(
            f"The log cannot tell: in {uncovered:.0%} of its contexts it hardly ever played near the learner's action. "
            "Use a log that explores more widely, or the learner's own."
        )
    origin, unit = float(log.losses.mean()), float(log.losses.std()) or 1.0
    losses = (log.losses - origin) / unit
    with one_quiet_thread():
        model = _model_loss(design, played, centres, losses, logger.deviation)
        weighed = ((own, _weights(log, actions, logger, greedy, own)) for own in logger.deviation * _BANDWIDTHS)
        trials = [_try(own, weights, losses, model) for own, weights in weighed if weights.any()]
    trials = [trial for trial in trials if trial.sample_size >= _LEAST_SAMPLE_SIZE]
    if not trials:
        raise InputError(
            f"The log cannot tell: its rounds near the learner's actions count for fewer than {_LEAST_SAMPLE_SIZE}. "
            "Use a longer log, or one that explores more widely."
        )
    best = min(_without_contradicted(trials), key=lambda trial: trial.error**2 + trial.bias**2)
    # Where the log does not cover a context, its loss could be any of those in the log.
    margin = _Z * best.error + best.bias + uncovered * float(np.ptp(np.quantile(losses, [0.005, 0.995])))
    mean, low, high = (origin + unit * (best.mean + side * margin) for side in (0, -1, 1))
    return Estimate(mean, low, high, origin, best.sample_size, uncovered, float(best.bandwidth))


def _without_contradicted(trials: list[_Trial]) -> list[_Trial]:
    """Lepski's rule: a bandwidth is too wide if a narrower one disagrees with it. `trials` get ever narrower."""
    return [
        trial
        for index, trial in enumerate(trials)
        if all(abs(trial.mean - other.mean) <= _Z * other.error + other.bias for other in trials[index + 1 :])
    ]
