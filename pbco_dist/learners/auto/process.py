"""The model for short games: a Gaussian process over context and action, which is refitted after every loss.

    loss = baseline(x) + effect(x, action − slopes·x) + noise

Both terms have a Matérn 5/2 covariance. The slopes let the best action follow the context, as the ideal does in a
long game. They, the length scales and the variances are those of the largest posterior density.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from pbco_dist.base.jit import Floats, Ints
from pbco_dist.learners.auto.lottery import Lottery
from pbco_dist.regression import kernels
from pbco_dist.regression.design import Design, places_of

_CANDIDATES = 161  # actions that are compared
_OPTIMISM = 1.5  # standard deviations that are taken off an action's mean loss
_BLUR = 0.1  # an action whose bound is higher by this many deviations is e times less likely
_NEARLY_BEST = 0.3  # and one whose mean is higher by this many counts e times less as one of the best
_RETUNING = 1.25  # the rounds grow by this factor between two searches for the parameters
_ITERATIONS = 25  # of one search


class _Parameters(NamedTuple):
    """All but the slopes are logarithms. A rate is one over a length scale."""

    baseline_rates: Floats
    effect_rates: Floats
    slopes: Floats
    action_rate: float
    baseline_variance: float
    effect_variance: float
    noise_variance: float

    @classmethod
    def of(cls, scores: Floats) -> "_Parameters":
        means, deviations = _prior(len(scores) // 3 - 1)
        vector = means + deviations * scores
        return cls(*vector[:-4].reshape(3, -1), *vector[-4:])

    def points(self, features: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """For the baseline and for the effect, in length scales."""
        along = (actions - features @ self.slopes) * math.exp(self.action_rate)
        return features * np.exp(self.baseline_rates), np.column_stack([features * np.exp(self.effect_rates), along])


def _prior(width: int) -> tuple[Floats, Floats]:
    """The parameters' means and deviations. The more features there are, the less each is expected to matter."""
    shrink = math.log(max(width, 1)) / 2
    means = np.repeat([-1.5 - shrink, -1.5 - shrink, 0.0], width)
    deviations = np.repeat([1.2, 1.2, 0.15 * math.exp(-shrink)], width)
    return np.append(means, [1.4, -1.0, 0.0, -3.0]), np.append(deviations, [0.6, 2.0, 1.5, 3.0])


def _squares(first: Floats, second: Floats) -> Floats:
    return np.maximum((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T, 0)


def _matern(squares: Floats, log_variance: float) -> tuple[Floats, Floats]:
    """The covariance at these squared distances, and its derivative by them."""
    distances = np.sqrt(5 * squares)
    decay = np.exp(log_variance - distances)
    lower = (1 + distances) * decay
    return lower + 5 / 3 * squares * decay, -5 / 6 * lower


def _factor(covariances: Floats, own: _Parameters) -> Floats:
    noise = math.exp(own.noise_variance) + 1e-8 * covariances[0, 0]
    return linalg.cholesky(covariances + 1 + noise * np.eye(len(covariances)), lower=True, check_finite=False)


def surprise(scores: Floats, features: Floats, actions: Floats, losses: Floats) -> tuple[float, Floats]:
    """Minus the log posterior density of parameters that lie `scores` deviations from their means, and its gradient."""
    own = _Parameters.of(scores)
    points = own.points(features, actions)
    sizes = own.baseline_variance, own.effect_variance
    terms = [_matern(_squares(p, p), size) for p, size in zip(points, sizes, strict=True)]
    factor = _factor(terms[0][0] + terms[1][0], own)
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    weights = inverse @ losses
    by_covariance = (inverse - np.outer(weights, weights)) / 2
    by_squares = [by_covariance * slope for _, slope in terms]
    pulls = [4 * (s.sum(axis=1)[:, None] * p - s @ p) for s, p in zip(by_squares, points, strict=True)]
    baseline_rates, effect_rates = ((pull * p).sum(axis=0) for pull, p in zip(pulls, points, strict=True))
    slopes = -math.exp(own.action_rate) * pulls[1][:, -1] @ features
    variances = [*(np.vdot(by_covariance, k) for k, _ in terms), np.trace(by_covariance) * math.exp(own.noise_variance)]
    gradient = np.concatenate([baseline_rates, effect_rates[:-1], slopes, effect_rates[-1:], variances])
    value = losses @ weights / 2 + np.log(factor.diagonal()).sum() + scores @ scores / 2
    return float(value), gradient * _prior(features.shape[1])[1] + scores


@dataclass(frozen=True)
class Process:
    contexts: Floats
    is_label: Ints
    actions: Floats
    losses: Floats  # standardised
    scores: Floats  # the parameters, in deviations from their prior means
    tuned_rows: int  # from which they were found

    @functools.cached_property
    def _design(self) -> Design:
        return Design(self.contexts, self.is_label)

    def features(self, contexts: Floats) -> Floats:
        """A line for each number, and an indicator for each label."""
        knots = self._design.knots
        functions = np.concatenate([self._design.lines, self._design.curves * knots.is_label[:, None, None]], axis=1)
        (columns, kinds), count = np.array(np.nonzero(functions.any(axis=2))), len(contexts)
        out = np.empty((count, len(columns)))
        kernels.expand(functions[columns, kinds], columns, places_of(knots, contexts), np.ones(count), out)
        return out

    @functools.cached_property
    def _solved(self) -> tuple[_Parameters, tuple[Floats, Floats], Floats, Floats]:
        own = _Parameters.of(self.scores)
        first, second = points = own.points(self.features(self.contexts), self.actions)
        baseline = _matern(_squares(first, first), own.baseline_variance)[0]
        factor = _factor(baseline + _matern(_squares(second, second), own.effect_variance)[0], own)
        return own, points, factor, linalg.cho_solve((factor, True), self.losses, check_finite=False)

    def _with_rounds(self, features: Floats, actions: Floats) -> Floats:
        """The effect's covariance between these actions in one context, and each round."""
        own, (_, seen), _, _ = self._solved
        points = own.points(np.tile(features, (len(actions), 1)), actions)[1]
        squares = _squares(points[:1, :-1], seen[:, :-1]) + (points[:, -1:] - seen[:, -1]) ** 2
        return _matern(squares, own.effect_variance)[0]

    def greedy(self, contexts: Floats) -> Floats:
        """The action with the least mean loss, within the span of those that were tried."""
        grid = np.linspace(self.actions.min(), self.actions.max(), _CANDIDATES)
        return grid[[(self._with_rounds(row, grid) @ self._solved[3]).argmin() for row in self.features(contexts)]]

    def posterior(self, context: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The mean of each action's effect, and the deviation of its difference from the best actions'."""
        own, _, factor, weights = self._solved
        between = self._with_rounds(self.features(context[None])[0], actions)
        prior = _matern(((actions[:, None] - actions) * math.exp(own.action_rate)) ** 2, own.effect_variance)[0]
        means = between @ weights
        solved = linalg.solve_triangular(factor, between.T, lower=True, check_finite=False)
        covariance = prior - solved.T @ solved
        best = means.argmin()
        rivals = special.softmax(-means / (_NEARLY_BEST * math.sqrt(max(covariance[best, best], 1e-12))))
        variances = covariance.diagonal() - 2 * covariance @ rivals + rivals @ covariance @ rivals
        return means, np.sqrt(np.maximum(variances, 1e-12))

    def lottery(self, context: Floats, low: float, high: float, rounded: Callable[[Floats], Floats]) -> Lottery:
        """Actions from `low` to `high` are likely where the loss could be lowest."""
        grid = np.linspace(low, high, _CANDIDATES)
        means, deviations = self.posterior(context, rounded(grid))
        bounds = means - _OPTIMISM * deviations
        chances = special.softmax(-bounds / (_BLUR * deviations[bounds.argmin()]))
        half = max(grid[1] - grid[0], 1e-12) / 2
        return Lottery(0.5, 1.0, chances.tolist(), 1.0, low - half, high + half)


def refit(old: Process | None, contexts: Floats, actions: Floats, losses: Floats, is_label: Ints) -> Process:
    losses = losses / np.abs(losses).max()  # first, so that no square overflows
    new = Process(contexts, is_label, actions, (losses - losses.mean()) / losses.std(), np.zeros(0), len(losses))
    features = new.features(contexts)
    starts = [np.zeros(3 * features.shape[1] + 4)]
    if old and len(old.scores) == len(starts[0]):
        if len(losses) < _RETUNING * old.tuned_rows:
            return replace(new, scores=old.scores, tuned_rows=old.tuned_rows)
        starts.append(old.scores)
    settings = {"jac": True, "bounds": [(-4, 4)] * len(starts[0]), "options": {"maxiter": _ITERATIONS}}
    found = (optimize.minimize(surprise, own, (features, actions, new.losses), **settings) for own in starts)
    return replace(new, scores=min(found, key=lambda own: own.fun).x)
