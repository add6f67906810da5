"""The model for short games: a Gaussian process over context and action, which is refitted after every loss.

    loss = baseline(x) + effect(x, action − slopes·x) + noise

Both terms have a Matérn 5/2 covariance. The slopes let the best action follow the context, as the ideal does in a
long game. With several knobs the action is a vector, in which a label is an indicator. The slopes, the length
scales and the variances are those of the largest posterior density.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knobs import excluded
from pbco_dist.core.scales import Range
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto.distributions import ActionDistribution, within
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.interface import Distributions
from pbco_dist.learners.auto.knob_policy import KnobPolicy
from pbco_dist.regression import kernels, plain
from pbco_dist.regression.design import Design, places_of

_CANDIDATES = 161  # actions that are compared
_OPTIMISM = 1.5  # standard deviations that are taken off an action's mean loss
_BLUR = 0.1  # an action whose bound is higher by this many deviations is e times less likely
_NEARLY_BEST = 0.3  # and one whose mean is higher by this many counts e times less as one of the best
_RETUNING = 1.25  # the rounds grow by this factor between two searches for the parameters
_ITERATIONS = 25  # of one search
_SWEEPS = 2  # over the knobs, in the search for the best action
_APART = 0.5  # a label's indicator, as a share of a number's range


class _Parameters(NamedTuple):
    """All but the slopes are logarithms. A rate is one over a length scale."""

    baseline_rates: Floats
    effect_rates: Floats
    slopes: Floats  # by the action's column and by feature
    action_rates: Floats
    baseline_variance: float
    effect_variance: float
    noise_variance: float

    @classmethod
    def of(cls, scores: Floats, columns: int = 1) -> "_Parameters":
        width = (len(scores) - columns - 3) // (2 + columns)
        means, deviations = _prior(width, columns)
        by_feature, rates, variances = np.split(means + deviations * scores, [-3 - columns, -3])
        by_feature = by_feature.reshape(2 + columns, width)
        return cls(by_feature[0], by_feature[1], by_feature[2:], rates, *variances)

    def points(self, features: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """For the baseline and for the effect, in length scales."""
        along = (actions - features @ self.slopes.T) * np.exp(self.action_rates)
        return features * np.exp(self.baseline_rates), np.column_stack([features * np.exp(self.effect_rates), along])


def _prior(width: int, columns: int) -> tuple[Floats, Floats]:
    """The parameters' means and deviations. The more features or knobs there are, the less each should matter."""
    shrink, counts = math.log(max(width, 1)) / 2, [width, width, width * columns, columns, 1, 1, 1]
    means = [-1.5 - shrink, -1.5 - shrink, 0.0, 1.4 - 0.75 * math.log(columns), -1.0, 0.0, -3.0]
    deviations = [1.2, 1.2, 0.15 * math.exp(-shrink), 0.6, 2.0, 1.5, 3.0]
    return np.repeat(means, counts), np.repeat(deviations, counts)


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


def _factor_of(own: _Parameters, first: Floats, second: Floats) -> Floats:
    baseline = _matern(_squares(first, first), own.baseline_variance)[0]
    return _factor(baseline + _matern(_squares(second, second), own.effect_variance)[0], own)


def surprise(scores: Floats, features: Floats, actions: Floats, losses: Floats) -> tuple[float, Floats]:
    """Minus the log posterior density of parameters that lie `scores` deviations from their means, and its gradient."""
    own, width = _Parameters.of(scores, actions.shape[1]), features.shape[1]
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
    slopes = -(np.exp(own.action_rates) * pulls[1][:, width:]).T @ features
    variances = [*(np.vdot(by_covariance, k) for k, _ in terms), np.trace(by_covariance) * math.exp(own.noise_variance)]
    gradient = np.concatenate([baseline_rates, effect_rates[:width], slopes.ravel(), effect_rates[width:], variances])
    value = losses @ weights / 2 + np.log(factor.diagonal()).sum() + scores @ scores / 2
    return float(value), gradient * _prior(width, actions.shape[1])[1] + scores


@dataclass(frozen=True)
class Process:
    contexts: Floats
    is_label: Ints
    actions: Floats  # by round and knob
    losses: Floats  # standardised
    scores: Floats  # the parameters, in deviations from their prior means
    tuned_rows: int  # from which they were found
    sizes: Sequence[int] = (0,)  # how many labels each knob has, or 0 for a number
    first_number = 0.0
    _awaited = None  # the effect's points with those of open decisions, and the factor of their covariance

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

    def columns(self, actions: Floats) -> Floats:
        parts = (
            _APART * np.eye(size)[np.rint(own * (size - 1)).astype(int)] if size else own
            for own, size in zip(actions.T, self.sizes, strict=True)
        )
        return np.column_stack([*parts])

    @functools.cached_property
    def _solved(self) -> tuple[_Parameters, tuple[Floats, Floats], Floats, Floats]:
        columns = self.columns(self.actions)
        own = _Parameters.of(self.scores, columns.shape[1])
        points = own.points(self.features(self.contexts), columns)
        factor = _factor_of(own, *points)
        return own, points, factor, linalg.cho_solve((factor, True), self.losses, check_finite=False)

    @one_quiet_thread()
    def awaiting(self, pending: Sequence[Floats]) -> "Process":
        """As sure as it will be when these decisions' losses have come, so the next one tries something else.

        Each has its action and then its context.
        """
        (own, seen, *_), knobs = self._solved, len(self.sizes)
        rows = np.full((len(pending), knobs + self.contexts.shape[1]), np.nan)
        for row, decision in zip(rows, pending, strict=True):
            row[: len(decision)] = decision[: len(row)]
        new = own.points(self.features(np.ascontiguousarray(rows[:, knobs:])), self.columns(rows[:, :knobs]))
        points, found = [np.vstack(both) for both in zip(seen, new, strict=True)], copy.copy(self)
        vars(found)["_awaited"] = points[1], _factor_of(own, *points)
        return found

    def _points(self, features: Floats, actions: Floats) -> Floats:
        """Of the effect, for these actions in one context."""
        return self._solved[0].points(np.tile(features, (len(actions), 1)), self.columns(actions))[1]

    def means(self, features: Floats, actions: Floats) -> Floats:
        """The effect of each action in one context."""
        own, (_, seen), _, weights = self._solved
        return _matern(_squares(self._points(features, actions), seen), own.effect_variance)[0] @ weights

    def _grid(self, place: int, low: float, high: float) -> Floats:
        size = self.sizes[place]
        return np.linspace(low, high, round((high - low) * (size - 1)) + 1 if size else _CANDIDATES)

    def best(self, contexts: Floats, bounds: Sequence[Range] = ()) -> Floats:
        """By context and knob: the action with the least mean loss, within the span of those that were tried.

        From the best that was tried, each knob in turn goes to its best value.
        """
        spans = enumerate(zip(self.actions.min(axis=0), self.actions.max(axis=0), strict=True))
        grids, found = [self._grid(place, *span) for place, span in spans], np.empty((len(contexts), len(self.sizes)))
        for place, ends in enumerate(bounds):
            grids[place] = np.delete(self._grid(place, 0, 1), excluded(ends)) if excluded(ends) else grids[place]
        for best, row in zip(found, self.features(contexts), strict=True):
            best[:] = self.actions[self.means(row, self.actions).argmin() if grids[1:] else 0]
            for place in [*range(len(grids))] * min(len(grids), _SWEEPS):
                best[place] = grids[place][self.means(row, _varied(best, place, grids[place])).argmin()]
        return found

    def posterior(self, context: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The mean of each action's effect, and the deviation of its difference from the best actions'."""
        own, (_, seen), factor, weights = self._solved
        points, (seen, factor) = self._points(self.features(context[None])[0], actions), self._awaited or (seen, factor)
        between, prior = (_matern(_squares(points, other), own.effect_variance)[0] for other in (seen, points))
        means = between[:, : len(weights)] @ weights
        solved = linalg.solve_triangular(factor, between.T, lower=True, check_finite=False)
        covariance = prior - solved.T @ solved
        best = means.argmin()
        rivals = special.softmax(-means / (_NEARLY_BEST * math.sqrt(max(covariance[best, best], 1e-12))))
        variances = covariance.diagonal() - 2 * covariance @ rivals + rivals @ covariance @ rivals
        return means, np.sqrt(np.maximum(variances, 1e-12))

    def distribution(
        self,
        context: Floats,
        action: Floats,
        place: int,
        low: float,
        high: float,
        rounded: Callable[[Floats], Floats],
        left_out: tuple[int, ...] = (),
    ) -> ActionDistribution:
        """For one knob of an action. Its values from `low` to `high` are likely where the loss could be lowest."""
        grid = self._grid(place, low, high)
        means, deviations = self.posterior(context, _varied(action, place, rounded(grid)))
        bounds = means - _OPTIMISM * deviations
        if left_out:
            bounds[np.isin(np.rint(grid * (self.sizes[place] - 1)), left_out)] = math.inf
        probabilities = special.softmax(-bounds / (_BLUR * deviations[bounds.argmin()]))
        half = max((high - low) / max(len(grid) - 1, 1), 1e-12) / 2
        return ActionDistribution(0.5, 1.0, probabilities.tolist(), 1.0, low - half, high + half)

    def distributions(self, policies: Sequence[KnobPolicy], x: Floats, bounds: Sequence[Range]) -> Distributions:
        with one_quiet_thread():
            action = self.best(x[None], bounds)[0] if policies[1:] or policies[0].initial is not None else np.zeros(1)
        for place, (policy, (low, high)) in enumerate(zip(policies, bounds, strict=True)):
            if (reach := 2 * policy.cap) < 1 and not policy.size:
                centre = within(float(action[place]), low, high)
                reach = max(reach, policy.knob.gap(centre))
                low, high = max(low, centre - reach), min(high, centre + reach)
            with one_quiet_thread():
                distribution = self.distribution(
                    x, action, place, low, high, policy.knob.rounded, excluded(bounds[place])
                )
            action[place] = policy.knob.scale.to_unit((yield distribution)[0])

    def greedy(
        self,
        policies: Sequence[KnobPolicy],
        contexts: Floats,
        bounds: Sequence[Range],
        choose: Callable[[int, Floats], Floats],
    ) -> Floats:
        return np.array([choose(place, ideals) for place, ideals in enumerate(self.best(contexts, bounds).T)])

    def excess(self, policies: Sequence[KnobPolicy], plays: Plays, contexts: Floats, actions: Floats) -> Floats:
        rounds = zip(self.features(contexts), actions.T, strict=True)
        return plays.losses.std() * np.array([self.means(row, action[None])[0] for row, action in rounds])

    def errors(self, policies: Sequence[KnobPolicy], plays: Plays, is_label: Ints) -> Floats:
        rest = plays.losses - self.excess(policies, plays, plays.contexts, plays.actions)
        return rest - plain.additive_fit(Design(plays.contexts, is_label), rest).fitted

    def as_data(self) -> dict[str, Any]:
        return {"process": astuple(self)}


def _varied(action: Floats, place: int, values: Floats) -> Floats:
    actions = np.tile(action, (len(values), 1))
    actions[:, place] = values
    return actions


def refit(
    old: Process | None, contexts: Floats, actions: Floats, losses: Floats, is_label: Ints, sizes: Sequence[int]
) -> Process:
    losses = losses / np.abs(losses).max()  # first, so that no square overflows
    new = Process(contexts, is_label, actions, (losses - losses.mean()) / losses.std(), np.zeros(0), len(losses), sizes)
    features, columns = new.features(contexts), new.columns(actions)
    starts = [np.zeros(len(_prior(features.shape[1], columns.shape[1])[0]))]
    if old and len(old.scores) == len(starts[0]):
        if len(losses) < _RETUNING * old.tuned_rows:
            return replace(new, scores=old.scores, tuned_rows=old.tuned_rows)
        starts.append(old.scores)
    settings = {"jac": True, "bounds": [(-4, 4)] * len(starts[0]), "options": {"maxiter": _ITERATIONS}}
    found = (optimize.minimize(surprise, own, (features, columns, new.losses), **settings) for own in starts)
    return replace(new, scores=min(found, key=lambda own: own.fun).x)
