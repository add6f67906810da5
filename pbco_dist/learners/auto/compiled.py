"""auto's compiled loops: its policy and its uncertainty for a context. regression/kernels.py explains the tables."""

import math
from typing import NamedTuple

from pbco_dist.core.jit import Floats, Ints, jit
from pbco_dist.regression.kernels import Forest, Knots, place_of, read_row, walk


class Policy(NamedTuple):
    """The best action by context, and the scale of the loss there."""

    knots: Knots
    ideal: Floats  # a table, whose sum over the columns is the best action but for the trees
    log_scale: Floats  # a table, for the size of the loss's noise
    forest: Forest
    intercept: float = 0.0  # of the first table
    log_intercept: float = 0.0  # and of the second
    least_log_scale: float = 0.0
    most_log_scale: float = 0.0
    stretch: float = 0.0  # the shape's width is the scale to this power
    offset: float = 0.0  # from the ideal to the greedy action, in widths


class Uncertainty(NamedTuple):
    """How unsure the policy is, by group. The tables have a row for each column, and a last one for everyone."""

    near: Floats  # by row and place: how far off the ideal may be
    far: Floats  # by row, place and bin of actions: the chance that the bin beats the policy
    allowance: Floats  # by the ideal's bin and the action's: how often a bin that is surely better is tried


class Effects(NamedTuple):
    """What each choice of a knob with labels adds to the loss, by context."""

    knots: Knots
    tables: Floats  # one for each choice
    intercepts: Floats
    forest: Forest  # whose last input is the choice


MARGIN = 0.05  # further outside the range, the best action would be too far from any that is played to learn about it


@jit(is_long=True)
def aim(policy: Policy, contexts: Floats, inputs: Floats, out: Floats) -> None:
    """For each context: the best action, the noise's scale and the shape's width. `inputs` is scratch."""
    d = policy.knots.counts.size
    for i in range(contexts.shape[0]):
        ideal, log_scale = policy.intercept, policy.log_intercept
        for j in range(d):
            place = place_of(policy.knots, j, contexts[i, j])
            effect = read_row(policy.ideal[j], place)
            ideal += effect
            log_scale += read_row(policy.log_scale[j], place)
            inputs[j] = effect if policy.knots.is_label[j] else place
        inputs[d] = ideal
        log_scale = min(max(log_scale, policy.least_log_scale), policy.most_log_scale)
        width = math.exp(policy.stretch * log_scale)
        ideal += (walk(policy.forest, inputs) + policy.offset) * width
        out[i, 0], out[i, 1], out[i, 2] = min(max(ideal, -MARGIN), 1 + MARGIN), math.exp(log_scale), width


@jit
def survey(
    policy: Policy, uncertainty: Uncertainty, context: Floats, inputs: Floats, out: Floats, probabilities: Floats
) -> None:
    """`aim` for one context. It adds the uncertainty of the ideal, and the sum of the far bins' `probabilities`."""
    aim(policy, context, inputs, out)
    d, bins = policy.knots.counts.size, probabilities.size
    own, unsure = min(max(int(out[0, 0] * bins), 0), bins - 1), 0.0
    probabilities[:] = 0.0
    for j in range(d + 1):
        place = int(place_of(policy.knots, j, context[0, j])) if j < d else 0
        unsure = max(unsure, uncertainty.near[j, place])
        for k in range(bins):
            probabilities[k] = max(probabilities[k], uncertainty.far[j, place, k])
    total = 0.0
    for k in range(bins):
        probabilities[k] *= uncertainty.allowance[own, k]
        total += probabilities[k]
    for k in range(bins):
        probabilities[k] /= max(total, 1.0)
    out[0, 3], out[0, 4] = unsure, min(total, 1.0)


@jit
def rate(effects: Effects, contexts: Floats, inputs: Floats, out: Floats) -> None:
    """By context and choice. `inputs` is scratch."""
    d = effects.knots.counts.size
    for i in range(contexts.shape[0]):
        for j in range(d):
            inputs[j] = place_of(effects.knots, j, contexts[i, j])
        for choice in range(effects.intercepts.size):
            inputs[d] = choice
            total = effects.intercepts[choice] + walk(effects.forest, inputs)
            for j in range(d):
                total += read_row(effects.tables[choice, j], inputs[j])
            out[i, choice] = total


@jit(is_long=True)
def tally(places: Ints, bins: Ints, amounts: Floats, table: Floats) -> None:
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            table[j, places[i, j], bins[i]] += amounts[i]
