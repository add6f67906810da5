"""A policy's mean loss, estimated from a log that another policy played. docs/logs.md has the method.

The estimate is doubly robust: a model of the loss at the policy's actions, corrected by the model's errors on the
logged rounds whose action lay within a bandwidth of the policy's. With several knobs, each must lie within it.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.offpolicy import checks, dependence, seen
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.offpolicy.log import FEWEST_ROWS
from pbco_dist.offpolicy.review import Review, Reviewed
from pbco_dist.regression import plain, shape
from pbco_dist.regression.design import Design, places_of, table_sums

_Z = 1.96
_LEAST_SAMPLE_SIZE, _FEWEST_UNITS = 20, 3  # near the policy: rounds, and independent groups of them
_BANDWIDTHS = 0.7 ** np.arange(1, 14)  # in deviations of the logged actions around their centre
_RARE = 0.002  # a context is not covered if the log comes near its action with less than this chance
_MOST_UNCOVERED = 0.2
_SAME = 1e-3  # of a knob's range
_UNSEEN = 2.0  # rare large losses that the rounds near the policy may have missed by chance
_DOUBT = 0.6  # the share of the model's correction for the bandwidth that may be wrong


def _refusal(found: Review, problem: str, knob: str = "") -> InputError:
    return InputError(
        " ".join([problem, *[f"This concerns the knob {knob!r}."] * bool(knob), *found.concerns.values()])
    )


def require_exploration(found: Review, played: Floats | None = None) -> None:
    """One knob of several needs none, if the policy, which `played` these values, sets it as the log did."""
    remedy, problems = "so it cannot tell what other actions would have cost", []
    if (count := len(found.log.losses)) < FEWEST_ROWS:
        raise InputError(f"The log has {count} usable rounds, and an estimate needs {FEWEST_ROWS}.")
    for place, own in enumerate(found.knobs):
        if not np.ptp(own.log.actions):
            problem = f"The log has no exploration: it always played {own.knob.shown(own.log.actions[0])}, {remedy}."
        elif own.is_blind or not own.behaviour.deviation:
            causes = "the contexts" + ", other knobs" * bool(place) + " and the time" * bool(own.behaviour.drift.any())
            advice = "Log actions with some randomness, and their densities."
            problem = f"The log shows no exploration: its actions follow from {causes}, {remedy}. {advice}"
        else:
            continue
        problems.append(refusal := _refusal(found, problem, own.knob.name))
        if (
            played is not None
            and np.abs(own.knob.scale.all_to_unit(played[place]) - own.behaviour.actions).max() > _SAME
        ):
            raise refusal
    if len(problems) == len(found.knobs):
        raise problems[0]


class _Aim(NamedTuple):
    """What the policy does with one knob that the log explored, in the unit range."""

    view: Reviewed
    greedy: Floats
    target: Floats  # the same, moved as the log moves this knob when the earlier ones are not the policy's
    matches: Floats | None  # for labels, the chance that the log plays the policy's

    @property
    def distances(self) -> Floats:
        apart = self.view.behaviour.actions - self.target
        return apart if self.matches is None else (np.abs(apart) > 1e-9).astype(float)


def _aim(view: Reviewed, played: Floats, units: Ints) -> _Aim:
    """`played` has the policy's values of the earlier knobs and of this one."""
    contexts, greedy = view.log.contexts, view.knob.scale.all_to_unit(played[-1])
    if view.knob.labels:
        design = Design(np.column_stack([contexts, played[-1]]), np.append(view.is_label, 1))
        return _Aim(view, greedy, greedy, _chances(design, (view.log.actions == played[-1]).astype(float), units))
    if len(played) == 1:
        return _Aim(view, greedy, greedy, None)
    design, own = Design(contexts, view.is_label), np.column_stack([contexts[:, : 1 - len(played)], *played[:-1]])
    table = plain.additive_fit(design, view.behaviour.centres).table
    moves = table_sums(table, design.places) - table_sums(table, places_of(design.knots, own))
    return _Aim(view, greedy, greedy + moves, None)


def _chances(design: Design, flags: Floats, units: Ints) -> Floats:
    """A regression, corrected by how often each of its predictions came true. So what never happens gets 0."""
    guesses = plain.additive_fit(design, flags).fitted
    guesses = guesses + plain.cross_fit(np.column_stack([design.places, guesses]), flags - guesses, units)[0]
    _, ranks, counts = np.unique(guesses, return_inverse=True, return_counts=True)
    return optimize.isotonic_regression(np.bincount(ranks, flags) / counts, weights=counts).x[ranks]


class _LossModel(NamedTuple):
    logged: Floats  # at the logged actions
    greedy: Floats  # and at the policy's
    largest: float  # of its errors, but for a few freaks


def _model_loss(first: Reviewed, aims: list[_Aim], losses: Floats, units: Ints) -> _LossModel:
    """A shape in each knob's distance from the policy's value, a baseline, a level by time, and trees for the rest."""
    design, logs = Design(first.log.contexts, first.is_label), [aim.view.behaviour for aim in aims]
    explores = np.any([own.explores for own in logs], axis=0)
    # Neither a group nor the rounds that followed a rule may outweigh the others.
    weights = np.where(explores, 1, explores.mean()) / np.bincount(units)[units]
    curves, baselines = [shape.flat(own.deviation / 2) for own in logs], np.full(len(losses), losses.mean())
    spots, levels = [own.spots(aim.distances) for own, aim in zip(curves, aims, strict=True)], np.zeros(len(losses))
    heights = np.zeros((len(aims), len(losses)))
    for _ in range(3):
        for place, at in enumerate(spots):
            heights[place] = 0
            curves[place] = shape.refit(curves[place], at, losses - baselines - levels - heights.sum(axis=0), weights)
            heights[place] = at.read(curves[place].means)
        rest = losses - heights.sum(axis=0)
        baselines = plain.additive_fit(design, rest - levels, weights).fitted
        levels = dependence.by_time(rest - baselines, units) if any(own.drift.any() for own in logs) else levels
    logged = baselines + levels + heights.sum(axis=0)
    at_greedy = baselines + levels + sum(own.spots(np.zeros(1)).read(own.means) for own in curves)
    greedy, played = [aim.greedy for aim in aims], [own.actions for own in logs]
    inputs = [
        np.column_stack([design.places, levels, *greedy, *at, *np.subtract(at, greedy)]) for at in (played, greedy)
    ]
    rest, more = plain.cross_fit(inputs[0], losses - logged, units, inputs[1])
    largest = np.quantile(np.abs(losses - logged - rest)[explores], 0.999)
    return _LossModel(logged + rest, at_greedy + more, float(largest))


def _window(found: Reviewed, greedy: Floats, bandwidth: float) -> tuple[Floats, Floats, Floats]:
    """The least and the greatest action within a bandwidth of the policy's, and the chance of one between them."""
    low, high = (found.knob.all_nearest(greedy + side * bandwidth) for side in (-1, 1))
    first, last = found.knob.cells(low)[0], found.knob.cells(high)[1]
    # The law is in spreads from the centre, which blurs the rounds that were clipped to an end of the log's range.
    least, most = found.behaviour.actions.min(), found.behaviour.actions.max()
    first, last = (
        np.where((first <= end) & (end <= last), far, own)
        for end, far, own in ((least, -np.inf, first), (most, np.inf, last))
    )
    return low, high, found.behaviour.chances(first, last)


def _weights(aims: list[_Aim], bandwidth: float) -> Floats:
    """For a round near the policy's action, one over the chance of that. 0 for the others."""
    are_given = all(aim.view.log.densities is not None and aim.view.behaviour.explores.all() for aim in aims)
    return np.prod([_knob_weights(aim, bandwidth * aim.view.behaviour.deviation, are_given) for aim in aims], axis=0)


def _knob_weights(aim: _Aim, bandwidth: float, are_given: bool) -> Floats:
    log, knob, explores = aim.view.log, aim.view.knob, aim.view.behaviour.explores
    low, high, chances = _window(aim.view, aim.target, bandwidth if aim.matches is None else 0.0)
    chances = np.maximum(chances if aim.matches is None else aim.matches, 1 / np.count_nonzero(explores))
    if log.densities is not None and are_given:
        explores = (log.densities > 0) & (knob.is_stepped | ~checks.is_clipped(log.actions))
        widths = knob.width(low, high)
        chances = np.where(explores & (widths > 0), log.densities * widths, np.inf)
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


def _is_uncovered(aim: _Aim) -> np.ndarray:
    """By context. Between levels that are far apart, and beyond them, the log says nothing."""
    if aim.matches is not None:
        return aim.matches < _RARE
    knob, reach = aim.view.knob, aim.view.behaviour.deviation / 2
    is_uncovered = _window(aim.view, aim.target, reach)[2] < _RARE
    if knob.levels is not None:
        gap = np.median(np.diff(knob.scale.all_to_unit(knob.levels)))
        is_uncovered |= np.abs(knob.rounded(aim.greedy) - aim.greedy) > (reach if gap < reach else 1e-9)
    return is_uncovered


@one_quiet_thread()
def evaluate(found: Review, played: Floats, is_seen: bool = False) -> Estimate:
    """`played` holds the policy's values, by knob and round. `is_seen` says that it was fitted to these rounds."""
    require_exploration(found, played)
    if "labels" in found.concerns:
        raise _refusal(found, "The log cannot tell.")
    log, units = found.log, found.log.units
    explored = (place for place, own in enumerate(found.knobs) if own.behaviour.deviation and not own.is_blind)
    aims = [_aim(found.knobs[place], played[: place + 1], units) for place in explored]
    gaps = np.array([_is_uncovered(aim) for aim in aims])
    if (uncovered := float(gaps.any(axis=0).mean())) > _MOST_UNCOVERED:
        raise _refusal(
            found,
            f"The log cannot tell: in {uncovered:.0%} of its contexts it hardly ever played near the policy's action. "
            "Use a log that explores more widely, or the learner's own.",
            aims[gaps.sum(axis=1).argmax()].view.knob.name,
        )
    origin, unit = float(log.losses.mean()), float(log.losses.std()) or 1.0
    # Few rounds are near the policy in all knobs at once, or in independent groups.
    wider = [2.0, 1.4, 1.0] if aims[1:] else [] if log.groups is None else [1.4, 1.0]
    model = _model_loss(found.knobs[0], aims, losses := (log.losses - origin) / unit, units)
    widest = max((aim.view.behaviour.deviation for aim in aims if aim.matches is None), default=0.0)
    weighed = ((widest * own, _weights(aims, own)) for own in np.append(wider, _BANDWIDTHS))
    trials = [_try(own, weights, losses, model, units) for own, weights in weighed if weights.any()]
    trials = [trial for trial in trials if trial.sample_size >= _LEAST_SAMPLE_SIZE and trial.units >= _FEWEST_UNITS]
    if not trials:
        few = f"fewer than {_LEAST_SAMPLE_SIZE}" + f", or fewer than {_FEWEST_UNITS} groups" * (log.groups is not None)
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
