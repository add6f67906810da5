"""A policy's mean loss, estimated from a log that another policy played. docs/logs.md has the method.

The estimate is doubly robust: a model of the loss at the policy's actions, corrected by the model's errors on the
logged rounds whose action lay within a bandwidth of the policy's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats, Ints
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.logs import dependence, seen
from pbco_dist.logs.estimate import Estimate
from pbco_dist.logs.log import FEWEST_ROWS
from pbco_dist.logs.review import Reviewed
from pbco_dist.regression import plain, shape
from pbco_dist.regression.design import Design

_Z = 1.96
_LEAST_SAMPLE_SIZE, _FEWEST_UNITS = 20, 3  # near the policy: rounds, and independent groups of them
_BANDWIDTHS = 0.7 ** np.arange(1, 14)  # in deviations of the logged actions around their centre
_RARE = 0.002  # a context is not covered if the log comes near its action with less than this chance
_MOST_UNCOVERED = 0.2
_UNSEEN = 2.0  # rare large losses that the rounds near the policy may have missed by chance
_DOUBT = 0.6  # the share of the model's correction for the bandwidth that may be wrong


def _refusal(found: Reviewed, problem: str) -> InputError:
    return InputError(" ".join([problem, *found.concerns.values()]))


def require_exploration(found: Reviewed) -> None:
    log, remedy = found.log, "so it cannot tell what other actions would have cost"
    if len(log.losses) < FEWEST_ROWS:
        raise InputError(f"The log has {len(log.losses)} usable rounds, and an estimate needs {FEWEST_ROWS}.")
    if not np.ptp(log.actions):
        raise InputError(f"The log has no exploration: it always played {log.actions[0]:.6g}, {remedy}.")
    if found.is_blind or not found.behaviour.deviation:
        causes = "the contexts" + " and the time" * bool(found.behaviour.drift.any())
        advice = "Log actions with some randomness, and their densities."
        raise _refusal(found, f"The log shows no exploration: its actions follow from {causes}, {remedy}. {advice}")


class _LossModel(NamedTuple):
    logged: Floats  # at the logged actions
    greedy: Floats  # and at the policy's
    largest: float  # of its errors, but for a few freaks


def _model_loss(found: Reviewed, greedy: Floats, losses: Floats, units: Ints) -> _LossModel:
    """A shape in the distance from the policy's action, a baseline, a level by time, and trees for the rest."""
    design, own = Design(found.log.contexts, found.is_label), found.behaviour
    # Neither a group nor the rounds that followed a rule may outweigh the others.
    weights = np.where(own.explores, 1, own.explores.mean()) / np.bincount(units)[units]
    curve, baselines = shape.flat(own.deviation / 2), np.full(len(losses), losses.mean())
    spots, levels = curve.spots(own.actions - greedy), np.zeros(len(losses))
    for _ in range(3):
        curve = shape.refit(curve, spots, losses - baselines - levels, weights)
        rest = losses - spots.read(curve.means)
        baselines = plain.additive_fit(design, rest - levels, weights).fitted
        levels = dependence.by_time(rest - baselines, units) if own.drift.any() else levels
    logged, at_greedy = (baselines + levels + at.read(curve.means) for at in (spots, curve.spots(np.zeros(1))))
    inputs = [np.column_stack([design.places, levels, greedy, at, at - greedy]) for at in (own.actions, greedy)]
    rest, more = plain.cross_fit(inputs[0], losses - logged, units, inputs[1])
    largest = np.quantile(np.abs(losses - logged - rest)[own.explores], 0.999)
    return _LossModel(logged + rest, at_greedy + more, float(largest))


def _window(found: Reviewed, greedy: Floats, bandwidth: float) -> tuple[Floats, Floats, Floats]:
    """The least and the greatest action within a bandwidth of the policy's, and the chance of one between them."""
    actions = found.actions
    low, high = (actions.all_nearest(greedy + side * bandwidth, actions.range) for side in (-1, 1))
    first, last = actions.cells(low)[0], actions.cells(high)[1]
    # The law is in spreads from the centre, which blurs the rounds that were clipped to an end of the log's range.
    least, most = found.behaviour.actions.min(), found.behaviour.actions.max()
    first, last = (
        np.where((first <= end) & (end <= last), far, own)
        for end, far, own in ((least, -np.inf, first), (most, np.inf, last))
    )
    return low, high, found.behaviour.chances(first, last)


def _weights(found: Reviewed, greedy: Floats, bandwidth: float) -> Floats:
    """For a round near the policy's action, one over the chance of that. 0 for the others."""
    log, actions, (low, high, chances) = found.log, found.actions, _window(found, greedy, bandwidth)
    explores = found.behaviour.explores
    chances = np.maximum(chances, 1 / np.count_nonzero(explores))
    if log.densities is not None and explores.all():
        explores = log.densities > 0
        for end in () if actions.is_stepped else (log.actions.min(), log.actions.max()):
            explores &= (log.actions != end) | (np.mean(log.actions == end) < 0.01)  # a clipped action has no density
        widths = actions.rank(high) - actions.rank(low) + 1 if actions.is_stepped else high - low
        chances = np.where(explores, log.densities * widths, 1.0)
    return explores * ((low <= log.actions) & (log.actions <= high)) / chances


class _Trial(NamedTuple):
    bandwidth: float
    mean: float
    error: float  # standard
    gain_error: float
    bias: float  # that the bandwidth may leave
    sample_size: float
    units: float  # the same, in independent groups


def _try(bandwidth: float, weights: Floats, losses: Floats, model: _LossModel, units: Ints) -> _Trial:
    weights, residuals, count = weights / weights.sum(), losses - model.logged, len(losses)
    correction, shares = float(weights @ residuals), np.bincount(units, weights)
    sample_size, size = 1 / float(weights @ weights), 1 / float(shares @ shares)
    influences = (model.greedy - model.greedy.mean()) / count + weights * (residuals - correction)
    sums = [np.bincount(units, own) for own in (influences, influences - losses / count)]
    variances = np.array([own @ own * (1 + 4 / size) for own in sums])
    if len(shares) < count:  # the few groups near the policy may agree by chance, so all show the size of a shock
        sizes = np.bincount(units)
        shocks = np.average((np.bincount(units, residuals) / sizes) ** 2, weights=sizes)
        variances = np.maximum(variances, shocks / size * (special.stdtrit(max(len(sizes) - 3, 1), 0.975) / _Z) ** 2)
    error, gain_error = np.sqrt(variances + _UNSEEN * (model.largest / sample_size) ** 2).tolist()
    bias = _DOUBT * abs(float(weights @ (model.logged - model.greedy)))
    return _Trial(bandwidth, float(model.greedy.mean()) + correction, error, gain_error, bias, sample_size, size)


def _uncovered(found: Reviewed, played: Floats) -> float:
    """The share of contexts. Between levels that are far apart, and beyond them, the log says nothing."""
    actions, reach = found.actions, found.behaviour.deviation / 2
    greedy = actions.all_to_unit(played)
    is_uncovered = _window(found, greedy, reach)[2] < _RARE
    if actions.levels is not None:
        gap = np.median(np.diff(actions.all_to_unit(actions.levels)))
        is_uncovered |= np.abs(actions.rounded(greedy) - greedy) > (reach if gap < reach else 1e-9)
    return float(is_uncovered.mean())


@one_quiet_thread()
def evaluate(found: Reviewed, played: Floats, is_seen: bool = False) -> Estimate:
    """`played` holds the policy's action for each round. `is_seen` says that it was fitted to these rounds."""
    require_exploration(found)
    if "labels" in found.concerns:
        raise _refusal(found, "The log cannot tell.")
    log, greedy, units = found.log, found.actions.all_to_unit(played), found.log.units
    if (uncovered := _uncovered(found, played)) > _MOST_UNCOVERED:
        raise _refusal(
            found,
            f"The log cannot tell: in {uncovered:.0%} of its contexts it hardly ever played near the policy's action. "
            "Use a log that explores more widely, or the learner's own.",
        )
    origin, unit = float(log.losses.mean()), float(log.losses.std()) or 1.0
    losses, wider = (log.losses - origin) / unit, [] if log.groups is None else [1.4, 1.0]
    model, bandwidths = _model_loss(found, greedy, losses, units), np.append(wider, _BANDWIDTHS)
    weighed = ((own, _weights(found, greedy, own)) for own in found.behaviour.deviation * bandwidths)
    trials = [_try(own, weights, losses, model, units) for own, weights in weighed if weights.any()]
    trials = [trial for trial in trials if trial.sample_size >= _LEAST_SAMPLE_SIZE and trial.units >= _FEWEST_UNITS]
    if not trials:
        few = f"fewer than {_LEAST_SAMPLE_SIZE}" + f", or fewer than {_FEWEST_UNITS} groups" * bool(wider)
        advice = "Use a longer log, or one that explores more widely."
        raise _refusal(found, f"The log cannot tell: its rounds near the policy's actions count for {few}. {advice}")
    best = min(_without_contradicted(trials), key=lambda trial: trial.error**2 + trial.bias**2)
    # Where the log does not cover a context, its loss could be any of those in the log.
    doubt = best.bias + uncovered * float(np.ptp(np.quantile(losses, [0.005, 0.995])))
    margin, gain_margin = (unit * (_Z * error + doubt) for error in (best.error, best.gain_error))
    mean, gain = origin + unit * best.mean, -unit * best.mean
    flattery, warnings = max(gain, 0.0) * is_seen, (*found.concerns.values(), *[seen.CONCERN] * is_seen)
    figures = best.sample_size, uncovered, float(best.bandwidth), gain - flattery - gain_margin, gain + gain_margin
    return Estimate(mean, mean - margin, mean + flattery + margin, origin, *figures, warnings)


def _without_contradicted(trials: list[_Trial]) -> list[_Trial]:
    """Lepski's rule: a bandwidth is too wide if a narrower one disagrees with it. `trials` get ever narrower."""
    return [
        trial
        for index, trial in enumerate(trials)
        if all(abs(trial.mean - other.mean) <= _Z * other.error + other.bias for other in trials[index + 1 :])
    ]
